"""The process at any time given the whole series, by de Jong's backward recursion.

It inverts no state covariance, which on a smooth series is singular to working precision.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcarma.likelihood.kalman_filter import Kalman
from jaxcarma.likelihood.kalman_step import compress
from jaxcarma.process.model import CARMA, ladder, on_device


def _written_out(N: Any, F: Array, b: Array, k: Array, weight: Array) -> tuple[Any, Array]:
    """The information one step earlier, F'(weight b b' + L'N L) F with L = I - k b'; and k'N k.

    At a missing value the weight is zero and L = I.
    """
    along, seen = (N * k).sum(axis=1), weight > 0
    later_weight = (k * along).sum()
    half = b[:, None] * (b * (weight + seen * later_weight) / 2 - seen * along)
    carried = ((N + half + half.T)[:, :, None] * F).sum(axis=1)
    return (F[:, :, None] * carried[:, None]).sum(axis=0), later_weight


def _factored(N: Any, F: Array, b: Array, k: Array, weight: Array) -> tuple[Any, Array]:
    """The same, with N as columns and weights. It is slower, but above order two a smooth series
    needs it: written out, N loses its small directions, and the variance in a long hole is wrong.
    """
    columns, weights = N
    along = (columns * k).sum(axis=1)
    columns = jnp.concatenate([columns - ((weight > 0) * along)[:, None] * b, b[None]])
    earlier = compress((columns[:, :, None] * F).sum(axis=1), jnp.append(weights, weight))
    return earlier, (weights * along**2).sum()


def smooth(data: Kalman, model: CARMA) -> tuple[Array, Array]:
    """The mean and variance of the process, without noise, at each of the series' times.

    To ask about another time, put a NaN there. The results are padded as the data is.
    """
    model = on_device(model)
    (prediction, variance, gain), matrices = data.history(model)
    b, y = ladder(model)[1], data.values.ravel() - model.mean
    precision = jnp.where(jnp.isnan(y), 0, 1 / variance)
    pull = (jnp.nan_to_num(y) - prediction) * precision

    p = len(b)
    zero = jnp.zeros((p, p))
    inform, nothing = (_written_out, zero) if p <= 2 else (_factored, (zero, zero[0]))

    # score and information: what later values say about the state just after this one.
    def back(carry: tuple, entry: tuple) -> tuple[tuple, tuple[Array, Array]]:
        (score, information), (k, weight, push, F) = carry, entry
        F = matrices if F is None else F
        later_pull = (k * score).sum()
        score = score + b * (push - (weight > 0) * later_pull)
        information, later_weight = inform(information, F, b, k, weight)
        return ((F * score[:, None]).sum(axis=0), information), (later_pull, later_weight)

    inputs = (gain, precision, pull, None if matrices.ndim == 2 else matrices)
    later_pull, later_weight = lax.scan(back, (jnp.zeros(p), nothing), inputs, reverse=True)[1]

    noise = model.noise + (0 if data.error_variance is None else data.error_variance.ravel())
    signal = variance - noise
    # An observed value is corrected by its own noise's share; a missing one, by all of S.
    share = jnp.where(jnp.isnan(y), variance, noise)
    mean = model.mean + prediction + signal * pull + share * later_pull
    left = jnp.where(jnp.isnan(y), signal, signal * noise * precision) - share**2 * later_weight
    return mean, jnp.maximum(left, 0)
