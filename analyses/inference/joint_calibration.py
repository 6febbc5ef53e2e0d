"""How often a joint fit's 90% intervals hold the known R_f and H G_p, over simulated archives.

The system has two variables on three levels, observed at two stations.

python -m analyses.inference.joint_calibration [ARCHIVES [MODEL...]]
"""

import sys

import numpy as np
import pandas as pd

from bayes_reperr.validation import joint


def one(model: str, seed: int) -> dict[str, float]:
    operators, forms = joint.fitted(model, seed).operators, joint.SYSTEM.closed_forms()
    variable, Rf = operators["variable"].values, forms.observation_error
    entries = {
        "variances": ("Rf", Rf, np.eye(len(Rf), dtype=bool)),
        "cross blocks": ("Rf", Rf, variable[:, None] != variable),
        "H G_p": ("HGp", forms.corrected_operator, ...),
    }
    found = {}
    for label, (name, exact, chosen) in entries.items():
        lower, upper = (operators[f"{name}_{end}"].values for end in ("lower", "upper"))
        found[f"cover of {label}"] = ((lower < exact) & (exact < upper))[chosen].mean()
    between = np.diagonal(operators["Rf"].values / Rf, len(Rf) // 2)
    return found | {"between variables, over the known value": between.mean()}


if __name__ == "__main__":
    for model in sys.argv[2:] or ["grid", "sites"]:
        rows = pd.DataFrame(one(model, seed) for seed in range(int([*sys.argv, 10][1])))
        print(model, rows.agg(["mean", "sem"]).T.round(3), sep="\n", flush=True)
