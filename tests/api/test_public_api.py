"""What was once public must keep working."""

import inspect
import json
import re
from pkgutil import resolve_name

import pytest
from builders import ROOT, STORED, run
from typer.main import get_command

import bayes_reperr
import bayes_reperr.innovations
from bayes_reperr.cli.commands import app

COMMANDS = get_command(app).commands
MODULES = [bayes_reperr, *(getattr(bayes_reperr, name) for name in bayes_reperr._SUBPACKAGES)]
RELEASED = json.loads((STORED / "api.json").read_text())
"""Each name's arguments, with a star before those that go by keyword; and each command's flags."""


def arguments_of(function):
    parameters = inspect.signature(function).parameters.values()
    return ["*" * (p.kind == p.KEYWORD_ONLY) + p.name for p in parameters]


def test_every_released_argument_is_still_taken_in_its_place():
    for name, released in RELEASED["python"].items():
        found = resolve_name(name)
        released, now = released.split(), arguments_of(found) if released else []
        placed = [argument for argument in released if not argument.startswith("*")]
        assert now[: len(placed)] == placed, name
        assert {a.lstrip("*") for a in released} <= {a.lstrip("*") for a in now}, name
    for command, released in RELEASED["commands"].items():
        assert set(released.split()) <= {flag for p in COMMANDS[command].params for flag in p.opts}


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_every_public_name_is_documented_and_recorded(module):
    documented = re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"))
    assert set(module.__all__) <= set(documented)
    assert {f"{module.__name__}:{name}" for name in module.__all__} <= RELEASED["python"].keys()


@pytest.mark.parametrize("command", COMMANDS)
def test_each_option_is_the_argument_of_the_same_name(command):
    options = {p.name for p in COMMANDS[command].params if p.opts[0].startswith("--")}
    taken = {*inspect.signature(getattr(bayes_reperr, command)).parameters}
    if command in ("predict", "assimilate", "advise", "export"):
        taken |= {*inspect.signature(bayes_reperr.Fit.at_sites).parameters}
    assert options - taken <= {"column", "quiet", "json"}


def test_the_options_of_fit_are_grouped_alike_in_both_kinds_of_help(capsys):
    def groups(text, entry):
        parts = re.split(r"^([A-Z][a-z ]+):$", text, flags=re.M)[1:]
        found = (sorted(re.findall(entry, part, re.M)) for part in parts[1::2])
        return {title: names for title, names in zip(parts[::2], found, strict=True) if names}

    printed = run(capsys, "fit", "--help")[1].replace("--column ", "--columns ")
    printed = printed.replace("--quiet", "--progress").replace("--help", "").replace("-", "_")
    documented = groups(inspect.getdoc(bayes_reperr.fit), r"^    ([a-z_]+):")
    assert groups(printed, r"^  __(\w+)") == documented
    listed = sorted(name for names in documented.values() for name in names)
    assert listed == sorted(inspect.signature(bayes_reperr.fit).parameters)


def test_results_print_in_a_terminal_and_in_a_notebook():
    fit = bayes_reperr.load(STORED / "arviz-1")
    fit.summary.cautions.append("<b>")
    found = bayes_reperr.innovations.load(STORED / "diagnosis-1")
    assert "at Añón" in str(fit)
    assert max(map(len, str(fit).splitlines())) <= 100
    assert "&lt;b&gt;" in fit._repr_html_()
    assert f"<td>{fit.summary.held_out['fit'].rmse:.4g}</td>" in fit._repr_html_()
    for shown in repr(found), found._repr_html_():
        assert "consistency ratio" in shown
