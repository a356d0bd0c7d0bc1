"""Unconstrained coordinates in which every point is a stationary, invertible CARMA model.

A position holds, in order and in standard units:

- the logs of alpha's p ladder rates, and of the q ladder times of beta reversed;
- the level, log(sigma2 beta(1)^2 / alpha(1)^2). That is a weighted average of log f over the
  sampled band, which the data fix whatever the roots are, so the posterior is nearly Gaussian;
- the log of the noise variance, if it is fitted;
- the mean in units of its own rough standard error, if it is fitted. In its own units it would
  form a funnel with the slowest root.

Each function takes NumPy or JAX arrays, with any leading axes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxcarma.process import polynomials, state_space
from jaxcarma.process.model import CARMA, unchecked
from jaxcarma.process.polynomials import namespace
from jaxcarma.runtime.pytree import pytree, static


def log_routh(log_rates: Any) -> Any:
    return log_rates * np.minimum(np.arange(1.0, log_rates.shape[-1] + 1), 2)


def polynomial(log_rates: Any) -> Any:
    return polynomials.from_routh(namespace(log_rates).exp(log_routh(log_rates)))


def log_rates(coefficients: Any) -> Any:
    return namespace(coefficients).log(state_space.couplings(coefficients))


def _gain(alpha: Any, beta: Any) -> Any:
    return ((1 + alpha.sum(axis=-1)) / (1 + beta.sum(axis=-1))) ** 2


@pytree
class Coordinates:
    p: int = static()
    q: int = static()
    noise: bool = static()
    mean: bool = static()
    n: Any
    span: Any

    @property
    def level(self) -> int:
        """The level's index, which is also the number of coordinates that set the roots."""
        return self.p + self.q

    @property
    def size(self) -> int:
        return self.level + 1 + self.noise + self.mean

    def model(self, position: Any) -> CARMA:
        xp, zero = namespace(position), 0 * position[..., self.level]
        alpha = polynomial(position[..., : self.p])
        beta = polynomial(position[..., self.p : self.level])
        sigma2 = xp.exp(position[..., self.level]) * _gain(alpha, beta)
        noise = xp.exp(position[..., self.level + 1]) if self.noise else zero
        model = unchecked(alpha, beta, sigma2, noise, zero)
        if not self.mean:
            return model
        return unchecked(alpha, beta, sigma2, noise, position[..., -1] * self.mean_scale(model))

    def mean_scale(self, model: CARMA) -> Any:
        averaged = self.span * model.alpha[..., -1] ** 2 / model.sigma2
        return (1 / (1 / model.variance + averaged) + 1 / self.n) ** 0.5

    def position(self, model: CARMA) -> np.ndarray:
        """NaN where the model is not stationary and invertible."""
        with np.errstate(all="ignore"):
            rest = [np.log(model.sigma2 / _gain(model.alpha, model.beta))]
            rest += [np.log(model.noise)] if self.noise else []
            rest += [model.mean / self.mean_scale(model)] if self.mean else []
            parts = [log_rates(model.alpha), log_rates(model.beta), np.stack(rest, axis=-1)]
        return np.concatenate(parts, axis=-1)
