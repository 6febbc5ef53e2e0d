"""What a report opens with."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from builders import STORED

import bayes_reperr
from bayes_reperr.archive.dates import Dates
from bayes_reperr.inference.evaluation import checks
from bayes_reperr.inference.evaluation.cautions import Caution, code_of, ranked
from bayes_reperr.inference.evaluation.shape_checks import ShapeCheck, advice_by_variable
from bayes_reperr.inference.temporal.breaks import Break
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.checks import of_breaks, of_drift, of_tails
from bayes_reperr.models.stations.family_choice import Choice
from bayes_reperr.report import innovations as diagnosis_report
from bayes_reperr.report.answers import answers
from bayes_reperr.results import upgrade

FIT = bayes_reperr.load(STORED / "arviz-1")
TAILS = xr.DataTree.from_dict({"posterior": xr.Dataset({"degrees_of_freedom": 2.1})})
SERIOUS = [
    "The forecast of another time fits better.",
    *of_tails(TAILS),
    *checks.cautions(FIT.held_out.assign(pit=0 * FIT.held_out["pit"]))[:1],
    *of_breaks([Break(0, 0, 1.0, 9.0)], np.array(["A"]), Dates(np.arange(1))),
    *of_drift({"mean": 0}, followed=False),
]
LESSER = [
    *Choice(ModelSpec("sites", family="student"), 0.1, 0.01, 5).advice,
    *advice_by_variable({"skewness": ShapeCheck(1, 0, 0, True)}),
    *of_drift({"mean": 0}, followed=True),
    checks.no_instrument_error(""),
]


def opening(**summary):
    return answers(replace(FIT, summary=replace(FIT.summary, **summary)))


def test_the_cautions_that_a_fit_writes_are_ranked():
    found = ranked([*LESSER[2:][::-1], *LESSER[:2], *SERIOUS[::-1]])
    assert [text for text, _ in found] == SERIOUS + LESSER
    assert [concern.serious for _, concern in found] == [True] * 5 + [False] * 4


def test_cautions_that_were_stored_as_sentences_get_their_codes():
    old = "The errors have heavy tails. Try --family student."
    content = upgrade.summary({"settings": {}, "cautions": [*map(str, SERIOUS + LESSER), old]})
    assert content["caution_codes"] == [*map(code_of, SERIOUS + LESSER), "other_family"]


def test_a_stored_caution_keeps_its_gravity_whatever_its_words(tmp_path):
    cautions = [Caution("no_instrument_error", "The record has a break, or so it might be put.")]
    bayes_reperr.save(replace(FIT, summary=replace(FIT.summary, cautions=cautions)), tmp_path / "a")
    assert answers(bayes_reperr.load(tmp_path / "a"))[2].headline == "Yes"


@pytest.mark.parametrize(
    ("summary", "verdict", "step"),
    [
        ({"cautions": []}, "Yes", "experiment"),
        ({"cautions": LESSER[2:]}, "Yes", "experiment"),
        ({"cautions": LESSER}, "Yes", "--family auto"),
        ({"cautions": LESSER, "model": "user"}, "Yes", "experiment"),
        ({"cautions": LESSER + SERIOUS[1:]}, "With care", "--family gross"),
        ({"cautions": SERIOUS, "failures": ["It broke."]}, "No", "before you use"),
    ],
)
def test_the_verdict_and_the_next_step_follow_the_gravest_caution(summary, verdict, step):
    *_, trust, following = opening(**summary)
    assert trust.headline == verdict
    assert step in following.paragraphs[0]
    kept = [*trust.paragraphs, *(text for texts in trust.folded.values() for text in texts)]
    assert set(summary["cautions"]) <= set(kept)
    assert not set(LESSER) & set(trust.paragraphs)


def test_the_headlines_hold_the_fits_own_numbers():
    size, gain, *_ = opening()
    assert size.headline == f"{FIT.operators['representation_sd'].median():.3g} degC"
    assert gain.headline.startswith(f"{1 - np.divide(*FIT.scores['rmse']):.0%} less")


def test_a_check_outside_its_range_is_never_called_inside():
    found = [ShapeCheck(x, -1, 1, x > 5).verdict for x in (0, 2, 9)]
    assert found == ["inside", "outside, but slight", "matters"]


def test_compared_fits_take_names_and_are_described():
    regimes = bayes_reperr.load(STORED / "format-2" / "regimes")
    assert regimes.summary.description in bayes_reperr.compare(mine=regimes)["description"]["mine"]
    student = STORED / "format-2" / "student"
    assert "student errors" in bayes_reperr.compare(student)["description"][str(student)]


@pytest.mark.parametrize(
    ("ratios", "headline"),
    [([], "Not known"), ([0.9], "ratio is 0.90<"), ([1.2, 0.804], "ratio is 0.80 to 1.20<")],
)
def test_a_diagnosis_opens_with_its_consistency_ratios(ratios, headline, tmp_path):
    diagnosis = bayes_reperr.innovations.load(STORED / "diagnosis-1")
    diagnosis.groups.loc[diagnosis.groups.index[: len(ratios)], "consistency_ratio"] = ratios
    diagnosis_report.write(diagnosis, tmp_path)
    assert headline in (tmp_path / "report.html").read_text("utf-8").split("</section>")[0]
