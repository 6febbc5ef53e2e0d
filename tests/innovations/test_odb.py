"""ODB-2 feedback files, written here with ECMWF's own encoder."""

import pandas as pd
import pyodc
import pytest
from numpy.testing import assert_allclose

from bayes_reperr import InputError
from bayes_reperr.innovations import read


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
