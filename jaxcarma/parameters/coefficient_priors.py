"""A user's normal prior for parameters that are integrated out."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcarma.errors import InputError
from jaxcarma.process.polynomials import namespace
from jaxcarma.runtime.arrays import AnyArray

INTEGRATED = ("mean", "coefficients")
"""In a fit with regressors, a trend or seasons."""


class Normal(NamedTuple):
    mean: Float[AnyArray, " coefficient"]
    axes: Float[AnyArray, "coefficient coefficient"]
    """The covariance is axes axes'."""


def without(prior: Any, names: Collection[str]) -> Any:
    return (
        {k: x for k, x in prior.items() if k not in names} if isinstance(prior, Mapping) else prior
    )


def normal(name: str, stated: Any, count: int) -> Normal:
    """From one numpyro distribution, or from a list with one for each coefficient."""
    from numpyro import distributions

    if isinstance(stated, list | tuple):
        if len(stated) != count:
            raise InputError(
                f"The prior lists {len(stated)} distributions for {name}, which needs {count}."
            )
        means, axes = zip(*(normal(name, one, 1) for one in stated), strict=True)
        xp = namespace(*means, *axes)
        return Normal(xp.concatenate(means), xp.diag(xp.concatenate(axes)[:, 0]))
    shape = stated.shape() if isinstance(stated, distributions.Distribution) else ()
    while isinstance(stated, distributions.Independent | distributions.ExpandedDistribution):
        stated = stated.base_dist
    joint = isinstance(stated, distributions.MultivariateNormal)
    if not (joint or isinstance(stated, distributions.Normal)):
        raise InputError(
            f"The prior for {name} must be numpyro's Normal or MultivariateNormal, because the "
            "mean and the coefficients of a regression are integrated out."
        )
    if shape not in ((), (count,)):
        raise InputError(f"The prior for {name} has shape {shape}, but needs ({count},).")
    spread = stated.scale_tril if joint else stated.scale
    xp = namespace(stated.loc, spread)
    mean, spread = (xp.asarray(x, dtype=float) for x in (stated.loc, spread))
    axes = spread if joint else spread * np.eye(count)
    if xp is np and not (np.isfinite(mean + axes).all() and (np.diag(axes) > 0).all()):
        raise InputError(f"The prior for {name} needs a finite mean and a positive, finite scale.")
    return Normal(mean + np.zeros(count), axes)
