"""Each driver's increment over a gap, as a few normal laws with weights."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.likelihood.mixture.rules import Rule
from jaxcarma.process.fitted_drivers import family_of
from jaxcarma.runtime.fusion import Hints

FAST_CLOCK = 4.0
"""A NIG driver always jumps. A step counts as a jump if its clock ran this many times too fast."""
_LEAST_WEIGHT = 1e-100

Each = Float[Array, "clock *lane"]


class Clocks(NamedTuple):
    """Given the clock, the increment is the sum of two normal parts: one is spread evenly over the
    gap, and the other falls in one cell."""

    weight: Each
    even_mean: Each
    even_variance: Each
    local_mean: Each
    local_variance: Each
    jump: Each
    """The share of this value's weight that counts as a jump."""


def _total(x: Array) -> Array:
    return sum(x[1:], x[0])


def _along_clocks(values: np.ndarray, like: Array) -> np.ndarray:
    return values.reshape(-1, *[1] * like.ndim)


def _acosh1p(x: Array) -> Array:
    return jnp.log1p(x + jnp.sqrt(x * (x + 2)))


def _concentration(z: Array) -> Array:
    """1 - z (1 - Phi(z)) / phi(z), to one part in 10,000: the expected sum of the squared shares of
    the jumps that make up an inverse Gaussian increment."""
    above = 1 + z * (0.4741 + z * 0.10111)
    return above / (1 + z * (1.7266 + z * (1.27176 + z * (0.47524 + z * 0.10111))))


def _nig(shape: Array, asymmetry: Array, gap: Array, rule: Rule, hints: Hints) -> Clocks:
    """The trapezoidal rule in the log of the clock. More values also reach further out."""
    kappa = jnp.clip(shape * gap, 1e-9, 1e8)
    low, high = -_acosh1p((5 + rule.clocks / 4) / kappa), _acosh1p((2 * rule.clocks - 12) / kappa)
    kappa, low, spacing = hints.store((kappa, low, (high - low) / (rule.clocks - 1)))
    x = low + spacing * _along_clocks(np.arange(rule.clocks), kappa)
    root = hints.store(jnp.exp(x / 2))
    weight = hints.store(jnp.exp(-kappa * (root - 1 / root) ** 2 / 2) / root)
    total, first = hints.store((_total(weight), _total(weight * root**2)))
    clock = gap * root**2 * total / first
    local = hints.store(clock * jnp.sqrt(_concentration(jnp.sqrt(kappa) / root)))
    # From the clipped shape, so that the variance stays right.
    drift, variance = asymmetry * jnp.sqrt(kappa / gap), 1 - asymmetry**2
    return Clocks(
        weight / total,
        drift * (clock - local - gap),
        variance * (clock - local),
        drift * local,
        variance * local,
        jnp.clip((x - math.log(FAST_CLOCK)) / spacing + 0.5, 0, 1),
    )


def _poisson(mean: Array, exact: int) -> tuple[list[Array], list[Array]]:
    """The counts below ``exact``, and a two-point Gauss rule for the rest; and their weights."""

    def head(mean: Array) -> tuple[list[Array], Array, Array]:
        """P(N = k) for k < exact; P(N >= exact); and P(N = exact) over that."""
        chances = [jnp.exp(-mean)]
        for k in range(1, exact + 1):
            chances.append(chances[-1] * mean / k)
        small, series = mean < 2, jnp.ones_like(mean)
        for k in range(exact + 20, exact, -1):
            series = 1 + series * jnp.minimum(mean, 2) / k
        rest = jnp.where(small, chances[-1] * series, 1 - sum(chances[:-1]))
        ratio = jnp.where(small, 1 / series, chances[-1] / jnp.where(small, 1, rest))
        return chances[:-1], rest, ratio

    chances, rest, _ = head(mean)
    # The rest's cumulants cancel at a tiny mean, where it has next to no weight.
    mean = jnp.maximum(mean, 1e-4)
    excess = exact * head(mean)[2]
    slack = exact - mean - excess
    variance = mean + excess * slack
    skew = (mean + excess * (slack**2 - variance)) / variance
    width = jnp.sqrt(skew**2 + 4 * variance)
    counts = [k + 0 * mean for k in range(exact)]
    counts += [mean + excess + (skew + sign * width) / 2 for sign in (-1, 1)]
    return counts, chances + [rest * (1 + sign * skew / width) / 2 for sign in (1, -1)]


def _jumps(
    rate: Array, share: Array, asymmetry: Array, gap: Array, rule: Rule, hints: Hints
) -> Clocks:
    members = rule.clocks // rule.classes
    counts, weights = _poisson(rate * gap, rule.clocks - 2 if rule.classes == 1 else members)
    if rule.classes > 1:
        # The classes are no jump, one, and more. All must be of one size, so the first two repeat.
        counts = [counts[0]] * members + [counts[1]] * members + counts[2:]
        weights = [weights[0] / members] * members + [weights[1] / members] * members + weights[2:]
    count, weight = hints.store((jnp.stack(counts), jnp.stack(weights)))
    local = jnp.where(count > 0, jnp.sqrt(jnp.maximum(count, 1)), 0)
    mean, variance = asymmetry * jnp.sqrt(share / rate), (1 - asymmetry**2) * share / rate
    return Clocks(
        weight,
        mean * (count - local - rate * gap),
        (1 - share) * gap + variance * (count - local),
        mean * local,
        variance * local,
        jnp.minimum(count, 1),
    )


def clocks_of(law: Mapping[str, Array], gap: Array, rule: Rule, hints: Hints) -> Clocks:
    """``law`` holds the driver's parameters, by the names that a fit gives them."""
    family = family_of(law)
    if family == "brownian":
        zero = jnp.zeros((1, *gap.shape))
        return Clocks(zero + 1, zero, gap[None], zero, zero, zero)
    asymmetry = law["driver_asymmetry"]
    if family == "nig":
        found = _nig(law["driver_shape"], asymmetry, gap, rule, hints)
    else:
        found = _jumps(law["driver_rate"], law["driver_share"], asymmetry, gap, rule, hints)
    return found._replace(weight=found.weight + _LEAST_WEIGHT)
