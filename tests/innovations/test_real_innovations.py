"""Real files, against the values that other readers give."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bayes_reperr import diagnose
from bayes_reperr.innovations import read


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
