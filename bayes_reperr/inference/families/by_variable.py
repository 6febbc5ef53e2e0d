"""A family for each variable of a joint fit. Their latent values share one Gaussian model."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.layers import describing
from bayes_reperr.archive.space.points import Points
from bayes_reperr.inference.families.family import Family, Part
from bayes_reperr.inference.sampling.target import Parameters


def _by_member(method: str) -> Any:
    """A method that treats each value by itself, applied by each member to its own values."""

    def applied(self: "ByVariable", *arguments: Any) -> Any:
        count = sum(isinstance(argument, np.ndarray) for argument in arguments)
        labels, *arrays = np.broadcast_arrays(self.labels, *arguments[:count])
        results: list[np.ndarray] = []
        for label in np.unique(self.labels):
            selected = labels == label
            output = getattr(self.member(label), method)(
                *(a[selected] for a in arrays), *arguments[count:]
            )
            parts = output if isinstance(output, tuple) else (output,)
            results = results or [np.zeros(labels.shape) for _ in parts]
            for result, part in zip(results, parts, strict=True):
                result[selected] = part
        return tuple(results) if len(results) > 1 else results[0]

    return applied


@dataclass(frozen=True, eq=False)
class ByVariable(Family):
    """A forecast is transformed as the first variable that is held against it, if any is."""

    members: Mapping[str, Family]
    labels: np.ndarray
    """The position among the members of each value's family. It broadcasts to the values."""
    of_cells: np.ndarray
    """The position among the members of each forecast cell's family, with -1 for none."""

    @classmethod
    def over(cls, members: Mapping[str, Family], fine: Cells, coarse: Cells) -> "ByVariable":
        of_layers = np.full(len(coarse.layers), -1)
        for layer in reversed(fine.layers):
            of_layers[describing(coarse.layers, layer)] = list(members).index(layer.variable)
        return cls(members, np.zeros(0, int), of_layers[coarse.points.layer]).at_points(fine.points)

    def member(self, label: int) -> Family:
        return Family() if label < 0 else list(self.members.values())[label]

    def __getitem__(self, sites: Any) -> Family:
        labels = self.labels[sites]
        return self.member(labels.item()) if labels.size == 1 else replace(self, labels=labels)

    def at_points(self, points: Points) -> Self:
        of_layers = [list(self.members).index(layer.variable) for layer in points.layers]
        return replace(self, labels=np.array(of_layers)[points.layer])

    @property
    def of_forecast(self) -> Self:
        return replace(self, labels=self.of_cells)

    @property
    def parts(self) -> list[Part]:
        several = len(self.members) > 1
        return [
            Part(
                family,
                np.flatnonzero(self.labels == label),
                np.flatnonzero(self.of_cells == label),
                prefix_of(variable) * several,
            )
            for label, (variable, family) in enumerate(self.members.items())
        ]

    def with_parts(self, families: Sequence[Family]) -> Self:
        return replace(self, members=dict(zip(self.members, families, strict=True)))

    @property
    def name(self) -> str:  # type: ignore[override]
        """As --family would take it."""
        names = {variable: family.name for variable, family in self.members.items()}
        distinct = set(names.values())
        if len(distinct) == 1:
            return distinct.pop()
        return ",".join(f"{key}={name}" for key, name in names.items() if name != Family.name)

    @property
    def parameters(self) -> dict[str, str]:  # type: ignore[override]
        return {
            part.prefix + name: words
            for part in self.parts
            for name, words in part.family.parameters.items()
        }

    @property
    def hides(self) -> bool:  # type: ignore[override]
        return any(family.hides for family in self.members.values())

    @property
    def stretches(self) -> bool:  # type: ignore[override]
        return any(family.stretches for family in self.members.values())

    @property
    def scale(self) -> str:
        scales = ((variable, family.scale) for variable, family in self.members.items())
        return "; ".join(f"{scale} for {variable}" for variable, scale in scales if scale)

    def each(self, quality: Callable[[Family], Any]) -> np.ndarray:
        return np.array([*map(quality, self.members.values()), quality(Family())])[self.labels]

    @property
    def response(self) -> np.ndarray:  # type: ignore[override]
        return self.each(lambda family: family.response)

    def checked(self, values: np.ndarray, role: str, notes: Notes) -> np.ndarray:
        values = values.copy()
        for variable, (family, columns, *_) in zip(self.members, self.parts, strict=True):
            with notes.about(variable) as variable_notes:
                values[..., columns] = family.checked(values[..., columns], role, variable_notes)
        return values

    def suited_to(self, observed: np.ndarray) -> Self:
        return self.with_parts(
            [family.suited_to(observed[:, sites]) for family, sites, *_ in self.parts]
        )

    def widened(self, errors: np.ndarray, sd: np.ndarray) -> Self:
        return self.with_parts(
            [family.widened(errors[:, i], sd[i]) for family, i, *_ in self.parts]
        )

    def applied_to(self, archive: Archive) -> Archive:
        return Family.applied_to(self.at_points(archive.fine.points), archive)

    def at(self, parameters: Parameters) -> Self:
        return self.with_parts(
            [
                family.at({name: parameters[prefix + name] for name in family.parameters})
                for family, *_, prefix in self.parts
            ]
        )

    def bounds(self, doubt: np.ndarray) -> np.ndarray:
        return np.asarray(self.each(lambda family: family.censors) & (doubt > 0))

    transform = _by_member("transform")
    restore = _by_member("restore")
    stretch = _by_member("stretch")
    relax = _by_member("relax")
    error_quantile = _by_member("error_quantile")
    error_probability = _by_member("error_probability")
    log_slope = _by_member("log_slope")
    doubt = _by_member("doubt")
    observe = _by_member("observe")


def prefix_of(variable: str) -> str:
    """The prefix of the names of a variable's parameters, in letters that NetCDF takes."""
    return re.sub(r"\W", "_", variable) + "_"
