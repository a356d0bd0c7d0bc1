"""The Hamiltonian sampler and its jumps, on densities whose laws are known."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jaxcarma.parameters.bands import BandExtent, band_space
from jaxcarma.process.full_model import Units
from jaxcarma.runtime import programs
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.progress import silent
from jaxcarma.runtime.pytree import pytree
from jaxcarma.runtime.stepping import run_alone
from jaxcarma.sampling import hmc, lines
from jaxcarma.sampling.chains import Lengths
from jaxcarma.sampling.newton import Mode
from jaxcarma.sampling.target import Target

PEAKS = np.array([[0.5, 0.2, 1e-4, 2.0], [0.3, 0.8, 0.01, -1.0], [0.2, 0.5, 0.08, 1.0]])
"""Weight, place, width, and the mean of a second coordinate."""
EYE = np.eye(2)
LINE = lines.Line(EYE[0], EYE[0], EYE[1], EYE[1], 128)


@pytree
class Flat:
    cost = 1

    def __call__(self, model):
        return jnp.zeros(())

    def held_at(self, model):
        return self


@pytree
class Peaks:
    def model(self, position):
        return position

    def log_prior(self, position):
        weight, place, width, mean = PEAKS.T
        # A faint shoulder is all that a coarse scan sees of the narrowest peak.
        along = jnp.exp(-(((position[0] - place) / width) ** 2) / 2) / width
        along += jnp.exp(-(((position[0] - place) / 0.01) ** 2) / 2)
        return jnp.log((weight * along * jnp.exp(-((position[1] - mean) ** 2) / 0.5)).sum())

    def barrier(self, position):
        return 0.0

    def widened(self):
        return self, np.ones(2, bool)


def draws_of(target, mode, count):
    with programs.one_call():
        return run_alone(hmc.hmc(target, [mode], Lengths(4, 3000, count), Key(0), silent)).positions


def test_each_peak_gets_its_weight_although_only_one_is_known():
    mode = Mode(np.array([0.5, 1.0]), 0.0, np.diag([0.08, 0.5]))
    x = draws_of(Target(Peaks(), Flat(), None, (LINE,)), mode, 3000).reshape(-1, 2)

    def nearest(along):
        return np.argmin(np.abs(along[:, None] - PEAKS[:, 1]) / PEAKS[:, 2], axis=1)

    # The narrowest peak's shoulder counts with the widest, so the law comes from a fine grid.
    grid, (weight, place, width, mean) = np.linspace(0, 1, 200_001), PEAKS.T
    each = sum(
        scipy.stats.norm.pdf(grid[:, None], place, sd) * a for sd, a in [(width, 1), (0.01, 0.01)]
    )
    each *= weight / (each @ weight).sum()
    for k in range(len(PEAKS)):
        drawn, own = x[nearest(x[:, 0]) == k], each * (nearest(grid) == k)[:, None]
        assert len(drawn) / len(x) == pytest.approx(own.sum(), abs=0.03)
        assert drawn[:, 0].std() == pytest.approx(
            np.cov(grid, aweights=own.sum(axis=1)) ** 0.5, rel=0.1
        )
        assert drawn[:, 1].mean() == pytest.approx((own @ mean).sum() / own.sum(), abs=0.06)


def test_a_scan_finds_each_peaks_place_width_and_sign():
    def evaluate(x):
        return -np.minimum(
            (x[:, 0] - 0.3) ** 2 / 2e-8 + 9 * (x[:, 1] > 0),
            3 + (x[:, 0] - 0.7) ** 2 / 2e-4 + 9 * (x[:, 1] < 0),
        )
        yield

    profile = run_alone(
        lines.scan(evaluate, LINE, np.array([0.3003, -1.0]), np.random.default_rng(0))
    )
    broad, narrow, *_ = profile.peaks()
    np.testing.assert_allclose([broad.point, broad.sd], [0.7, 0.01], rtol=0.05)
    assert narrow.point == pytest.approx(1.3, abs=5e-5)
    assert narrow.sd == pytest.approx(1e-4, rel=0.25)


@pytest.mark.parametrize("coupling", ["shared", "correlated"])
def test_the_default_priors_of_bands_have_their_stated_laws(coupling):
    """In the user's units, with the third band as the reference and the second ranked first."""
    scales = np.array([1.0, 10.0, 100.0, 0.1])
    extent = BandExtent(
        100.0, np.ones(4), Units(2.0, scales, 0.0), 2, [1, 3, 0, 2], (-5.0, 10.0), 0 * scales
    )
    space = band_space(extent, (1, 0), coupling)
    every = tuple(
        lines.Line(lag, space.lags()[3], 0 * lag, 0 * lag, 128)
        if b == 2
        else lines.Line(lag, lag, 0 * lag, 0 * lag, 128)
        for b, lag in enumerate(space.lags())
    )
    mode = Mode(0.5 * space.lags().any(axis=0), 0.0, np.eye(space.size))
    positions = draws_of(Target(space, Flat(), None, every), mode, 1000)[:, ::2].reshape(
        -1, space.size
    )
    draws = space.in_user_units(model := space.model(positions))
    np.testing.assert_allclose(space.position(model), positions, atol=1e-6)
    laws = [(draws["lag"][:, b], scipy.stats.uniform(-10, 30)) for b in (0, 1, 3)]
    variances = type(model).from_named(draws).marginals.variance / scales**2
    laws.append((np.log(variances[:, 2]), scipy.stats.norm(0, 3)))
    if coupling == "shared":
        laws += [(draws["gain"][:, b], scipy.stats.cauchy(0, scales[b] / 100)) for b in (0, 1, 3)]
    else:
        # Under LKJ(1) each correlation of d variables is Beta(d / 2, d / 2) on (-1, 1).
        pairs = zip(*np.tril_indices(4, -1), strict=True)
        laws += [(draws["correlation"][:, a, b], scipy.stats.beta(2, 2, -1, 2)) for a, b in pairs]
    assert max(scipy.stats.kstest(x, law.cdf).statistic for x, law in laws) < 0.05
    assert not draws["lag"][:, 2].any()
