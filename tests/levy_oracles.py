"""Likelihoods under a Lévy driver that share no code or approximation with the package."""

import numpy as np
from scipy import linalg, special, stats

from jaxcarma.drivers import NormalInverseGaussian


def exponent(driver, k):
    """log E exp(i k L(1))."""
    a = driver.asymmetry
    if isinstance(driver, NormalInverseGaussian):
        drift = a * np.sqrt(driver.shape)
        z = (1 - a * a) * k * k / 2 - 1j * drift * k
        return driver.shape * (1 - np.sqrt(1 + 2 * z / driver.shape)) - 1j * drift * k
    size = np.sqrt(driver.share / driver.rate) * k
    jump = np.exp(1j * a * size - (1 - a * a) * size**2 / 2) - 1 - 1j * a * size
    return driver.rate * jump - (1 - driver.share) * k * k / 2


def shock_law(model, driver, gap):
    """A grid and, by Fourier inversion, the density there of a CARMA(1,0)'s shock over a gap."""
    size, reach = 2**16, 40 * np.sqrt(model.sigma2)
    k = np.pi * np.arange(size // 2 + 1) / reach
    ages, weights = np.polynomial.legendre.leggauss(24)
    kernel = np.sqrt(model.sigma2) * np.exp(-model.alpha[0] * gap * (ages + 1) / 2)
    transform = np.exp(exponent(driver, k[:, None] * kernel) @ weights * gap / 2)
    density = np.fft.fftshift(np.fft.irfft(transform.conj())) * size / (2 * reach)
    return (np.arange(size) - size // 2) * 2 * reach / size, density


def by_inversion(model, driver, y, delta):
    """The log-density of each value of a CARMA(1,0) without noise, given the one before."""
    shocks = (y[1:] - model.mean) - np.exp(-model.alpha[0] * delta) * (y[:-1] - model.mean)
    return np.log(np.interp(shocks, *shock_law(model, driver, delta)))


def forecast_cdf(model, driver, last, gap, x):
    grid, density = shock_law(model, driver, gap)
    centre = model.mean + np.exp(-model.alpha[0] * gap) * (last - model.mean)
    return np.interp(x - centre, grid, (np.cumsum(density) - density / 2) * (grid[1] - grid[0]))


def _nig_clocks(driver, gap, count, halvings, rng):
    """Each cell's clock, and log weights. Totals come evenly in their log, and are split by the
    inverse Gaussian bridge."""
    kappa = driver.shape * gap
    low, high = -np.arccosh(1 + 12 / kappa), np.arccosh(1 + 20 / kappa)
    total = gap * np.exp(low + (high - low) * (rng.permutation(count) + rng.random(count)) / count)
    law = stats.invgauss(1 / kappa, scale=kappa * gap)
    clocks = total[:, None]
    for level in range(halvings):
        z, length = rng.standard_normal(clocks.shape), gap / 2**level
        share = (1 + z / np.sqrt(driver.shape * length**2 / clocks + z * z)) / 2
        clocks = np.stack([clocks * share, clocks * (1 - share)], axis=-1).reshape(count, -1)
    return clocks, law.logpdf(total) + np.log(total * (high - low))


def _jump_counts(driver, gap, count, halvings, rng):
    law, proposal = stats.poisson(driver.rate * gap), stats.poisson(max(driver.rate * gap, 0.7))
    totals = proposal.ppf((rng.permutation(count) + rng.random(count)) / count).astype(int)
    cells = np.full(2**halvings, 0.5**halvings)
    return rng.multinomial(totals, cells), law.logpmf(totals) - proposal.logpmf(totals)


def by_particles(model, driver, y, gaps, particles=1000, tries=8, halvings=4, seed=0):
    """Each value's log-density given the earlier ones, by a particle filter in companion form.
    A particle is a path of the clock on 2^halvings cells a gap, with a Kalman filter of its own."""
    rng, p, a = np.random.default_rng(seed), len(model.alpha), driver.asymmetry
    drift, push = np.eye(p, k=1), np.sqrt(model.sigma2) * np.eye(p)[-1]
    drift[-1], row = -model.alpha[::-1], np.pad([1, *model.beta], (0, p - 1 - len(model.beta)))
    roots, vectors = np.linalg.eig(drift)
    start = linalg.solve_continuous_lyapunov(drift, -np.outer(push, push))
    mean, covariance, logs = np.zeros((particles, p)), np.tile(start, (particles, 1, 1)), []
    for value, gap in zip(y - model.mean, np.broadcast_to(gaps, y.shape), strict=True):
        cell = gap / 2**halvings
        ages = cell * (np.arange(2**halvings)[:, None] + 0.5 + np.array([-1, 1]) / np.sqrt(12))
        g = (np.exp(ages[..., None] * roots) * np.linalg.solve(vectors, push) @ vectors.T).real
        squares = np.einsum("cki,ckj->cij", g, g).reshape(len(g), -1) / 2
        if isinstance(driver, NormalInverseGaussian):
            clock, weights = _nig_clocks(driver, gap, particles * tries, halvings, rng)
            shift, spread = a * np.sqrt(driver.shape) * (clock - cell), (1 - a * a) * clock
        else:
            count, weights = _jump_counts(driver, gap, particles * tries, halvings, rng)
            size = driver.share / driver.rate
            shift = a * np.sqrt(size) * (count - driver.rate * cell)
            spread = (1 - a * a) * size * count + (1 - driver.share) * cell
        step = linalg.expm(drift * gap)
        mean = np.repeat(mean @ step.T, tries, axis=0) + shift @ g.mean(axis=1)
        covariance = np.repeat(step @ covariance @ step.T, tries, axis=0)
        covariance += (spread @ squares).reshape(-1, p, p)
        cross, error = covariance @ row, value - mean @ row
        variance = cross @ row + model.noise
        weights -= (error**2 / variance + np.log(2 * np.pi * variance)) / 2
        logs.append(special.logsumexp(weights) - np.log(len(weights)))
        edges = np.cumsum(special.softmax(weights))[:-1]
        kept = np.searchsorted(edges, (np.arange(particles) + rng.random()) / particles)
        gain = cross[kept] / variance[kept, None]
        mean = mean[kept] + gain * error[kept, None]
        covariance = covariance[kept] - gain[:, :, None] * cross[kept, None]
    return np.array(logs)
