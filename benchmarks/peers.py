"""Other ways to do the same work. They need the `benchmarks` extra."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcarma as jc
from jaxcarma.process.model import unchecked
from jaxcarma.report.diagnostics import ess_and_rhat

try:
    import celerite2
    import emcee
    import tinygp
except ImportError as error:
    raise SystemExit(f'{error.name} is missing. Run: pip install ".[benchmarks]"') from None


def numpy_whittle(y: np.ndarray, delta: float, K: int) -> Callable[[jc.CARMA], float]:
    """The paper's formula as it is written: complex polynomials on the whole grid."""
    omega, power = jc.periodogram(y, delta)

    def log_likelihood(model: jc.CARMA) -> float:
        z = 1j * (omega[:, None] + 2 * np.pi / delta * np.arange(-K, K + 1))
        ratio = np.polyval([*model.beta[::-1], 1.0], z) / np.polyval([1.0, *model.alpha], z)
        f = model.sigma2 / (2 * np.pi) * (np.abs(ratio) ** 2).sum(axis=1)
        return -(np.log(f) + power / f).sum()

    return log_likelihood


def tuned_numpy_whittle(y: np.ndarray, delta: float, K: int) -> Callable[[jc.CARMA], float]:
    """For CARMA(2,1) only: real arithmetic, one shift at a time, so that it stays in the cache."""
    omega, power = jc.periodogram(y, delta)

    def log_likelihood(model: jc.CARMA) -> float:
        (a1, a2), (b1,), total = model.alpha, model.beta, np.zeros(len(omega))
        for j in range(-K, K + 1):
            square = (omega + 2 * np.pi / delta * j) ** 2
            total += (1 + b1**2 * square) / ((a2 - square) ** 2 + a1**2 * square)
        f = model.sigma2 / (2 * np.pi) * total
        return -(np.log(f) + power / f).sum()

    return log_likelihood


def _terms(model: jc.CARMA) -> tuple[np.ndarray, np.ndarray]:
    """Roots z and weights w, with covariance Re sum(w e^(z t)). Nothing is checked, so that no
    peer pays for jaxcarma's own conversions."""
    alpha, beta = np.append(1.0, model.alpha), np.append(model.beta[::-1], 1.0)
    z = np.linalg.eigvals(np.vstack([-model.alpha, np.eye(len(alpha) - 1)[:-1]])).astype(complex)
    slope = (z[:, None] - z + np.eye(len(z))).prod(axis=1)
    weights = (
        model.sigma2 * np.polyval(beta, z) * np.polyval(beta, -z) / (slope * np.polyval(alpha, -z))
    )
    return z[z.imag >= 0], (weights * (1 + (z.imag > 0)))[z.imag >= 0]


def celerite(
    y: np.ndarray, delta: float = 1.0, times: Any = None, yerr: Any = None
) -> Callable[[jc.CARMA], float]:
    times, terms = delta * np.arange(len(y)) if times is None else times, celerite2.terms
    diag = None if yerr is None else yerr**2
    process = celerite2.GaussianProcess(terms.RealTerm(a=1.0, c=1.0))

    def log_likelihood(model: jc.CARMA) -> float:
        parts = [
            terms.ComplexTerm(a=w.real, b=-w.imag, c=-z.real, d=z.imag)
            if z.imag
            else terms.RealTerm(a=w.real, c=-z.real)
            for z, w in zip(*_terms(model), strict=True)
        ]
        process.kernel = terms.TermSum(*parts) if len(parts) > 1 else parts[0]
        process.compute(times, diag=diag, check_sorted=False, quiet=True)
        return process.log_likelihood(y)

    return log_likelihood


def damped_walk(times: np.ndarray, y: np.ndarray, yerr: np.ndarray) -> Callable[..., float]:
    """celerite2's CARMA(1,0), of the logs of the rate and the variance, and the mean."""
    process, diag = celerite2.GaussianProcess(celerite2.terms.RealTerm(a=1.0, c=1.0)), yerr**2

    def log_likelihood(log_rate: float, log_variance: float, mean: float) -> float:
        process.kernel = celerite2.terms.RealTerm(a=np.exp(log_variance), c=np.exp(log_rate))
        process.compute(times, diag=diag, check_sorted=False, quiet=True)
        return process.log_likelihood(y - mean)

    return log_likelihood


def tiny(
    y: np.ndarray, delta: float = 1.0, times: Any = None, yerr: Any = 0.0, gradient: bool = False
) -> Callable[[jc.CARMA], Any]:
    def value(alpha: Any, beta: Any, times: Any, y: Any, diag: Any) -> Any:
        kernel = tinygp.kernels.quasisep.CARMA(alpha, beta)
        process = tinygp.GaussianProcess(kernel, times, diag=diag, assume_sorted=True)
        return process.log_probability(y)

    compiled = jax.jit(jax.value_and_grad(value, (0, 1)) if gradient else value)
    times = delta * np.arange(len(y)) if times is None else times
    data = jnp.asarray(times), jnp.asarray(y), jnp.asarray(yerr**2)
    return lambda m: compiled(m.alpha[::-1], np.sqrt(m.sigma2) * np.append(1, m.beta), *data)


def fft_debiased(y: np.ndarray, delta: float) -> Callable[[jc.CARMA], Any]:
    """Sykulski et al.'s form. The autocovariance comes from the roots, its cheapest source."""

    @jax.jit
    def compiled(roots: Any, weights: Any, power: Any) -> Any:
        lags = jnp.arange(len(y))
        covariance = (weights[:, None] * jnp.exp(roots[:, None] * delta * lags)).real.sum(axis=0)
        sums = 2 * jnp.fft.rfft(covariance * (1 - lags / len(y))).real - covariance[0]
        f = delta / (2 * np.pi) * sums[1 : len(power) + 1]
        return -(jnp.log(f) + power / f).sum()

    power = jnp.asarray(jc.periodogram(y, delta)[1])
    return lambda model: compiled(*_terms(model), power)


class Run(NamedTuple):
    ess: float
    compile_seconds: float
    sampling_seconds: float


def from_logs(x: Any) -> jc.CARMA:
    """A CARMA(2,1) from the logs of alpha_1, alpha_2, beta_1 and sigma2."""
    values = np.exp(x) if isinstance(x, np.ndarray) else jnp.exp(x)
    return unchecked(values[:2], values[2:3], values[3], 0.0, 0.0)


def log_draws(post: jc.Posterior) -> np.ndarray:
    columns = [post.draws["alpha"], post.draws["beta"], post.draws["sigma2"][..., None]]
    return np.log(np.concatenate(columns, axis=-1)).reshape(-1, 4)


def _least_ess(draws: np.ndarray) -> float:
    return min(ess_and_rhat(draws[..., k])[0] for k in range(draws.shape[-1]))


def random_walk(log_likelihood: Callable, known: np.ndarray, steps: int) -> Run:
    """It is given the posterior's mean and covariance for nothing, and needs no warm-up."""
    rng, here = np.random.default_rng(0), known.mean(axis=0)
    scale = 2.38 / np.sqrt(len(here)) * np.linalg.cholesky(np.cov(known.T))
    height, draws, began = float(log_likelihood(from_logs(here))), [], time.perf_counter()
    for _ in range(steps):
        there = here + scale @ rng.standard_normal(len(here))
        if np.log(rng.random()) < (proposed := float(log_likelihood(from_logs(there)))) - height:
            here, height = there, proposed
        draws.append(here)
    seconds = time.perf_counter() - began
    return Run(_least_ess(np.array(draws)[None]), 0.0, seconds)


def ensemble(log_likelihood: Callable, known: np.ndarray, steps: int, walkers: int = 12) -> Run:
    """emcee, started from posterior draws, so that it needs no burn-in."""
    starts = known[np.random.default_rng(0).choice(len(known), walkers, replace=False)]
    sampler = emcee.EnsembleSampler(
        walkers, starts.shape[1], lambda x: log_likelihood(from_logs(x))
    )
    began = time.perf_counter()
    sampler.run_mcmc(starts, steps)
    seconds = time.perf_counter() - began
    return Run(walkers * steps / sampler.get_autocorr_time(tol=0).max(), 0.0, seconds)


def hmcecs(y: np.ndarray, delta: float, K: int, known: np.ndarray, steps: int) -> Run:
    """numpyro's energy-conserving subsampling, with its Taylor proxy, on 1% of the frequencies."""
    import numpyro
    from numpyro import distributions, infer

    omega, power = map(jnp.asarray, jc.periodogram(y, delta))
    centre, axes = known.mean(axis=0), np.linalg.cholesky(np.cov(known.T))

    def model() -> None:
        white = numpyro.sample("white", distributions.Normal(0, 1000).expand([4]).to_event())
        with numpyro.plate("k", len(omega), subsample_size=len(omega) // 100) as k:
            f = from_logs(centre + axes @ white).aliased_spectrum(omega[k], delta, K)
            numpyro.sample("power", distributions.Exponential(1 / f), obs=power[k])

    start = {"white": jnp.zeros(4)}
    inner = infer.NUTS(model, init_strategy=infer.init_to_value(values=start))
    kernel = infer.HMCECS(inner, num_blocks=10, proxy=infer.HMCECS.taylor_proxy(start))
    began = time.perf_counter()
    state = kernel.init(jax.random.key(0), steps // 4, None, (), {})

    @jax.jit
    def run(state: Any) -> Any:
        def step(state: Any, _: None) -> tuple:
            return (state := kernel.sample(state, (), {})), state.z["white"]

        return jax.lax.scan(step, state, length=steps)[1]

    compiled = run.lower(state).compile()
    ready = time.perf_counter()
    draws = np.asarray(compiled(state))[None, steps // 4 :]
    return Run(_least_ess(draws), ready - began, time.perf_counter() - ready)
