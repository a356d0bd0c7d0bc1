"""The state's noise over a gap, as a mixture of normal laws."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.likelihood.filtering.kalman_step import dot
from jaxcarma.likelihood.filtering.moves import changes, times_transposed
from jaxcarma.likelihood.mixture.clocks import Clocks, clocks_of
from jaxcarma.likelihood.mixture.rules import Rule
from jaxcarma.process.full_model import Model
from jaxcarma.process.model import ladder
from jaxcarma.process.state_space import multiply
from jaxcarma.runtime.fusion import Hints


class Lanes(NamedTuple):
    """A model in each lane."""

    rates: Float[Array, "p lane"]
    row: Float[Array, "p lane"]
    noise: Float[Array, " lane"]
    mean: Float[Array, " lane"]
    law: dict[str, Float[Array, " lane"]]
    """The parameters of the driver and of the volatility."""


def lanes_of(models: Model) -> Lanes:
    """From a batch of models with one axis, in NumPy or JAX."""
    rates, row = ladder(process := models.process)
    law = {name: x for name, x in models.others.items() if name != "coefficients"}
    return Lanes(rates.T, row.T, process.noise, process.mean, law)


def apply(matrix: Array, vector: Array) -> Array:
    return dot([matrix[:, k] for k in range(matrix.shape[1])], vector)


def outer(left: Array, right: Array) -> Array:
    return left[:, None] * right[None]


class Cells(NamedTuple):
    """Of g(u), the state's response to a unit jump a time u ago. Cell 0 is the latest."""

    transition: Float[Array, "p p lane"]
    recent: Float[Array, " lane"]
    """The length of the gap's last part, which the cells cover."""
    response: Float[Array, "p cell lane"]
    """The mean of g over each cell."""
    square: Float[Array, "p p cell lane"]
    """The mean of g g'."""
    older: Float[Array, "p p lane"]
    """The covariance of the noise from before the cells, which is taken to be Gaussian."""


def memory(rates: Array) -> Array:
    """Five times the integral over t of |e^(At)|^2. A jump that is older has mostly decayed."""
    a, *links = rates
    if len(links) < 2:
        return 5 * (2 / a + a / (2 * links[0] ** 2) if links else 1 / (2 * a))
    w, v = links
    return 5 * (4.5 / a + 2 * a / w**2 + (w / v - 2 * v / w) ** 2 / (2 * a))


def _rest(rates: Array) -> Array:
    """A^-1 B."""
    a, *links = rates
    if len(links) == 1:
        return jnp.stack([0 * a, -jnp.sqrt(2 * a) / links[0]])
    return -jnp.sqrt(2 / a) * jnp.stack(
        [1 + 0 * a, *([0 * a, links[0] / links[1]] if links else [])]
    )


def cells_of(rates: Array, gaps: Float[Array, "time lane"], count: int, hints: Hints) -> Cells:
    """With a first axis over time."""
    # Values at one time have a tiny gap between them, so that nothing is divided by zero.
    gaps, identity = jnp.maximum(gaps, 1e-30), np.eye(len(rates))[..., None]
    ratio = jnp.minimum(gaps / memory(rates), 1e30)
    recent = hints.store(gaps / jnp.sqrt(jnp.sqrt(jnp.sqrt(1 + ratio**8))))
    both = changes(rates, jnp.concatenate([recent / count, gaps]), True, hints)
    rest = hints.store(_rest(rates))

    def one(recent: Array, change: Array, noise: Array, whole: Array, total: Array) -> Cells:
        responses, squares = [apply(change, rest) * count / recent], [noise * count / recent]
        for _ in range(count - 1):
            responses.append(hints.store(responses[-1] + apply(change, responses[-1])))
            half = hints.store(squares[-1] + multiply(change, squares[-1]))
            squares.append(hints.store(half + times_transposed(half, change)))
        older = total - sum(squares[1:], squares[0]) * recent / count
        return Cells(
            whole + identity, recent, jnp.stack(responses, 1), jnp.stack(squares, 2), older
        )

    halves = [x[part] for part in (slice(len(gaps)), slice(len(gaps), None)) for x in both]
    return hints.store(jax.vmap(one)(recent, *halves))


def pieces_of(lanes: Lanes, gaps: Array, rule: Rule, hints: Hints) -> tuple[Cells, Clocks]:
    """All that the nodes of each gap are made from, with a first axis over time."""
    cells = cells_of(lanes.rates, gaps, rule.cells, hints)
    clocks = jax.vmap(lambda recent: clocks_of(lanes.law, recent, rule, hints))(cells.recent)
    return cells, hints.store(clocks)


class Nodes(NamedTuple):
    """The filter merges the members of a group into one Gaussian."""

    transition: Float[Array, "p p lane"]
    weight: Float[Array, "member group lane"]
    mean: Float[Array, "p member group lane"]
    covariance: Float[Array, "p p member group lane"]
    shift: Float[Array, "member group lane"]
    cross: Float[Array, "p member group lane"]
    variance: Float[Array, "member group lane"]
    """These three are the noise's mean as the value sees it, its covariance with the value, and
    its variance in the value."""


def grouped(x: Float[Array, "*first clock cell lane"], rule: Rule) -> Array:
    """To the axes (member, group, lane)."""
    *first, _, _, lanes = x.shape
    x = jnp.broadcast_to(x, (*first, rule.clocks, rule.cells, lanes))
    if rule.classes > 1:
        x = x.reshape(*first, rule.classes, -1, rule.cells, lanes).swapaxes(-3, -4)
    return x.reshape(*first, -1, rule.gaussians, lanes)


def nodes_of(cells: Cells, clocks: Clocks, row: Array, rule: Rule, hints: Hints) -> Nodes:
    """For one gap."""
    weight, even_mean, even_variance, local_mean, local_variance, _ = (x[:, None] for x in clocks)
    response, square = cells.response[:, None], cells.square[:, :, None]
    even = [dot(jnp.unstack(x, axis=-2), [1 / rule.cells] * rule.cells) for x in (response, square)]
    even = [x[..., None, :] for x in hints.store(even)]
    mean = even_mean * even[0] + local_mean * response
    covariance = cells.older[:, :, None, None] + even_variance * even[1] + local_variance * square
    covariance += local_mean**2 * (square - outer(response, response))
    weight, mean, covariance = hints.store(
        [grouped(x, rule) for x in (weight / rule.cells, mean, covariance)]
    )
    shift, cross = hints.store((dot(mean, row), dot(covariance, row)))
    return Nodes(
        cells.transition, weight, mean, covariance, shift, cross, hints.store(dot(cross, row))
    )
