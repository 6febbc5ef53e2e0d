"""Example C in PyMC, on the statistics of each mode, sampled by nutpie: python expert.py FOLDER."""

import sys

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from example_c import E_L, PRIORS, E, M, dates, forecast, spectra, truth

t, f = truth @ E, forecast @ E_L
tt, tf, ff = (t * t).mean(axis=0), (t[:, :M] * f).mean(axis=0), (f * f).mean(axis=0)

with pm.Model() as model:
    p = {name: getattr(pm, law)(name, *a) for name, (law, *a) in PRIORS.items()}
    smooth, transfer = spectra(p, pt)
    power = smooth + p["white_sd"] ** 2
    slope = transfer * (smooth / power)[:M]
    residual = p["noise_sd"] ** 2 + transfer * slope * p["white_sd"] ** 2
    misfit = ff - 2 * slope * tf + slope**2 * tt[:M]
    deviance = (pt.log(power) + tt / power).sum() + (pt.log(residual) + misfit / residual).sum()
    pm.Potential("modes", -(dates - 1) / 2 * deviance)

trace = nutpie.sample(nutpie.compile_pymc_model(model), chains=4, seed=0, progress_bar=False)
np.savez(f"{sys.argv[1]}/draws.npz", **{name: trace.posterior[name].values for name in PRIORS})
