import json

import numpy as np
import pytest
from builders import run

from bayes_reperr.theory import attractors, observations
from bayes_reperr.validation import claims
from bayes_reperr.validation.checks import CLAIMS, CONTROLS, SAMPLER, Check, judge

pytestmark = pytest.mark.usefixtures("broadcasting")


def test_json_has_every_verdict(capsys, monkeypatch):
    """The whole command runs with its tutorial, in test_docs.py."""
    monkeypatch.setattr("bayes_reperr.api.validate._STUDIES", (claims.claims,))
    code, printed = run(capsys, "validate", "--json", "--quiet")
    result = json.loads(printed)
    assert (code, result["passed"]) == (0, True), printed
    assert {check["verdict"] for check in result["checks"]} == {"pass", "detected"}


def test_a_wrong_closed_form_exits_3(capsys, monkeypatch):
    def inflated(*arguments):
        terms = observations.forecast_terms(*arguments)
        return terms._replace(observation_error=1.1 * terms.observation_error)

    monkeypatch.setattr(attractors, "forecast_terms", inflated)
    monkeypatch.setattr("bayes_reperr.api.validate._STUDIES", (claims.claims,))
    code, printed = run(capsys, "validate")
    assert code == 3
    assert "FAIL" in next(line for line in printed.splitlines() if "not depend on D" in line)


@pytest.mark.parametrize(
    "bad",
    [
        Check(CLAIMS, "far", 0, 1, 0.1),
        Check(CLAIMS, "not a number", 0, np.nan, 1),
        Check(CONTROLS, "missed", 0, 0.1, 0.1, "differ"),
        Check(CONTROLS, "not a number", 0, np.nan, 0.1, "differ"),
        Check(SAMPLER, "unmixed", 1.01, 1.02, 0, "below"),
    ],
)
def test_each_kind_of_check_can_fail(bad):
    assert judge([Check(CLAIMS, "near", 0, 0.1, 0.1), bad])["verdict"].tolist() == ["pass", "FAIL"]
