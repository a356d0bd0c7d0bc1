"""The pointwise log-likelihood that leave-one-out cross-validation needs."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcarma.checks import whole_number
from jaxcarma.errors import InputError
from jaxcarma.likelihood.filtering import conditioning
from jaxcarma.process.full_model import Model
from jaxcarma.report.given import given
from jaxcarma.report.result import Result

DRAWS, MAX_NUMBERS = 1000, 200_000_000


def with_fewer_draws(post: Any, count: int) -> Any:
    """Evenly spaced in each chain, and about ``count`` in all."""
    chains, draws = post.draws["sigma2"].shape[:2]
    rows = np.linspace(0, draws - 1, min(max(count // chains, 1), draws)).astype(int)
    groups = {
        name: {key: x[:, rows] for key, x in getattr(post, name).items()}
        for name in ("draws", "uncalibrated_draws", "stats")
    }
    return dataclasses.replace(post, **groups)


def every_draw(post: Result) -> dict[str, np.ndarray]:
    """On one axis, if a number for each of them and each value is not too much."""
    count = math.prod(post.draws["sigma2"].shape[:2])
    whole_number("log_likelihood x the number of values", count * post.series.n, 1, MAX_NUMBERS)
    return {name: x.reshape(count, *x.shape[2:]) for name, x in post.draws.items()}


def log_likelihoods(post: Result) -> Float[np.ndarray, "chain draw value"]:
    """Of each observed value, given the draw and all the other values, earlier and later."""
    if post._has_law:
        raise InputError(
            "Leave-one-out densities need a Brownian driver and a constant volatility. Compare "
            "such fits by select_order's BIC, or by score on values that were held out."
        )
    both = given(post, post.series, Model.from_named(every_draw(post)))
    logs = conditioning.left_out(both, np.flatnonzero(~np.isnan(post.series.values)))
    logs -= math.log(both.observations.units.scale)
    return logs.reshape(*post.draws["sigma2"].shape, -1)
