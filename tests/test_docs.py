"""Run the docs' examples, with any warning as an error, and check what their text claims."""

import re
import shlex
from pathlib import Path
from types import SimpleNamespace

import pytest
import xarray as xr
from builders import ROOT, code_blocks, run
from matplotlib import pyplot
from typer.main import get_command

import bayes_reperr
from bayes_reperr.cli.commands import app
from bayes_reperr.innovations.readers.dart_records import parse

pytestmark = [
    pytest.mark.usefixtures("broadcasting"),
    pytest.mark.filterwarnings(
        "error", "ignore::ResourceWarning", "ignore:numpy.ndarray size changed"
    ),
]
PAGES = [str(p.relative_to(ROOT)) for p in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])]


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    """Do as a page says, in an empty folder. A block that starts with a file's name is saved."""

    def follow(page, *, commands=True, changed=("", "")):
        names = {"printed": ""}
        for language, code in code_blocks(page):
            if file := re.match(r"# (\w+\.py)\n", code):
                Path(file[1]).write_text(code)
            elif language == "python":
                exec(compile(code.replace(*changed), page, "exec"), names)
            elif commands:
                for line in code.splitlines():
                    status, printed = run(capsys, *shlex.split(line, comments=True)[1:])
                    assert status == 0, printed
                    assert "Warning" not in printed
                    names["printed"] += printed
        return SimpleNamespace(**names)

    monkeypatch.chdir(tmp_path)
    yield follow
    pyplot.close("all")


@pytest.mark.slow
def test_readme(follow):
    page = follow("README.md", commands=False)
    assert page.R.shape == (40, 40)
    assert page.expected.shape == (1500, 40)
    assert Path("error.png").exists()


def test_concepts(follow):
    """Each has a standard error of under 0.003."""
    page = follow("docs/concepts.md")
    assert [page.slope, page.left] == pytest.approx([10 / 7, 3 / 7], abs=0.01)


@pytest.mark.slow
def test_tutorial_dart(follow):
    """The error's deviation is known to about 3%, and the corrected values to 0.1 K."""
    page = follow("docs/tutorial-dart.md")
    assert "240 dates" in page.printed
    sd = bayes_reperr.load("bay").operators["representation_sd"]
    assert sd.median() == pytest.approx((0.6**2 + 0.5**2 - 0.2**2) ** 0.5, rel=0.1)
    found = parse(Path("obs_seq.out").read_bytes(), "").observations
    found = sorted(found, key=lambda one: one.place[2])
    order, weather = page.stations["elevation"].argsort(), page.weather[-1, page.row, page.column]
    bias = weather * [-0.4, -0.2, 0.2, 0.3, 0.4, 0.1] - 0.0065 * page.stations["elevation"]
    exact = (page.values[-1] + 273.15 - bias)[order]
    assert [one.values[0] for one in found] == pytest.approx(list(exact), abs=0.35)


@pytest.mark.slow
def test_tutorial_fit(follow):
    page = follow("docs/tutorial-fit.md")
    sd = page.fit.operators["representation_sd"].to_series()
    assert (sd.idxmin(), sd.idxmax()) == ("Phoenix", "Denver")
    assert [sd.min(), sd.max()] == pytest.approx([0.09, 0.25], abs=0.007)
    assert list(page.fit.scores["rmse"]) == pytest.approx([0.20, 0.25], abs=0.007)
    assert page.shared > 0.9
    assert xr.load_dataset("expected.nc")["mean"].shape == (30, 8)


@pytest.mark.slow
def test_tutorial_levels(follow):
    page = follow("docs/tutorial-levels.md")
    assert list(page.profile["level"]) == [22, 75, 205, 555]
    assert page.R.shape == (4, 4)
    assert list(page.profile[[1, 3]]) == pytest.approx([0.015, 0.070], abs=0.003)
    assert page.informed.predictors.max(axis=None) < 0.02
    assert "Profile of theta" in Path("informed/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_tutorial_swath(follow):
    page = follow("docs/tutorial-swath.md")
    assert page.cover == pytest.approx(0.9, abs=0.04)
    assert page.white.std() == pytest.approx(1, abs=0.07)
    assert page.north > 1.4 * page.south
    assert Path("maps.png").exists()


@pytest.mark.slow
def test_tutorial_validate(follow):
    """The regression's standard error is 0.0003."""
    page = follow("docs/tutorial-validate.md")
    assert page.forms.observation_error == pytest.approx(10 / 7)
    assert page.forms.corrected_operator == pytest.approx(10 / 7)
    assert page.gain == pytest.approx(0.5, abs=0.0012)
    assert page.low < page.value < page.high
    assert "186 of 186 checks passed" in page.printed
    controls = page.printed.partition("Negative controls, which must be detected")[2]
    assert len(re.findall(r"detected$", controls, re.MULTILINE)) == 20


@pytest.mark.slow
def test_tutorial_non_gaussian(follow):
    page = follow("docs/tutorial-non-gaussian.md")
    assert any("--" in caution for caution in page.plain.summary.cautions)
    plain = page.ranking.loc["plain"]
    assert plain["log_score_difference"] > 5 * plain["log_score_error"] > 0
    loss = page.regimes.blue_loss()
    assert loss["blue"]["mean squared error"] < 1.1 * loss["sampled"]["mean squared error"]
    assert loss["difference"]["log score"] > 5 * loss["error"]["log score"]
    assert page.sd.max() > 1.3 * page.sd.min()


@pytest.mark.slow
def test_tutorial_updates(follow):
    """Four days of the year, which analyses.inference.daily_updates runs whole."""
    page = follow("docs/tutorial-updates.md", changed=("DAYS = 365", "DAYS = 4"))
    assert bayes_reperr.load("fits/0404").summary.sizes.dates == 404
    assert page.misses["updated"].shape == page.misses["left alone"].shape == (4, 4)
    assert page.window.matrix().shape == (12, 12)


def test_input(follow):
    page = follow("docs/input.md")
    assert page.misses.shape == (page.found.dates, page.found.sites) == (200, 40)
    assert "200 dates" in page.printed
    assert Path("check.html").exists()


@pytest.mark.slow
def test_own_model(follow):
    follow("docs/own-model.md")
    weights = bayes_reperr.load("mine").posterior["posterior"]["weights"][..., 0]
    assert abs(weights.mean() - 0.5) < 4 * weights.std() < 0.1


@pytest.mark.slow
def test_assimilation(follow):
    assert follow("docs/assimilation.md", commands=False).run.consistency_ratio(
        50
    ) == pytest.approx(1, abs=0.1)


def test_every_page_with_python_is_run():
    tests = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/*.py"))
    assert [p for p in PAGES if "python" in dict(code_blocks(p)) and f'("{p}"' not in tests] == []


@pytest.mark.parametrize("page", PAGES)
def test_every_option_and_link_exists(page):
    text, commands = (ROOT / page).read_text(encoding="utf-8"), get_command(app).commands
    options = {flag for one in commands.values() for p in one.params for flag in p.opts}
    assert set(re.findall(r"(?<=[ `])--[a-z][a-z-]*", text)) <= {*options, "--help"}
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = (ROOT / page).parent / (file or Path(page).name)
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
