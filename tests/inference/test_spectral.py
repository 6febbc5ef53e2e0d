import numpy as np
import pytest
import xarray as xr
from builders import lat_lon_pair, read, run
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density
from scipy.sparse import csr_array
from scipy.stats import multivariate_normal

import bayes_reperr
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.modes import Axis, FourierModes, cropped, modes_of
from bayes_reperr.models.stations.spectral.reducer import SpectralReducer
from bayes_reperr.systems import example_c
from bayes_reperr.theory import observation_law

pytestmark = pytest.mark.usefixtures("double_precision")
PARAMETERS = {
    "smooth_sd": 1,
    "length": 0.8,
    "gain": 0.9,
    "damping": 1,
    "white_sd": 0.2,
    "noise_sd": 0.3,
}


@given(st.lists(st.integers(2, 7), min_size=1, max_size=2), st.booleans(), st.floats(-1, 1))
def test_the_transform_is_orthonormal(sizes, periodic, shift):
    modes, identity = (
        FourierModes(tuple(Axis(n, 3.0, periodic, shift) for n in sizes)),
        np.eye(np.prod(sizes)),
    )
    basis = modes.analyse(identity)
    assert_allclose(basis @ basis.T, identity, atol=1e-12)
    assert_allclose(modes.synthesise(basis), identity, atol=1e-12)


@given(st.lists(st.integers(2, 9), min_size=1, max_size=2), st.booleans(), st.data())
def test_the_shortcuts_agree_with_the_whole_transform(sizes, periodic, data):
    fine = FourierModes(tuple(Axis(n, 3.0 + i, periodic, 0.4) for i, n in enumerate(sizes)))
    coarse = FourierModes(
        tuple(a._replace(size=data.draw(st.integers(1, a.size))) for a in fine.axes)
    )
    rows, resolved = np.random.default_rng(0).normal(size=(3, np.prod(sizes))), coarse.among(fine)
    amplitudes, long = fine.analyse(rows), fine.holding(resolved)
    is_long = np.isin(np.arange(rows.shape[1]), long.among(fine))
    assert is_long[resolved].all()

    leading, energy = fine.split(rows, long)
    assert_allclose(leading, amplitudes[:, is_long], atol=1e-12)
    same = fine.wavenumbers[:, None] == np.unique(fine.wavenumbers)
    assert_allclose(energy @ same[fine.carriers], (amplitudes**2 * ~is_long) @ same, atol=1e-12)

    smooth = fine.synthesise(amplitudes * np.isin(np.arange(rows.shape[1]), resolved))
    assert_allclose(fine.synthesise(amplitudes[:, resolved], coarse.shape), smooth, atol=1e-12)


@pytest.mark.parametrize("periodic", [True, False])
def test_one_wave_has_the_same_mode_on_both_grids(periodic):
    def wave(y, x):
        values = np.outer(np.cos(2 * np.pi * y / 12), np.cos(2 * np.pi * x / 18 + periodic))
        coords = {"time": np.arange(40), "y": y, "x": x}
        return xr.DataArray(np.multiply.outer(np.arange(40), values), coords, tuple(coords))

    fields = (
        wave(np.arange(0.5, 12), np.arange(0.5, 18)),
        wave(np.arange(1, 12, 2), np.arange(1, 18, 2)),
    )
    archive, _ = read(*(field + 1e-9 * field["time"] for field in fields), periodic=periodic)
    fine, coarse = modes_of(archive.fine, archive.coarse)
    resolved = fine.analyse(archive.truth[1])[coarse.among(fine)]
    assert_allclose(resolved / 2, coarse.analyse(archive.forecast[1]), atol=1e-6)
    assert_allclose(fine.wavenumbers[coarse.among(fine)], coarse.wavenumbers)


def test_the_likelihood_by_shells_equals_a_dense_gaussian():
    archive, _ = read(*lat_lon_pair())
    model, rng = SpectralReducer("gaussian")(archive), np.random.default_rng(0)
    values = np.hstack([archive.truth, archive.forecast])

    def both(parameters):
        parameters = {name: np.float64(value) for name, value in parameters.items()}
        law = model.draw(parameters, rng).attractors()
        root = np.vstack([np.pad(law.truth_root, ((0, 0), (0, 12))), law.forecast_root])
        dense = multivariate_normal.logpdf(np.zeros(60), cov=root @ root.T)
        dense -= (
            np.trace(np.linalg.solve(root @ root.T, np.cov(values.T, ddof=0)))
            / 2
            / (1 - model.mean_variance)
        )
        sd = np.hypot(parameters.pop("smooth_sd"), white := parameters.pop("white_sd"))
        parameters |= {"sd": sd, "white_part": white / sd}
        gain, given = parameters.pop("gain"), (model.targets[0].model, (model.shells,), {})
        per_transfer = log_density(*given, parameters | {"mean_transfer": 1.0})[1]["gain"]["value"]
        trace = log_density(*given, parameters | {"mean_transfer": gain / per_transfer})[1]
        return np.array([trace["modes"]["fn"].log_factor, model.effective_dates * dense])

    by_shells, dense = both(PARAMETERS) - both({name: 1.3 * v for name, v in PARAMETERS.items()})
    assert by_shells == pytest.approx(dense, rel=1e-8)


def test_the_law_by_modes_equals_the_dense_closed_forms():
    archive, _ = read(*lat_lon_pair())
    draw = SpectralReducer("gaussian")(archive).draw(PARAMETERS, np.random.default_rng(0))
    H = np.random.default_rng(1).normal(size=(3, 48))
    fast, slow = draw.observed_by(csr_array(H)), observation_law(draw.attractors(), H)
    for name in ("forecast_mean", "observation_mean", "corrected_operator", "representation_error"):
        assert_allclose(getattr(fast, name), getattr(slow, name), atol=1e-9)


@pytest.mark.parametrize(
    ("shape", "form", "chosen"),
    [
        (["--beta=0.1667"], [], "gaussian"),
        (["--alpha=0.0417", "--coarse=8"], ["--form=bands"], "bands"),
        (
            ["--alpha=0.125", "--beta=0.33", "--truth-noise-sd=0.1"],
            ["--truth-noise-sd=0.1"],
            "gaussian",
        ),
    ],
)
@pytest.mark.slow
def test_example_c_gives_rf_within_3_percent(tmp_path, capsys, shape, form, chosen):
    assert run(capsys, "simulate", "example-c", "--out", tmp_path / "c", *shape)[0] == 0
    files = [f"--{path.stem}={path}" for path in (tmp_path / "c").glob("[tfs]*")]
    options = "--model=spectral", "--periodic", "--out", tmp_path / "fit"
    code, printed = run(capsys, "fit", *files, *options, *form)
    assert code == 0
    assert f"form '{chosen}'" in printed
    fit, exact = bayes_reperr.load(tmp_path / "fit"), xr.load_dataset(tmp_path / "c" / "exact.nc")
    Rf = fit.at_sites(tmp_path / "c" / "sites.csv").operators["Rf"].values
    assert np.linalg.norm(Rf - exact["Rf"].values) < 0.03 * np.linalg.norm(Rf)


def test_the_evidence_rejects_forms_that_cannot_fit():
    truth, forecast = example_c(8, fine=32).simulate(300)
    bumpy = truth + np.cos(7 * truth["x"]) * xr.DataArray(np.sin(np.arange(300) ** 2), dims="time")
    assert SpectralReducer(None)(read(bumpy, forecast, periodic=True)[0]).form == "bands"


def test_a_limited_area_is_cut_to_what_both_fields_cover():
    fine, coarse = lat_lon_pair()
    notes = Notes()
    archive = cropped(read(fine[:, :5], coarse)[0], notes)
    assert [modes.shape for modes in modes_of(archive.fine, archive.coarse)] == [(4, 8), (2, 4)]
    assert [note.count for note in notes] == [8, 4]


def test_a_masked_field_is_refused():
    fine, coarse = lat_lon_pair()
    fine[:, 2, 3] = np.nan
    with pytest.raises(bayes_reperr.InputError, match=r"full rectangle.*grid model"):
        bayes_reperr.fit(truth=fine, forecast=coarse, model="spectral")
