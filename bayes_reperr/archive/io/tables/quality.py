"""Which observations passed their network's own quality control?"""

import re
from collections.abc import Sequence

import pandas as pd

from bayes_reperr.archive.io.names import key_of
from bayes_reperr.archive.io.tables.table import MISSING, Table
from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import listing

_MARKS = "qcflag|qualityflag|qualitycode|quality|qflag|flags?|qc"
_GOOD = r"(.*[_ ])?(good|pass|passed|ok|okay|valid|accepted|verified)([_ ].*)?"
_NEGATED = r"(.*[_ ])?(not|no|non|bad|fail\w*)([_ ].*)?"


def passed(table: Table, in_cells: pd.Series, passing: Sequence[str], notes: Notes) -> pd.Series:
    """Whether each row passed, by the value's column of flags and by any flags in its own cells.

    `passing` lists the flags that pass. Without it, an empty flag, 0 and words such as "good" do.
    """
    kept = _judged(in_cells, table.name, passing, notes)
    used = _own_column(table)
    if used:
        kept &= _judged(_flags(table.text(used)), table.name, passing, notes)
    keys = {key_of(header) for header in table.cells}
    unused = [
        header
        for header in table.cells
        if header != used
        and re.search(_MARKS, key := key_of(header))
        and re.sub(_MARKS, "", key) not in keys - {"", key_of(table.header("value"))}
    ]
    why = f"not used as quality flags: {listing(unused)}; see --column qc=NAME"
    notes.add(len(unused), f"columns of {table.name}", why)
    return kept


def means_good(flags: pd.Series) -> pd.Series:
    """Whether each flag is empty, 0, or a word such as "good"."""
    plain = {flag: _plain(flag) for flag in flags.unique()}
    return flags.isin(
        [x for x, word in plain.items() if word in {"0", *MISSING} or _says_good(word)]
    )


def _are_listed(cells: pd.Series) -> bool:
    """GHCN gives a flag each for the measurement, its quality and its source, as in ",I,E"."""
    return bool(cells.drop_duplicates().str.fullmatch(r"(.?,.?,.?(,\d*)?)?").all())


def _flags(cells: pd.Series) -> pd.Series:
    if not _are_listed(cells):
        return cells
    return cells.map({cell: f"{cell},".split(",")[1].strip() for cell in cells.unique()})


def _plain(flag: str) -> str:
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", flag).casefold()


def _says_good(word: str) -> bool:
    return bool(re.fullmatch(_GOOD, word)) and not re.fullmatch(_NEGATED, word)


def _own_column(table: Table) -> str | None:
    """The column that the user names, or one such as Q_TG beside TG, or a general one."""
    if "qc" not in table.options.columns:
        value = re.escape(key_of(table.header("value")))
        pattern = f"{value}({_MARKS}|q|attributes)|({_MARKS}|q){value}"
        for header in (header for header in table.cells if re.fullmatch(pattern, key_of(header))):
            if "attributes" not in key_of(header) or _are_listed(table.text(header)):
                return str(header)
    return table.header("qc") if table.has("qc") or "qc" in table.options.columns else None


def _judged(flags: pd.Series, name: str, passing: Sequence[str], notes: Notes) -> pd.Series:
    counts = flags.value_counts()
    plain = {flag: _plain(flag) for flag in counts.index}
    worded = [flag for flag, word in plain.items() if _says_good(word)]
    wanted = {_plain(str(flag)) for flag in passing} or {"0", *(plain[flag] for flag in worded)}
    failing = [flag for flag, word in plain.items() if word not in wanted | MISSING]
    if not passing and not worded and 2 * counts[failing].sum() > len(flags):
        if len(counts) == 1:
            why = f"all have the flag {counts.index[0]} in '{flags.name}', and are kept"
            notes.add(len(flags), f"rows of {name}", why)
        else:
            shown = listing(f"{flag or 'none'} on {count}" for flag, count in counts.items())
            notes.caution(
                f"The quality flags in '{flags.name}' of {name} are not used, since it is not "
                f"clear which mean good. The rows have {shown}. List those to keep with --qc-pass."
            )
        return pd.Series(True, flags.index)
    why = f"left out for their quality flag in '{flags.name}': {listing(failing)}; see --qc-pass"
    notes.add(counts[failing].sum(), f"rows of {name}", why)
    return ~flags.isin(failing)
