"""A Matérn spectrum of unknown smoothness, which has no closed aliased form."""

from __future__ import annotations

import argparse
from typing import Any

import harness
import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from scipy import special

import jaxcarma as jc

SMOOTHNESS, RANGE = 0.8, 4.0
PRIOR = {
    "level": distributions.LogNormal(0.0, 3.0),
    "range": distributions.LogNormal(0.0, 2.0),
    "smoothness": distributions.Uniform(0.3, 3.0),
}


def density(theta: dict[str, Any], omega: Any) -> Any:
    return theta["level"] * jnp.exp(
        -(theta["smoothness"] + 0.5) * jnp.log(1 + (theta["range"] * omega) ** 2)
    )


def simulate(n: int) -> np.ndarray:
    """Exactly, by circulant embedding of the covariance."""
    x = np.arange(1, n + 1) / RANGE
    covariance = np.append(
        1, 2 * (x / 2) ** SMOOTHNESS * special.kv(SMOOTHNESS, x) / special.gamma(SMOOTHNESS)
    )
    spectrum = np.fft.hfft(covariance)[: n + 1]
    return np.fft.irfft(
        np.sqrt(spectrum) * np.fft.rfft(np.random.default_rng(0).standard_normal(2 * n))
    )[:n]


def measure(options: argparse.Namespace) -> harness.Tables:
    y = simulate(2001 if options.quick else 200_001)
    shared: dict[str, Any] = {
        "chains": 2,
        "draws": 100 if options.quick else 1000,
        "warmup": 500,
        "progress": False,
    }
    part = jc.fit_spectrum(y, 1.0, density, PRIOR, **shared)
    full = jc.fit_spectrum(y, 1.0, density, PRIOR, method="whittle", K=part.K, **shared)
    whole = full.summary()
    row = {
        "K": part.K,
        "full seconds": full.seconds["sampling"],
        "subsample seconds": part.seconds["sampling"],
        "speed-up": full.seconds["sampling"] / part.seconds["sampling"],
        "largest shift in sd": float(
            (abs(part.summary()["mean"] - whole["mean"]) / whole["sd"]).max()
        ),
        "least ESS": min(harness.least_ess(part), harness.least_ess(full)),
        "smoothness": float(part.draws["smoothness"].mean()),
    }
    return {"Matérn": [row]}


if __name__ == "__main__":
    harness.main(measure, __doc__)
