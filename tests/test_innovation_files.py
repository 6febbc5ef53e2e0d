"""The readers, on real files and on ones written here from each format's documentation."""

import gzip
import struct

import netCDF4
import numpy as np
import pandas as pd
import pyodc
import pytest
from hypothesis import given
from hypothesis import strategies as st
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
    4: ["gpsroref 1", [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0], [3]],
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


def netcdf(path, variables, **attrs):
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(attrs)
        for name, values in variables.items():
            values = np.asarray(values)
            for size in {f"n{size}": size for size in values.shape}.items():
                if size[0] not in file.dimensions:
                    file.createDimension(*size)
            kind = str if values.dtype.kind == "U" else values.dtype
            file.createVariable(name, kind, [f"n{size}" for size in values.shape])[:] = values
    return path


def test_gsi_winds_are_paired_whatever_their_order_or_names(tmp_path):
    def diag(name, order, size, used):
        columns = {
            "Observation_Class": ["uv"] * 4,
            "Observation_Type": [220] * 4,
            "Latitude": [1.0, 2, 3, 4],
            "Longitude": [0.0] * 4,
            "Analysis_Use_Flag": used,
            "Errinv_Final": [0.5, 0.5, 1e-9, 0.5],
            "u_Obs_Minus_Forecast_adjusted": size * np.arange(1.0, 5),
            "v_Obs_Minus_Forecast_adjusted": -size * np.arange(1.0, 5),
        }
        ordered = {k: np.array(v)[order] for k, v in columns.items()}
        return netcdf(tmp_path / name, ordered, date_time=2024031812)

    files = [diag("a", [3, 1, 2, 0], 0.5, [1, 1, 1, -1]), diag("b", [0, 1, 2, 3], 1, [1] * 4)]
    found = read(files)
    assert found.rows["variable"].astype(str).str.cat() == "uuvv"
    assert_allclose(found.rows[["innovation", "residual"]].T, np.outer([1, 0.5], [1, 2, -1, -2]))
    assert "next to no weight" in str(found.notes)
    with pytest.raises(InputError, match="holds only the analysis"):
        read(files[0].rename(tmp_path / "diag_conv_uv_anl.nc4"))


def test_gsi_radiances_take_their_channel_numbers_and_flags(tmp_path):
    columns = {
        "Observation_Class": ["rad"] * 6,
        "Latitude": [1.0] * 6,
        "Longitude": [0.0] * 6,
        "Channel_Index": [1, 2, 3] * 2,
        "QC_Flag": [0, 0, 0, 3, 0, 0],
        "Inverse_Observation_Error": [4.0] * 6,
        "Obs_Minus_Forecast_adjusted": np.arange(6.0),
        "sensor_chan": [16, 38, 49],
        "use_flag": [1, -1, 1],
    }
    path = netcdf(tmp_path / "ges", columns, date_time=2024031812, Satellite_Sensor="iasi")
    path.write_bytes(gzip.compress(path.read_bytes()))
    rows = read(path).rows[["channel", "innovation", "error_sd"]]
    assert_allclose(rows, [[16, 0, 0.25], [49, 2, 0.25], [49, 5, 0.25]])


@pytest.mark.parametrize("label", ["{}/{}", "{1}@{0}"])
@pytest.mark.parametrize("sign", [1, -1])
def test_ioda_with_groups_or_without(tmp_path, label, sign):
    groups = {
        "ObsValue": [5.0, 6, 7, 8],
        "hofx0": [4.0, 4, 4, -3.3e38],
        "ombg": [sign * 1.0, sign * 2, sign * 3, -3.3e38],
        "oman": sign * np.array([0.5, 1, 1.5, 2]),
        "EffectiveQC0": [0, 0, 0, 0],
        "EffectiveQC1": [0, 19, 0, 0],
    }
    about = {"latitude": [0.0] * 4, "longitude": [0.0] * 4, "pressure": [85000.0] * 4}
    variables = {label.format(k, "airTemperature"): v for k, v in groups.items()}
    variables |= {label.format("MetaData", k): v for k, v in about.items()}
    found = read(netcdf(tmp_path / "out.nc", variables))
    assert_allclose(found.rows[["innovation", "residual", "level"]], [[1, 0.5, 850], [3, 1.5, 850]])


def test_odb_flags_missing_values_and_truncation(tmp_path):
    frame = pd.DataFrame(
        {
            "varno@body": 2,
            "datum_status@body": [1, 4, 3, 1],
            "fg_depar@body": [1.5, 2.0, 3.5, -3.4e38],
            "vertco_type@body": 1,
            "vertco_reference_1@body": 85000.0,
        }
    )
    pyodc.encode_odb(frame, str(path := tmp_path / "ccma"), rows_per_frame=2)
    assert_allclose(read(path).rows[["innovation", "level"]], [[1.5, 850], [3.5, 850]])
    path.write_bytes(path.read_bytes()[:-3])
    with pytest.raises(InputError, match=r"frame 2, at byte \d+"):
        read(path)


def test_a_table_of_departures_or_of_values(tmp_path):
    (tmp_path / "a.csv").write_text("Cycle 1\nOmB;OmA;QC\n1,5;0,5;0\n2,5;1,5;0\n9;9;3\n-999;1;0\n")
    values = pd.DataFrame({"obs": [2.5, 3.5], "background": 1, "analysis": 2})
    for source in (tmp_path / "a.csv", values):
        assert_allclose(read(source).rows[["innovation", "residual"]], [[1.5, 0.5], [2.5, 1.5]])
    assert len(read([tmp_path / "a.csv"] * 2)) == 2
    with pytest.raises(InputError, match="--forecast-columns"):
        read(values.drop(columns="background"))
    with pytest.raises(InputError, match="neither GSI's nor IODA's"):
        read(netcdf(tmp_path / "field.nc", {"t": [1.0]}))


def test_scattered_times_are_gathered_into_cycles():
    times = pd.date_range("2020-01-01 21:00", periods=72, freq="10min")
    table = pd.DataFrame({"time": times, "innovation": np.arange(72)})
    assert list(read(table).rows["cycle"].dt.hour) == [0] * 36 + [6] * 36
    assert read(table, window=3).rows["cycle"].nunique() == 5


@pytest.mark.parametrize(
    ("file", "group", "reference"),
    [
        ("obs_seq.final.1000", "ACARS_TEMPERATURE", [233, 0.0775, 0.9599, 0.1303, 1.0112]),
        ("obs_seq.final.1000", "ACARS_U_WIND_COMPONENT", [227, 0.0187, 9.7713, 0.9866, 0.8006]),
        ("obs_seq.final.lorenz_96", "RAW_STATE_VARIABLE", [9600, 0.0539, 1.4637, 0.4390, 0.8601]),
        ("diag_conv_t_*", "t type 120", [6832, -0.0270, 0.9736, 0.2387]),
        ("amsua_ch5.odb", "varno 119 type 1007 channel 5", [273, -0.0265, 0.0336, 0.0035]),
    ],
)
def test_real_files_give_the_values_of_other_readers(real_data, file, group, reference):
    found = diagnose(real_data / "innovations" / file, only=group)
    values = found.groups.loc[group, ["count", "mean_innovation", "R", "HBH", "consistency_ratio"]]
    assert_allclose(values[: len(reference)].astype(float), reference, rtol=0, atol=5.1e-5)
    assert ("doubtful" in str(found.cautions)) == (group != "ACARS_TEMPERATURE")
    assert ("adjusted the observation" in str(found.dropped)) == file.startswith("diag")


def test_real_files_with_no_analysis(real_data):
    folder = real_data / "innovations"
    text, binary = (read(folder / f"obs_seq.final.{kind}.small") for kind in ("ascii", "binary"))
    assert len(text) == 9
    pd.testing.assert_frame_equal(text.rows, binary.rows)
    found = diagnose(folder / "ioda_amsua_n19.nc4")
    assert found.groups["count"].sum() == 932
    assert found.groups["R"].isna().all()
    assert "there is no analysis" in repr(found)

    members = ["CMCG", "ETA", "GASP", "GFS", "JMA", "NGPS", "TCWB", "UKMO"]
    rows = read(real_data / "stations" / "srft.csv.gz", forecast_columns=members).rows
    moments = (
        rows["innovation"].mean(),
        rows["innovation"].var(),
        (rows["background_sd"] ** 2).mean(),
    )
    assert_allclose(moments, [0.6684, 9.9937, 0.6517], atol=5e-5)
