"""The pointwise log-likelihood that leave-one-out cross-validation needs."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from jaxcarma.checks import whole_number
from jaxcarma.likelihood.filtering import conditioning
from jaxcarma.process.full_model import Model
from jaxcarma.report.given import given
from jaxcarma.report.result import Result

DRAWS, MAX_NUMBERS = 1000, 200_000_000


def with_fewer_draws(post: Result, count: int) -> Result:
    """Evenly spaced in each chain, and about ``count`` in all."""
    chains, draws = post.draws["sigma2"].shape
    rows = np.linspace(0, draws - 1, min(max(count // chains, 1), draws)).astype(int)
    groups = {
        name: {key: x[:, rows] for key, x in getattr(post, name).items()}
        for name in ("draws", "uncalibrated_draws", "stats")
    }
    return dataclasses.replace(post, **groups)  # type: ignore[arg-type]


def log_likelihoods(post: Result) -> Float[np.ndarray, "chain draw value"]:
    """Of each observed value, given the draw and all the other values, earlier and later."""
    chains, draws = post.draws["sigma2"].shape
    whole_number(
        "log_likelihood x the number of values", chains * draws * post.series.n, 1, MAX_NUMBERS
    )
    flat = {name: x.reshape(chains * draws, *x.shape[2:]) for name, x in post.draws.items()}
    both = given(post, post.series, Model.from_named(flat))
    logs = conditioning.left_out(both, np.flatnonzero(~np.isnan(post.series.values)))
    return logs.reshape(chains, draws, -1) - math.log(both.observations.units.scale)
