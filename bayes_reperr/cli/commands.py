"""Each command passes its options to the function of the same name, and prints the outcome."""

from typer import Typer

from bayes_reperr.cli.checking import compare, diagnose, validate
from bayes_reperr.cli.fitting import check, demo, fit, simulate, update
from bayes_reperr.cli.handing_over import advise, experiment, export
from bayes_reperr.cli.help import GroupedCommand
from bayes_reperr.cli.using import assimilate, predict

app = Typer(
    help="Bayesian estimates of representation error for data assimilation.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
_IN_ORDER = (
    demo,
    diagnose,
    check,
    fit,
    update,
    predict,
    assimilate,
    experiment,
    advise,
    export,
    compare,
    validate,
    simulate,
)
for command in _IN_ORDER:
    app.command(cls=GroupedCommand)(command)
