"""The files in models/, and the messages for a model that is at fault."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from builders import ROOT, read
from scipy.stats import multivariate_normal

import bayes_reperr
from bayes_reperr.api.fit_request import FitRequest
from bayes_reperr.archive import training
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.inference.sampling.draws import thin
from bayes_reperr.inference.sampling.sampler import sample
from bayes_reperr.inference.sampling.tree import to_tree
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.inference import infer
from bayes_reperr.models.stations.operators.at_sites import site_operators
from bayes_reperr.models.stations.problem import problem_of
from bayes_reperr.systems import LayeredSystem, example_b, example_c, folded, terrain, two_regimes
from bayes_reperr.theory import closed_forms

pytestmark = pytest.mark.usefixtures("broadcasting")
MODELS = ROOT / "models"
TWINS = {
    "dense.py": (ModelSpec("dense"), example_b().with_map_noise(0.6), 300, 0.5),
    "spectral.py": (
        ModelSpec("spectral", "gaussian"),
        example_c(4, fine=8, alpha=0.7, beta=0.5).with_map_noise(0.5),
        150,
        0.6,
    ),
}
OTHERS = "joint.py", "grid.py", "sites.py", "local_map.py"
NOT_GAUSSIAN = {
    "mixture.py": (two_regimes(), {"regime_weights": [0.6, 0.4], "S": 0.5, "map_noise_sd": 0.2}),
    "nonlinear_map.py": (folded(), {"bend": 1, "map_noise_sd": 0.3}),
}


def test_every_file_is_tested():
    assert {path.name for path in MODELS.glob("*.py")} == {*TWINS, *NOT_GAUSSIAN, *OTHERS}


@pytest.mark.slow
@pytest.mark.parametrize("file", TWINS)
def test_latent_states_give_the_posterior_of_the_collapsed_twin(file):
    """To 0.4 posterior deviations, of which Monte Carlo error takes about 0.15."""
    twin, system, dates, noise = TWINS[file]
    fields = system.simulate(dates, truth_noise_sd=noise)
    archive, _ = read(
        *fields, periodic=system.periodic, truth_noise_sd=noise * (file == "dense.py")
    )

    def draws(spec):
        model, rng = (
            problem_of(spec, archive, None, 0, Notes()).reducer(archive),
            np.random.default_rng(0),
        )
        samples = sample(model.targets[0], seed=0)
        assert samples.diagnostics.converged
        pooled = {name: np.concatenate(values[:, :200]) for name, values in samples.draws.items()}
        for index in range(800):
            law = model.draw({name: values[index] for name, values in pooled.items()}, rng)
            forms = closed_forms(law.attractors(), system.network)
            matrices = law.attractors().map, forms.observation_error, forms.corrected_operator
            yield [matrix[0, 0] for matrix in matrices] + [forms.expected_innovation[0]]

    latent, collapsed = (np.array(list(draws(c))) for c in (ModelSpec.of(MODELS / file), twin))
    assert (np.abs(latent.mean(0) - collapsed.mean(0)) < 0.4 * collapsed.std(0)).all()
    assert latent.std(0) == pytest.approx(collapsed.std(0), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid", "sites"])
def test_the_regressions_written_out_give_the_posterior_of_the_fast_form(name):
    """Centres to 0.5 posterior deviations, and widths to 25%. A site lacks half its reports.

    With two sites, neither has others to centre its prior on, and the two forms state one model.
    Only the fast one adds a law in time, which widens the bias's interval, so that is left out.
    """
    if name == "grid":
        system = example_b().with_map_noise(0.6)
        archive, _ = read(*system.simulate(400))
        network = ReadOptions().network(system.sites, archive.fine, archive.coarse, Notes())
    else:
        system = terrain((2, 2), ratio=2).with_sites([14, 21])
        truth, forecast = system.simulate(250)
        obs = system.reports(truth).query("site != 'S14' or index % 4")
        archive, network, _ = training.at_sites(obs, ForecastSources(forecast), Notes())
        assert np.isnan(archive.truth).mean(axis=0).tolist() == [0.5, 0]
    plain, fast = (
        infer(problem_of(spec, archive, network, 0, Notes()))
        for spec in (
            ModelSpec.of(MODELS / f"{name}.py"),
            ModelSpec(name),
        )
    )
    assert (plain.diagnostics.converged, fast.diagnostics.converged) == (True, True)
    plain, fast = (
        site_operators(
            replace(one.estimate, persistence=None), thin(one.posterior, 1200)[0], network, 0
        )[0]
        for one in (plain, fast)
    )
    for quantity in ("Rf", "bias_offset", "HGp")[: 2 + (name == "grid")]:
        sd, other = (
            (own[f"{quantity}_upper"] - own[f"{quantity}_lower"]).values / 3.29
            for own in (plain, fast)
        )
        assert (abs(plain[quantity] - fast[quantity]) < 0.5 * sd).all()
        assert other == pytest.approx(sd, rel=0.25)


@pytest.mark.slow
def test_the_joint_model_written_out_agrees_with_the_fast_form_and_the_closed_forms():
    """The two priors differ, so centres agree to 2 posterior deviations; the known values to 4."""
    system = LayeredSystem(example_b().with_map_noise(0.6), levels=(500.0, 850.0))
    truth, forecast = system.simulate(600)
    given = {"truth": truth, "forecast": forecast, "sites": system.sites, "var": "t,q"}
    archive, network, _ = FitRequest.of(given).read(Notes()).data
    plain, fast = (
        infer(problem_of(ModelSpec.of(model), archive, network, 0, Notes()))
        for model in (MODELS / "joint.py", "grid")
    )
    assert (plain.diagnostics.converged, fast.diagnostics.converged) == (True, True)
    forms, found = system.closed_forms(), plain.operators
    for name, exact in {"Rf": forms.observation_error, "HGp": forms.corrected_operator}.items():
        sd = (found[f"{name}_upper"] - found[f"{name}_lower"]).values / 3.29
        assert (abs(found[name] - fast.operators[name]) < 2 * sd).all()
        assert (abs(found[name] - exact) < 4 * sd).all()


@pytest.mark.slow
@pytest.mark.parametrize("file", NOT_GAUSSIAN)
def test_a_file_that_is_not_gaussian_recovers_its_system_and_gives_a_mixture(file):
    """To 4 posterior deviations. The mixture must beat the archive's own best Gaussian."""
    system, exact = NOT_GAUSSIAN[file]
    truth, forecast = system.simulate(120)
    noisy = truth + np.random.default_rng(1).normal(0, 0.1, truth.shape)
    archive, _ = read(noisy, forecast, truth_noise_sd=0.1)
    model = problem_of(ModelSpec.of(MODELS / file), archive, None, 0, Notes()).estimate().model
    samples = sample(model.targets[0], seed=0)
    assert samples.diagnostics.converged
    for name, value in exact.items():
        draws = (
            np.sort(samples.draws[name], axis=-1)[..., ::-1]
            if "regime" in name
            else samples.draws[name]
        )
        assert (abs(draws.mean(axis=(0, 1)) - value) < 4 * draws.std(axis=(0, 1))).all()
    mixture = model.mixture(thin(to_tree([samples]), 100)[0])
    new = np.hstack(system.simulate(500, seed=1))
    gaussian = multivariate_normal(new.mean(axis=0), np.cov(new.T))
    assert mixture.log_density(new).mean() > gaussian.logpdf(new).mean() + 0.3


@pytest.mark.slow
def test_a_mixture_is_refused_with_cycles():
    truth, forecast = two_regimes().simulate(400)
    options = {"model": MODELS / "mixture.py", "truth_noise_sd": 0.1, "cycles": "seasonal"}
    with pytest.raises(bayes_reperr.InputError, match="not supported with --cycles"):
        bayes_reperr.fit(truth=truth, forecast=forecast, **options)


@pytest.mark.slow
def test_a_model_file_gets_the_usual_outputs_and_is_not_needed_to_open_them(tmp_path):
    """Its length scale is 2, and its blur 1, to 4 posterior deviations."""
    rng, x, X = np.random.default_rng(0), np.arange(6.0), np.array([1.0, 4.0])
    weights = np.exp(-((X[:, None] - x) ** 2) / 2)
    states = rng.multivariate_normal(np.zeros(6), np.exp(-np.abs(x[:, None] - x) / 2), 120)
    truth, forecast = (
        xr.DataArray(rng.normal(values, 0.3), {"time": np.arange(120), "x": axis}, ("time", "x"))
        for values, axis in ((states, x), (states @ weights.T / weights.sum(axis=1), X))
    )
    file = tmp_path / "mine.py"
    file.write_text((MODELS / "local_map.py").read_text())
    bayes_reperr.fit(
        truth=truth, forecast=forecast, model=file, truth_noise_sd=0.3, out=tmp_path / "fit"
    )
    file.unlink()
    fit = bayes_reperr.load(tmp_path / "fit")
    for name, exact in {"length": 2, "blur": 1}.items():
        draws = fit.posterior["posterior"][name]
        assert abs(draws.mean() - exact) < 4 * draws.std() < exact
    assert fit.converged
    assert "x_t" not in fit.posterior["posterior"]
    assert bayes_reperr.predict(fit, forecast)["mean"].shape == (120, 3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("def model(data: ModelData) -> None:", "def model(data:", r"line \d+: SyntaxError"),
        ("import jax\n", "import jaxx\n", r"line {line}: ModuleNotFoundError"),
        ("def model(", "def mine(", r"must define a function model\(data\)"),
        ("sd**2 * jnp", "sdd**2 * jnp", r"line {line}: NameError"),
        ("jnp.exp(-between", "np.exp(-between", r"line {line}: Tracer"),
        ('deterministic("Q"', 'deterministic("q"', r"lacks the quantity 'Q', of shape \(1, 1\)"),
        ("jnp.eye(M)", "jnp.ones(M)", r"'Q' has shape \(1,\)"),
        ("noise**2 * jnp", "-(noise**2) * jnp", "'Q' is not a covariance"),
        ("obs=data.forecast", "obs=data.forecast * np.nan", "density of forecast is not finite"),
    ],
)
def test_a_broken_file_is_named_with_its_line_or_quantity(tmp_path, old, new, message):
    source = (MODELS / "local_map.py").read_text()
    (tmp_path / "mine.py").write_text(source.replace(old, new))
    line = source[: source.index(old)].count("\n") + 1
    truth, forecast = example_b().simulate(50)
    with pytest.raises(bayes_reperr.InputError, match=f"mine.py.*{message.format(line=line)}"):
        bayes_reperr.fit(
            truth=truth, forecast=forecast, model=tmp_path / "mine.py", truth_noise_sd=1
        )
