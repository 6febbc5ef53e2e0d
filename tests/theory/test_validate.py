import json

import numpy as np
import pytest
from builders import run

from bayes_reperr.theory import attractors, observations
from bayes_reperr.validation import claims
from bayes_reperr.validation.checks import CLAIMS, CONTROLS, SAMPLER, Check, Sampled, judge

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


def test_one_far_draw_does_not_blunt_a_check_of_the_width():
    """Unwinsorised, this draw would raise the standard error from 0.07 to 0.25."""
    draws = np.random.default_rng(0).normal(size=(4, 100))
    assert Sampled.variance_of(draws).value == pytest.approx(draws.var())
    draws[0, 0] = 10
    variance, error = Sampled.variance_of(draws)
    assert variance == pytest.approx(1, abs=0.1)
    assert error < 0.1
