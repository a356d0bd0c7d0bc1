"""From a series and its terms to observations with a first estimate of the regression taken out."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcarma.data import Series
from jaxcarma.data.remarks import listed, quoted
from jaxcarma.data.terms import Terms
from jaxcarma.errors import InputError
from jaxcarma.likelihood.observations import Observations, informative, standardise
from jaxcarma.likelihood.regression import Basis, Regression
from jaxcarma.parameters import coefficient_priors
from jaxcarma.parameters.blocks import MEAN_SD
from jaxcarma.report.result import observations_of

_COLLINEAR = 1e-7
"""The share of a column's sd that the earlier ones must leave unexplained."""
_SPARE_VALUES = 7
NO_COEFFICIENTS = "The prior names 'coefficients', but there are no regressors, trend or seasons."


def _refuse(terms: Terms, column: int, partners: list[str]) -> InputError:
    name = terms.names[column]
    fault = f"a combination of {listed(partners, 6)}" if partners else "constant, as the mean is"
    for season, names in zip(terms.seasons, terms.parts[2:], strict=True):
        if name in names and not set(partners) & set(terms.regressors):
            return InputError(
                f"The sampling cannot resolve the season {season.label}: at these times its column "
                f"{quoted(name)} is {fault}. Give it fewer harmonics, or leave it out."
            )
    return InputError(
        f"The column {quoted(name)} is {fault}. Leave {'one' if partners else 'it'} out."
    )


def _orthonormalising(columns: Float[np.ndarray, "time column"], terms: Terms) -> np.ndarray:
    """The matrix that takes the constant and these columns to a `Basis`."""
    n, count = columns.shape
    centre = columns.mean(axis=0)
    centred = columns - centre
    size = np.abs(centred).max(axis=0)
    rounding = np.maximum(
        1e-13 * np.abs(centre), 1e-7 * (np.arange(count) >= len(terms.regressors) + terms.degree)
    )
    if (constant := size <= rounding).any():
        raise _refuse(terms, int(constant.argmax()), [])
    triangle = np.asarray(np.linalg.qr(centred / size, mode="r")) / math.sqrt(n)
    sds = np.linalg.norm(triangle, axis=0)
    if (dependent := np.abs(np.diag(triangle)) < _COLLINEAR * sds).any():
        k = int(dependent.argmax())
        weights = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k])) * sds[:k]
        raise _refuse(terms, k, [terms.names[j] for j in np.flatnonzero(weights > 1e-4 * sds[k])])
    inverse = np.linalg.inv(triangle) / size[:, None]
    return np.block([[np.ones((1, 1)), -centre @ inverse], [np.zeros((count, 1)), inverse]])


def with_given(fitted: Regression, prior: Any, groups: list[tuple[str, np.ndarray]]) -> Regression:
    """A user's prior takes the place of the default's rows. A group is the name of a prior, and
    the coefficients that it is for."""
    rows, values = fitted.prior_rows.copy(), fitted.prior_values.copy()
    for name, own in groups:
        if isinstance(prior, Mapping) and name in prior:
            mean, axes = coefficient_priors.normal(name, prior[name], len(own))
            rows[own] = np.linalg.solve(axes, fitted.basis.to_user[own])
            values[own] = np.linalg.solve(axes, mean - fitted.removed[own])
    return dataclasses.replace(fitted, prior_rows=rows, prior_values=values)


def observations_with(series: Series, terms: Terms, prior: Any = None) -> Observations:
    """The first estimate is that of least squares, and the scale is its residuals' sd."""
    if not (count := len(terms.names)):
        if isinstance(prior, Mapping) and "coefficients" in prior:
            raise InputError(NO_COEFFICIENTS)
        return observations_of(series)
    used = informative(series.values, series.yerr)
    if (n := int(used.sum())) < count + _SPARE_VALUES:
        raise InputError(
            f"The series is too short for {count} coefficients: it has {n} values, and needs at "
            f"least {count + _SPARE_VALUES}."
        )
    raw = terms.own_columns(series)
    transform = _orthonormalising(raw if used.all() else raw[used], terms)
    columns = transform[1:].T @ raw.T + transform[0][:, None]
    columns[:, np.isnan(series.values)] = 0
    centre, sd = series.values[used].mean(), series.values[used].std()
    estimate = columns @ np.where(used, series.values - centre, 0) / n
    left = series.values - centre - estimate @ columns
    if left[used].std() < 1e-10 * sd:
        raise InputError(
            f"The series is explained exactly by {terms.describe()}, so no process is left to fit."
        )
    plain = standardise(left, series.delta, series.times, series.yerr)
    scale, width = plain.units.scale, MEAN_SD * sd
    estimate[0] += plain.units.centre
    removed = transform @ estimate + centre * np.eye(count + 1)[0]
    default = np.eye(count + 1) * scale / width, -estimate / width
    fitted = Regression(Basis(columns, scale * transform), removed, *default)
    groups = [("mean", np.arange(1)), ("coefficients", np.arange(1, count + 1))]
    return dataclasses.replace(plain, regression=with_given(fitted, prior, groups))
