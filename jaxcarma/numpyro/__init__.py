"""CARMA processes inside numpyro models. ``import jaxcarma`` does not import this module."""

from __future__ import annotations

import dataclasses
from typing import Any

from jaxcarma.checks import check_order, whole_number
from jaxcarma.data import as_series
from jaxcarma.errors import InputError
from jaxcarma.fitting.plan import extent_of
from jaxcarma.likelihood.observations import standardise
from jaxcarma.numpyro.band_distribution import MultibandDistribution
from jaxcarma.numpyro.parameter_distributions import DefaultPrior, stable_polynomial
from jaxcarma.numpyro.series_distribution import CARMADistribution
from jaxcarma.parameters.carma import carma_space
from jaxcarma.process.model import is_traced

__all__ = ["CARMADistribution", "MultibandDistribution", "default_prior", "stable_polynomial"]


def default_prior(
    y: Any,
    delta: float | None = None,
    *,
    order: tuple[int, int],
    times: Any = None,
    noise: bool = False,
    mean: bool = True,
) -> DefaultPrior:
    """The prior that `fit` gives this series, as a numpyro distribution.

    It is over one vector of unconstrained coordinates, which its ``to_model`` turns into a `CARMA`
    and its ``from_model`` gets from one. The series sets only the prior's units: its mean, its
    standard deviation, and the range of time scales that it can show.

    With ``noise=False`` the model's noise is zero. With ``mean=False`` so is its mean, which suits
    a regression that has an intercept of its own.
    """
    if y is None or is_traced(y, delta, times):
        raise InputError(
            "default_prior takes its units from a concrete series. Build it once, outside the "
            "numpyro model, and use it inside."
        )
    try:
        p, q = order
    except (TypeError, ValueError):
        raise InputError(f"order must be a pair (p, q), but it is {order!r}.") from None
    p, q = whole_number("p", p, 1), whole_number("q", q, 0)
    check_order(p, q)
    series = as_series(y, delta, times=times)
    observations = standardise(series.values, series.delta, series.times)
    space = carma_space(extent_of(observations), (p, q), ["noise"] * bool(noise))
    if mean:
        return DefaultPrior(space)
    about_zero = dataclasses.replace(space.units, centre=0.0)
    return DefaultPrior(dataclasses.replace(space.without(["mean"]), units=about_zero))
