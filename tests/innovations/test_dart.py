"""DART's observation sequences, written here from the format's documentation."""

import json
import struct

import numpy as np
import pandas as pd
import pytest
from builders import run
from hypothesis import given
from hypothesis import strategies as st
from innovation_files import said
from numpy.testing import assert_allclose

from bayes_reperr import InputError, diagnose
from bayes_reperr.archive.notes import Notes
from bayes_reperr.innovations import read
from bayes_reperr.innovations.readers import dart

NAMES = ["observation", "prior ensemble mean", "posterior ensemble mean", "DART quality control"]
TYPES = {
    7: "NOAA_19_AMSUA_TB",
    4: "GPSRO_REFRACTIVITY",
    36: "DOPPLER_RADIAL_VELOCITY",
    55: "RADIOSONDE_TEMPERATURE",
}
PLACE = [np.pi, np.pi / 4, 50000.0, 2]
EXTRAS = {
    4: ["gpsroref 1", [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0], [3], b"GPSREF"],
    7: [b"mw", [10.0, 20.0], [1, 19, 3, 5], [0.0, 0.0], [3.0, 5.0, 15.0, 0.1, 0.3], [1]],
    36: ["platform", "loc3d", PLACE, "dir3d", [0.6, -0.6, 0.0], [15.0], [1]],
}


def records(observations):
    """Text is a line of a text file only; anything else is a line or a record."""
    for n, (kind, values) in enumerate(observations, start=1):
        yield from (
            f" OBS {n}",
            *([float(v)] for v in values),
            [n - 1, n + 1, -1],
            "obdef",
            "loc3d",
        )
        yield from (PLACE, "kind", [kind], *EXTRAS.get(kind, ()), [3600, 150_000], [4.0])


def as_text(observations, count=None):
    count = len(observations) if count is None else count
    head = [" obs_sequence", "obs_kind_definitions", "4", *(f"{k} {v}" for k, v in TYPES.items())]
    head += [
        "num_copies: 3 num_qc: 1",
        f"num_obs: {count} max_num_obs: {count}",
        *NAMES,
        "first: 1",
    ]
    lines = (r.decode() if isinstance(r, bytes) else r for r in records(observations))
    body = (r if isinstance(r, str) else " ".join(map(repr, r)) for r in lines)
    return "\n".join([*head, *body, ""]).encode()


def as_binary(observations, count=None, order="<", real="d"):
    def packed(numbers):
        if isinstance(numbers, bytes):
            return numbers.ljust(5)
        return struct.pack(
            order + "".join("i" if type(x) is int else real for x in numbers), *numbers
        )

    count = len(observations) if count is None else count
    parts = [b"obs_sequence", b"obs_type_definitions", packed([4])]
    parts += [packed([k]) + v.ljust(31).encode() for k, v in TYPES.items()]
    parts += [packed([3, 1, count, count]), *(n.ljust(64).encode() for n in NAMES), packed([1, 1])]
    parts += [packed(r) for r in records(observations) if not isinstance(r, str)]
    return b"".join(packed([len(p)]) + p + packed([len(p)]) for p in parts)


WRITERS = st.sampled_from(
    [
        as_text,
        lambda o: as_text(o).replace(b"\n", b"\r\n\r\n"),
        as_binary,
        lambda o: as_binary(o, order=">"),
        lambda o: as_binary(o, real="f"),
    ]
)
NUMBER = st.floats(-1000, 1000, width=32)
SEQUENCES = st.lists(
    st.tuples(st.sampled_from([4, 7, 36, 55, -7]), st.tuples(NUMBER, NUMBER, NUMBER, st.just(0))),
    min_size=1,
    max_size=6,
)


@given(SEQUENCES, WRITERS)
def test_dart_gives_back_what_was_written(observations, write):
    rows = dart.read(write(observations), "file", Notes()).rows
    kinds, values = (np.array(part) for part in zip(*observations, strict=True))
    assert list(rows["variable"]) == [TYPES.get(kind, "identity") for kind in kinds]
    assert_allclose(rows[["innovation", "residual"]], values[:, :1] - values[:, 1:3])
    assert_allclose(
        rows[["lon", "lat", "level", "error_sd"]], [[180, 45, 500, 2]] * len(rows), 1e-6
    )
    assert_allclose(rows[["azimuth", "nyquist"]], np.where(kinds[:, None] == 36, [135, 15], np.nan))
    assert_allclose(rows["channel"], np.where(kinds == 7, 5, np.nan))
    assert (rows["time"] == pd.Timestamp("2011-09-09 01:00")).all()


@given(SEQUENCES, WRITERS, st.floats(0, 1))
def test_a_truncated_dart_file_is_refused_with_its_position(observations, write, share):
    content = write(observations).rstrip()
    with pytest.raises(InputError, match=r"file, (line|record) \d+, in (the header|observation)"):
        dart.read(content[: 20 + int(share * (len(content) - 23))], "file", Notes())


@given(SEQUENCES, WRITERS, st.lists(st.tuples(st.floats(0, 1), st.integers(0, 255)), max_size=3))
def test_a_damaged_dart_file_never_crashes_or_loses_a_row_quietly(observations, write, changes):
    content, notes = bytearray(write(observations)), Notes()
    for where, byte in changes:
        content[int(where * (len(content) - 1))] = byte
    try:
        found = dart.read(bytes(content), "file", notes)
    except InputError:
        return
    left_out = sum(note.count for note in notes if note.what.startswith("observations"))
    assert len(found) + left_out == len(observations)


@pytest.mark.parametrize("write", [as_text, as_binary])
def test_dart_flags_and_counts(write):
    flagged = [(55, (3, 1, 2, flag)) for flag in (0, 2, 1, 7)] + [(55, (3, -888888, 2, 0))]
    notes = Notes()
    assert_allclose(dart.read(write(flagged), "file", notes).rows["residual"], [1, np.nan])
    assert [note.why[:9] for note in notes] == ["DART QC 1", "DART QC 7", "a missing"]
    with pytest.raises(InputError, match="claims 2000000000 observations"):
        dart.read(write(flagged, 2_000_000_000), "file", notes)
    with pytest.raises(InputError, match="more follows"):
        dart.read(write(flagged, 4), "file", notes)


def saved(tmp_path, content, name="obs_seq.final"):
    (tmp_path / name).write_bytes(content)
    return tmp_path / name


@pytest.mark.parametrize("write", [as_text, as_binary])
def test_exact_repeats_count_once_and_a_rejected_twin_hides_nothing(tmp_path, write):
    values = [(3, 1, 2, 7), (3, 1, 2, 0), (4, 1, 2, 0), (3, 1, 2, 0), (3, 1, 2.5, 0)]
    found = read(saved(tmp_path, write([(55, one) for one in values])))
    assert_allclose(found.rows[["innovation", "residual"]], [[2, 1], [3, 2], [2, 0.5]])
    assert "(1): repeats within one file" in said(found)


def test_files_of_one_time_share_a_cycle_and_their_repeats(tmp_path):
    first, second = (as_text([(55, (y, 1, 2, 0)) for y in ys]) for ys in ([3, 4], [4, 5]))
    later = first.replace(b"3600 150000", b"25200 150000")
    found = read([saved(tmp_path, *one) for one in zip([first, second, later], "abc", strict=True)])
    assert list(found.rows["innovation"]) == [2, 3, 4, 2, 3]
    assert list(found.rows["cycle"].dt.hour) == [1, 1, 1, 7, 7]


def test_identity_observations_are_named_by_their_index(tmp_path, capsys):
    path = saved(tmp_path, as_text([(-index, (index, 0, 0, 0)) for index in range(1, 8)]))
    assert "identity observations (7): pooled" in said(read(path))
    found = read(path, state_variables={"T": (1, 2), "U": "3-4, 7", "Q": (8, 9)})
    assert list(found.rows["variable"]) == ["T", "T", "U", "U", "identity", "identity", "U"]
    assert "identity observations (2): pooled" in said(found)
    assert "never observed: Q" in said(found)

    options = [f"--state-variables={one}" for one in ("T=1-2", "U=3-6", "T=7")]
    code, printed = run(capsys, "diagnose", path, "--json", *options)
    means = {group["name"]: group["mean_innovation"] for group in json.loads(printed)["groups"]}
    assert (code, means, "pooled" in printed) == (0, {"T": pytest.approx(10 / 3), "U": 4.5}, False)
    with pytest.raises(InputError, match="read already"):
        diagnose(found, state_variables={"T": (1, 2)})


@pytest.mark.parametrize("given", [(0, 3), (9, 7), "7 to 9", (7, 8, 9), range(7, 9), (5, 9)])
def test_a_wrong_or_overlapping_range_is_refused(given):
    with pytest.raises(InputError, match="--state-variables"):
        read("unread", state_variables={"T": (1, 5), "U": given})


@pytest.mark.parametrize("write", [as_text, as_binary])
def test_excess_phase_is_not_refractivity(write):
    content = write([(4, (3, 1, 2, 0))] * 2).replace(b"GPSREF", b"GPSEXC", 1)
    variables = dart.read(content, "file", Notes()).rows["variable"]
    assert list(variables) == ["GPSRO_EXCESS_PHASE", "GPSRO_REFRACTIVITY"]
