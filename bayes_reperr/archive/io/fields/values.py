"""Which numbers of a field are values at all?

Each date is judged by itself, so it makes no difference how a field is cut into files or chunks.
"""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayes_reperr.archive.io.codes import LARGEST_VALUE, is_code, isolated_codes, spelled
from bayes_reperr.archive.io.names import key_of
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.units import convertible, same

_FILL_ATTRIBUTES = ("fillvalue", "missingvalue", "missing", "nodata", "nodatavalue", "badvalue")


@dataclass(frozen=True)
class Validity:
    """What a variable's attributes say of its numbers, once those are unpacked."""

    low: float = -np.inf
    high: float = np.inf
    fills: tuple[float, ...] = ()
    resolution: float = 0.0
    """The step of its packing."""
    absolute: bool = False
    """Whether its units have a zero that no real value reaches, as kelvins and pascals do."""

    @classmethod
    def of(cls, array: xr.DataArray) -> "Validity":
        attrs = array.attrs
        encoding = array.encoding
        scale, offset = (
            float(encoding.get(k, v)) for k, v in (("scale_factor", 1), ("add_offset", 0))
        )

        def unpacked(stated: object) -> list[float]:
            """CF puts a range in the packed type, but many files give it in the unpacked one."""
            numbers = np.ravel(np.asarray(stated))
            packed = np.can_cast(numbers.dtype, encoding.get("dtype", "f8"), "same_kind")
            if numbers.dtype.kind == "i" and encoding.get("_Unsigned") in ("true", True):
                numbers = numbers.view(f"u{numbers.itemsize}")
            try:
                numbers = np.array(" ".join(map(str, numbers)).replace(",", " ").split(), float)
            except ValueError:
                return []
            return (numbers * scale + offset if packed else numbers).tolist()

        ends = unpacked(attrs.get("valid_range", ()))
        low, high = sorted(ends) if len(ends) == 2 else (-np.inf, np.inf)
        units = str(attrs.get("units", ""))
        return cls(
            max([low, *unpacked(attrs.get("valid_min", ()))]),
            min([high, *unpacked(attrs.get("valid_max", ()))]),
            tuple(
                x for k, v in attrs.items() if key_of(k) in _FILL_ATTRIBUTES for x in unpacked(v)
            ),
            abs(scale) if "scale_factor" in encoding else 0.0,
            same(units, "K") or convertible(units, "Pa"),
        )

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    def believed(self, sample: np.ndarray, name: str, notes: Notes) -> "Validity":
        """Drop the valid range if most values lie outside it, as after a change of units."""
        unbounded = replace(self, low=-np.inf, high=np.inf)
        known = unbounded.screened(sample, name, Notes())
        if 2 * self._outside(known).sum() <= np.isfinite(known).sum():
            return self
        why = f"not applied, since most values are not from {self.low:g} to {self.high:g}"
        notes.add(1, f"valid ranges of {name}", why)
        return unbounded

    def screened(self, stored: np.ndarray, name: str, notes: Notes) -> np.ndarray:
        """Values, (dates, cells), with NaN for every number that is not one."""
        values = np.array(stored, dtype=float)
        least = np.fmin.reduce(values, axis=1)
        most = np.fmax.reduce(values, axis=1)
        ends = np.column_stack([least, most])
        doubtful = (self._outside(ends) | self._suspect(ends)).any(axis=1) | bool(self.fills)
        outside = 0
        codes = list[np.ndarray]()
        for row in (values[i] for i in np.flatnonzero(doubtful)):
            distinct, inverse = np.unique(row, return_inverse=True)
            coded = (
                (np.abs(distinct) >= LARGEST_VALUE) | (distinct == -9999) | self._filled(distinct)
            )
            beyond = self._outside(distinct) & ~coded
            left = np.where(coded | beyond, np.nan, distinct)
            coded |= isolated_codes(left, self._suspect(left))
            outside += beyond[inverse].sum()
            codes.append(row[coded[inverse]])
            row[(coded | beyond)[inverse]] = np.nan
        what = f"values of {name}"
        blanked = np.concatenate([[], *codes])
        notes.add(outside, what, self._why_outside)
        notes.add(len(blanked), what, f"taken as missing: {spelled(blanked)}")
        return values

    def declared(self, values: np.ndarray, name: str, notes: Notes) -> np.ndarray:
        """Values of any shape, with NaN only for those that the attributes rule out."""
        outside = self._outside(values)
        notes.add(outside.sum(), f"values of {name}", self._why_outside)
        return np.where(outside | self._filled(values), np.nan, values)

    @property
    def _why_outside(self) -> str:
        return f"outside its valid range, {self.low:g} to {self.high:g}"

    def _filled(self, values: np.ndarray) -> np.ndarray:
        near = np.isclose(values[..., None], self.fills, rtol=1e-6, atol=self.resolution / 2)
        return np.asarray(near.any(axis=-1))

    def _outside(self, values: np.ndarray) -> np.ndarray:
        slack = self.resolution / 2 + 1e-6 * np.abs(values).clip(max=LARGEST_VALUE)
        return (values + slack < self.low) | (values - slack > self.high)

    def _suspect(self, values: np.ndarray) -> np.ndarray:
        """Whether each value may be a code. 99 is spared, since it is too often a percentage."""
        coded = is_code(values, self.resolution / 2) & ~(np.abs(values - 99) <= self.resolution)
        return coded | (self.absolute & (np.abs(values) <= self.resolution / 2))
