"""A CARMA series as a numpyro distribution."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, MultivariateNormal, constraints

from jaxcarma.checks import whole_number
from jaxcarma.errors import InputError, warn_of
from jaxcarma.fitting.methods import METHODS
from jaxcarma.likelihood.batches import common_shape, real_array
from jaxcarma.likelihood.inputs import require_order, warn_of_rounding
from jaxcarma.likelihood.mixture import rules
from jaxcarma.likelihood.mixture.density import law_of
from jaxcarma.numpyro import driven, regression, traced
from jaxcarma.numpyro.traced import Design, is_irregular
from jaxcarma.parameters.coefficient_priors import normal
from jaxcarma.process.full_model import Model
from jaxcarma.process.model import CARMA, is_traced
from jaxcarma.process.polynomials import namespace
from jaxcarma.report.findings import finding
from jaxcarma.runtime import backend

_ONLY_KALMAN = 'Use likelihood="kalman", which handles them exactly.'
_SHORTEST_TIME_AXIS = 10
"""A shorter batch is as long as the series by chance too often for a warning."""


class CARMADistribution(Distribution):
    """``n`` values of a stationary CARMA process, with the model's mean and noise.

    Args:
        model: A `CARMA`, or a batch of them.
        delta: The sampling interval. Give it with ``n``, or give ``times``.
        n: The length of a series.
        times: Increasing times, along the last axis. With ``yerr`` they may repeat.
        yerr: Standard deviations of known measurement errors: one, or one for each value.
        trend: Added to the model's mean: one number, or one for each value. In a regression it is
            the linear predictor.
        regressors: Columns whose coefficients are integrated out, (time, column). `coefficients`
            gives their law afterwards.
        degree: That of a polynomial in time, whose powers are further columns.
        seasons: A dict from a period to its number of harmonics, which are further columns.
        coefficient_prior: A numpyro Normal or MultivariateNormal. By default each column's effect
            has an sd of 100 times the series', so that `sample` and `variance` need one given.
        likelihood: "kalman" or "exact" for the Gaussian density; "whittle" or "debiased" for an
            approximation to it on the same scale. Only "kalman" takes ``times``, ``yerr`` and
            missing values (NaN). The choice has no effect on `sample`.
        driver: A `drivers.NormalInverseGaussian` or `drivers.BrownianWithJumps`, whose parameters
            may be traced. The density is then `likelihood.gaussian_sum`'s, and a regression goes
            into ``trend``. By default the driver is Brownian.
        volatility: (share, memory) of a moving scale of the driver. `sample` cannot take it.
        refinement: That of `likelihood.gaussian_sum`.

    The leading axes of all arguments broadcast to the batch shape. Concrete arguments are checked.
    Traced ones cannot be, so `log_prob` is minus infinity for an impossible model, and NaN for
    data that it cannot use.
    """

    support = constraints.real_vector
    pytree_data_fields = ("model", "_design", "_prior", "_law")
    pytree_aux_fields = ("likelihood", "_refinement")

    def __init__(
        self,
        model: CARMA,
        delta: Any = None,
        n: int | None = None,
        *,
        times: Any = None,
        yerr: Any = None,
        trend: Any = None,
        regressors: Any = None,
        degree: int | None = None,
        seasons: Any = None,
        coefficient_prior: Any = None,
        likelihood: str = "kalman",
        driver: Any = None,
        volatility: Any = None,
        refinement: int = 0,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(model, CARMA):
            raise InputError(f"model must be a jaxcarma.CARMA, not {type(model).__name__}.")
        if (delta is None) == (times is None):
            raise InputError("Give either delta and n, or times; not both or neither.")
        if n is None and np.ndim(delta):
            raise InputError("delta is an array, and n is not given. For times, write times=.")
        gaps = None if times is None else _gaps(times, ties=yerr is not None)
        n = whole_number("n", gaps.shape[-1] if n is None and gaps is not None else n, 1)
        if gaps is not None and gaps.shape[-1] != n:
            raise InputError(f"times has {gaps.shape[-1]} values, but n is {n}.")
        _check_likelihood(likelihood, n, times is not None or yerr is not None)
        design = Design(
            None if delta is None else _interval(delta),
            gaps,
            None if yerr is None else _errors(yerr, n),
            None if trend is None else _along_series("trend", trend, n),
            regression.columns_of(delta, n, times, regressors, degree, seasons),
        )
        self._prior = None
        if coefficient_prior is not None:
            if design.columns is None:
                raise InputError("coefficient_prior needs regressors, a degree or seasons.")
            self._prior = normal("the coefficients", coefficient_prior, design.columns.shape[-1])
        self.model, self._design, self.likelihood = model, design, likelihood
        shapes = {
            {"gaps": "times", "columns": "regressors"}.get(name, name): x.shape[: x.ndim - own]
            for name, x, own in zip(design._fields, design, design.own_axes(), strict=True)
            if x is not None
        }
        self._law, self._refinement = (
            law_of(driver, volatility),
            whole_number("refinement", refinement, 0),
        )
        if self._law:
            _check_law(Model(model, self._law), design, likelihood)
        shapes |= {name: x.shape for name, x in self._law.items()}
        batch = common_shape(model=model.alpha.shape[:-1], **shapes)
        super().__init__(batch, (n,), validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws from the stationary distribution. With a Brownian driver they are exact, and
        differentiable in the parameters; any other is simulated on a grid within each gap."""
        *batch, n = self.shape(tuple(sample_shape))
        if "volatility_share" in self._law:
            raise InputError("A series with a moving volatility has a density, but no sampler.")
        if self._law:
            keys = jax.random.bits(key, (*batch, 2), jnp.uint32)
            return driven.sample(
                Model(self.model, self._law), self._design, keys, n, backend.tuning()
            )
        normals = jax.random.normal(key, (*batch, self.model.order[0] + 1, n))
        y = traced.sample(self.model, self._design, normals, backend.tuning().parallel)
        if self._design.columns is None:
            return y
        centre, axes = self._effects()
        white = jax.random.normal(jax.random.fold_in(key, 1), (*batch, 1, axes.shape[-1]))
        return y + centre + (axes * white).sum(axis=-1)

    def _effects(self) -> tuple[Any, Any]:
        """The regression's prior mean, and the axes of its prior covariance."""
        if self._design.columns is None:
            return 0.0, np.zeros(1)
        if self._prior is None:
            raise InputError(
                "The default prior of the coefficients needs a series: give coefficient_prior."
            )
        return self._design.columns @ self._prior.mean, self._design.columns @ self._prior.axes

    def coefficients(self, value: Any) -> MultivariateNormal:
        """Their exact law given the series: regressors, then the powers of time, then seasons."""
        if self._design.columns is None:
            raise InputError("There are no coefficients without regressors, a degree or seasons.")
        found = traced.coefficients(
            self.model,
            self._design,
            self._prior,
            self._checked(value),
            self.likelihood,
            backend.tuning(),
        )
        return MultivariateNormal(found[..., 0, :], found[..., 1:, :])

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The log-density of the values that are not NaN. It needs float64."""
        value = self._checked(value)
        if self._law:
            model, holes = Model(self.model, self._law), is_traced(value) or np.isnan(value).any()
            options = bool(holes), self._refinement, backend.tuning()
            return driven.log_prob(model, self._design, value, *options)
        return traced.log_prob(
            self.model, self._design, self._prior, value, self.likelihood, backend.tuning()
        )

    def expand(self, batch_shape: Any) -> Distribution:
        """A plate calls this."""
        self._warn_if_along_time(tuple(batch_shape), self.batch_shape)
        return super().expand(batch_shape)

    def _warn_if_along_time(self, batch: tuple[int, ...], other: tuple[int, ...]) -> None:
        """If ``batch`` ends in an axis as long as the series, and ``other`` does not."""
        (n,) = self.event_shape
        if n >= _SHORTEST_TIME_AXIS and batch[-1:] == (n,) != other[-1:]:
            warn_of([finding("batch_along_time", n=n)], stacklevel=5)

    def _checked(self, value: Any) -> Any:
        backend.require_float64()
        value = real_array("The series", value)
        if value.shape[-1:] != self.event_shape:
            raise InputError(
                f"The series has shape {value.shape}, but its last axis must hold "
                f"n = {self.event_shape[0]} values."
            )
        common_shape(distribution=self.batch_shape, series=value.shape[:-1])
        self._warn_if_along_time(self.batch_shape, value.shape[:-1])
        if not is_traced(value):
            self._check_holes(np.isnan(value))
        return value

    def _check_holes(self, missing: np.ndarray) -> None:
        if missing.any() and not is_irregular(self.likelihood):
            raise InputError(
                f"The series has missing values, which the {self.likelihood} likelihood cannot "
                f"take. {_ONLY_KALMAN}"
            )
        for name in ("yerr", "trend"):
            x = getattr(self._design, name)
            if x is not None and not is_traced(x) and (np.isnan(x) & ~missing).any():
                raise InputError(f"{name} is NaN where the series has a value.")
        columns = self._design.columns
        if columns is not None and not is_traced(columns):
            wrong = np.argwhere(~np.isfinite(columns) & ~missing[..., None])
            if len(wrong):
                raise InputError(
                    f"Column {wrong[0, -1]} of regressors is NaN where the series has a value."
                )

    @property
    def mean(self) -> Array:
        trend = 0.0 if self._design.trend is None else self._design.trend
        trend = trend + (0.0 if self._prior is None else self._effects()[0])
        return jnp.broadcast_to(self.model.mean[..., None] + trend, self.shape())

    @property
    def variance(self) -> Array:
        errors = 0.0 if self._design.yerr is None else self._design.yerr**2
        total = (
            (self.model.variance + self.model.noise)[..., None]
            + errors
            + (self._effects()[1] ** 2).sum(axis=-1)
        )
        return jnp.broadcast_to(total, self.shape())


def _check_likelihood(name: Any, n: int, irregular: bool) -> None:
    known = [key for key, method in METHODS.items() if method.density]
    if not isinstance(name, str) or name not in known:
        raise InputError(f"likelihood must be one of {', '.join(known)}, but it is {name!r}.")
    if is_irregular(name):
        return
    if irregular:
        raise InputError(f"The {name} likelihood takes neither times nor yerr. {_ONLY_KALMAN}")
    whole_number(f"For the {name} likelihood, n", n, 3)


def _check_law(model: Model, design: Design, likelihood: str) -> None:
    rules.rule_for(model, 0)
    if likelihood != "kalman":
        raise InputError(f"The {likelihood} likelihood takes neither a driver nor a volatility.")
    if design.columns is not None:
        raise InputError(
            "With a driver or a volatility the coefficients cannot be integrated out. Sample them "
            "in your model, and give the linear predictor as trend."
        )


def _interval(delta: Any) -> Any:
    delta = real_array("delta", delta)
    if not is_traced(delta) and not (delta > 0).all():
        raise InputError(f"delta must be positive, but it is {delta.min():g}.")
    return delta


def _along_series(name: str, values: Any, n: int) -> Any:
    array = real_array(name, values)
    if array.shape[-1:] not in ((), (1,), (n,)):
        raise InputError(
            f"{name} has shape {array.shape}, but its last axis must hold n = {n} values, or one."
        )
    return namespace(array).broadcast_to(array, (*array.shape[:-1], n))


def _errors(yerr: Any, n: int) -> Any:
    yerr = _along_series("yerr", yerr, n)
    if not is_traced(yerr) and (yerr < 0).any():
        raise InputError(f"yerr must be zero or more, but it is {np.nanmin(yerr):g}.")
    return yerr


def _gaps(times: Any, ties: bool) -> Any:
    """The time before each value. The first has none, and repeats the second's."""
    warn_of_rounding(times)
    times = real_array("times", times)
    if times.ndim == 0:
        raise InputError("times must hold a time for each value, but it is one number.")
    xp = namespace(times)
    gaps = xp.diff(times)
    if not is_traced(gaps):
        require_order(gaps, ties)
    return xp.concatenate([gaps[..., :1] if gaps.size else xp.ones_like(times), gaps], axis=-1)
