"""What BLUE loses as the tails, the regimes and the map depart from the Gaussian and the linear.

python -m analyses.inference.blue_loss

Each system's own law is used, so the loss owes nothing to the error of a fit.
"""

import numpy as np
import pandas as pd

from analyses.figures import BLUE, RED, panels, save
from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.series.cycles import Cycles
from bayes_reperr.inference.families.error_model import ErrorModel
from bayes_reperr.inference.families.student import Student
from bayes_reperr.inference.predictive.family import FamilyPredictive
from bayes_reperr.inference.predictive.gaussian import DensePredictive
from bayes_reperr.inference.predictive.mixture import MixturePredictive
from bayes_reperr.inference.states.blue_loss import StateSampler, analyses, loss_table
from bayes_reperr.inference.states.family_chain import FamilyStates
from bayes_reperr.inference.states.mixture_draws import MixtureStates
from bayes_reperr.models.stations.mixture.components import gaussian_sum, normal_cloud
from bayes_reperr.systems import NonGaussianSystem, folded, two_regimes

DATES, INSTRUMENT_SD = Dates(np.arange(3000)), 0.5


def tails(inverse_freedom: float) -> StateSampler:
    """Three sites see one value of unit variance, with independent t errors."""
    none, zeros = Cycles.over((), DATES), np.zeros(3)
    latent = DensePredictive(zeros, np.ones((3, 1)), zeros[:1], none, np.zeros((3, 0)), np.eye(3))
    errors = ErrorModel(Student(1 / max(inverse_freedom, 1e-6)))
    predictor = FamilyPredictive(latent, errors)
    return FamilyStates(predictor, np.eye(1), np.arange(3), zeros[:1])


def observed(system: NonGaussianSystem, width: float) -> StateSampler:
    """Both true values are observed. With a linear map, a width of one is exact."""
    centres = normal_cloud(512, 2) if width < 1 else np.zeros((1, 2))
    joint = gaussian_sum(
        system.truth, system.map, np.eye(1) * system.map_noise_sd**2, centres, width
    )
    predictor = MixturePredictive(joint, np.eye(2), INSTRUMENT_SD**2 * np.eye(2))
    return MixtureStates(predictor.with_forecast(np.arange(2)), np.arange(2))


STUDIES = {
    "tails: 1 / degrees of freedom": (tails, [0, 0.1, 0.2, 0.3, 0.4]),
    "regimes: separation": (lambda x: observed(two_regimes(x), 1), [0, 2, 4, 6, 8]),
    "map: curvature": (lambda x: observed(folded(x), 0.2), [0, 0.1, 0.25, 0.5, 1]),
}


def loss(law: StateSampler) -> dict[str, float]:
    rng = np.random.default_rng(0)
    states = analyses(law, *law.simulate(DATES, rng), DATES, np.zeros((len(DATES), 0)), rng)
    (_, error), (_, score), (_, cover) = loss_table(states).iterrows()
    return {
        "excess": 100 * error["difference"] / error["sampled"],
        "excess error": 100 * error["error"] / error["sampled"],
        "score": score["difference"],
        "score error": score["error"],
        "BLUE's cover": cover["blue"],
        "sampled cover": cover["sampled"],
    }


if __name__ == "__main__":
    figure, axes = panels(2, 3)
    for column, (label, (law_at, degrees)) in enumerate(STUDIES.items()):
        table = pd.DataFrame([loss(law_at(degree)) for degree in degrees], degrees)
        print(label, table.round(3).to_string(), sep="\n", flush=True)
        for ax, name, colour in zip(axes[column::3], ("excess", "score"), (BLUE, RED), strict=True):
            ax.axhline(0, color="k", linewidth=0.5)
            ax.errorbar(degrees, table[name], 2 * table[f"{name} error"], fmt="o-", color=colour)
        axes[column + 3].set_xlabel(label)
    axes[0].set_ylabel("BLUE's excess squared error (%)")
    axes[3].set_ylabel("BLUE's excess log score (nats)")
    save(figure, "blue_loss")
