"""Two variables on three levels, whose sizes differ by 1e8, under a map that mixes them all."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from bayes_reperr.archive import training
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.inference import Inferred, infer
from bayes_reperr.models.stations.problem import problem_of
from bayes_reperr.systems import LayeredSystem, terrain
from bayes_reperr.validation.checks import CONTROLS, FITS, Check, Sampled, convergence

_DATES = 2000
SYSTEM = LayeredSystem(terrain((1, 2), ratio=2).with_sites([3, 7]))
_ENTRIES = {
    "of t": ("S03:t:700", "S03:t:700"),
    "of q": ("S03:q:700", "S03:q:700"),
    "between levels": ("S03:t:700", "S03:t:850"),
    "between variables": ("S03:t:700", "S03:q:700"),
    "between variables, levels and sites": ("S03:t:500", "S07:q:700"),
}


def fitted(model: str, seed: int) -> Inferred:
    truth, forecast = SYSTEM.simulate(_DATES, seed=seed)
    options = ReadOptions(var="t,q")
    notes = Notes()
    sources = ForecastSources(forecast, options)
    if model == "grid":
        archive, _ = training.of_fields(truth, sources, notes)
        network = options.network(SYSTEM.sites, archive.fine, archive.coarse, notes)
    else:
        archive, network, _ = training.at_sites(SYSTEM.reports(truth), sources, notes)
    return infer(problem_of(ModelSpec(model), archive, network, seed, notes), seed=seed)


def joint(model: str, seed: int) -> Iterator[Check]:
    """Each entry is given in the sizes of its variables."""
    inferred = fitted(model, seed)
    names = list(inferred.operators["site"].values)
    operators = inferred.operators
    forms = SYSTEM.closed_forms()
    name = f"joint {model}"
    yield from (convergence(f"{name}, {part.target.name}", part) for part in inferred.samples)

    sizes, cell_sizes = (
        np.array([SYSTEM.sizes[variable] for variable in operators[labels].values])
        for labels in ("variable", "coarse_variable")
    )
    exact = forms.observation_error
    scale = np.outer(sizes, sizes)
    for what, sites in _ENTRIES.items():
        entry = tuple(map(names.index, sites))
        estimate = _entry(operators, "Rf", entry, scale[entry])
        yield estimate.agrees(FITS, f"{name}: R_f {what}, known value", exact[entry] / scale[entry])
        if what == "between variables":
            yield estimate.differs(CONTROLS, f"{name}: R_f has no cross blocks", 0)

    # The slope of q at 700 hPa on t there, which only the map's mixing makes other than zero.
    cells = (operators["coarse_variable"] == "t") & (operators["coarse_level"] == 700)
    entry = names.index("S03:q:700"), int(np.argmax(cells.values))
    ratio = sizes[entry[0]] / cell_sizes[entry[1]]
    known = forms.corrected_operator[entry] / ratio
    yield _entry(operators, "HGp", entry, ratio).agrees(
        FITS, f"{name}: H G_p between variables", known
    )


def _entry(operators: xr.Dataset, name: str, entry: tuple[int, ...], size: float) -> Sampled:
    ends = (operators[name + end].values[entry] / size for end in ("", "_lower", "_upper"))
    return Sampled.from_interval(*ends)
