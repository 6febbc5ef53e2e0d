"""Example C in plain NumPyro: python by_hand.py FOLDER dense|latent ITERATIONS."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from example_c import E_L, PRIORS, E, M, N, dates, forecast, spectra, truth
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median


def parameters() -> dict:
    return {
        name: numpyro.sample(name, getattr(dist, law)(*a)) for name, (law, *a) in PRIORS.items()
    }


def dense() -> None:
    p = parameters()
    smooth, transfer = spectra(p, jnp)
    both = jnp.vstack([E, jnp.pad(E_L * transfer, ((0, 0), (0, N - M)))])
    noise = jnp.r_[jnp.full(N, p["white_sd"]), jnp.full(M, p["noise_sd"])]
    law = dist.MultivariateNormal(0, both * smooth @ both.T + jnp.diag(noise**2))
    numpyro.sample("fields", law, obs=np.hstack([truth, forecast]))


def latent() -> None:
    p = parameters()
    smooth, transfer = spectra(p, jnp)
    modes = numpyro.sample("modes", dist.Normal().expand([dates, N])) * jnp.sqrt(smooth + 1e-30)
    numpyro.sample("truth", dist.Normal(modes @ E.T, p["white_sd"]), obs=truth)
    numpyro.sample(
        "forecast", dist.Normal(modes[:, :M] * transfer @ E_L.T, p["noise_sd"]), obs=forecast
    )


if __name__ == "__main__":
    numpyro.set_host_device_count(2)
    numpyro.enable_x64()
    kernel = NUTS({"dense": dense, "latent": latent}[sys.argv[2]], init_strategy=init_to_median)
    count = int(sys.argv[3])
    run = MCMC(kernel, num_warmup=count, num_samples=count, num_chains=2, progress_bar=False)
    run.run(jax.random.key(0))
    draws = run.get_samples(group_by_chain=True)
    np.savez(f"{sys.argv[1]}/draws.npz", **{name: draws[name] for name in PRIORS})
