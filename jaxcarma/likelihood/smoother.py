"""The process at any time given the whole series, by de Jong's backward recursion.

It inverts no state covariance, which on a smooth series is singular to working precision.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcarma.likelihood.kalman_filter import Kalman
from jaxcarma.process.model import CARMA, ladder, on_device


def smooth(data: Kalman, model: CARMA) -> tuple[Array, Array]:
    """The mean and variance of the process, without noise, at each of the series' times.

    To ask about another time, put a NaN there. The results are padded as the data is.
    """
    model = on_device(model)
    (prediction, variance, gain), matrices = data.history(model)
    b, y = ladder(model)[1], data.values.ravel() - model.mean
    precision = jnp.where(jnp.isnan(y), 0, 1 / variance)
    pull = (jnp.nan_to_num(y) - prediction) * precision

    # score and information: what later values say about the state just after this one.
    def back(carry: tuple[Array, Array], entry: tuple) -> tuple[tuple[Array, Array], Any]:
        (score, information), (k, weight, push, F) = carry, entry
        F = matrices if F is None else F
        along = (information * k).sum(axis=1)
        later_pull, later_weight = (k * score).sum(), (k * along).sum()
        seen = weight > 0
        score = score + b * (push - seen * later_pull)
        half = b[:, None] * (b * (weight + seen * later_weight) / 2 - seen * along)
        carried = ((information + half + half.T)[:, :, None] * F).sum(axis=1)
        earlier = (F * score[:, None]).sum(axis=0), (F[:, :, None] * carried[:, None]).sum(axis=0)
        return earlier, (later_pull, later_weight)

    p = len(b)
    inputs = (gain, precision, pull, None if matrices.ndim == 2 else matrices)
    later_pull, later_weight = lax.scan(
        back, (jnp.zeros(p), jnp.zeros((p, p))), inputs, reverse=True
    )[1]

    noise = model.noise + (0 if data.error_variance is None else data.error_variance.ravel())
    signal = variance - noise
    # An observed value is corrected by its own noise's share; a missing one, by all of S.
    share = jnp.where(jnp.isnan(y), variance, noise)
    mean = model.mean + prediction + signal * pull + share * later_pull
    left = jnp.where(jnp.isnan(y), signal, signal * noise * precision) - share**2 * later_weight
    return mean, jnp.maximum(left, 0)
