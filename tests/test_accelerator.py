"""What can be proved about a GPU without one."""

import functools
import re

import jax
import jax.extend
import numpy as np
import pytest

import jaxcarma as jc
from jaxcarma.fitting import run
from jaxcarma.fitting.methods import spectral, subsampled
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood import estimator
from jaxcarma.likelihood.filtering import smoother
from jaxcarma.likelihood.observations import standardise
from jaxcarma.likelihood.spectral import circulant, spectra
from jaxcarma.runtime import backend
from jaxcarma.sampling import chains
from jaxcarma.sampling.newton import Mode
from jaxcarma.sampling.samplers import SWEEP
from jaxcarma.sampling.target import Target

MODE = Mode(np.zeros(4), 0.0, np.eye(4))


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(backend, "tuning", lambda: backend.ACCELERATOR)
    jax.clear_caches()
    yield
    jax.clear_caches()


def pieces(K):
    series = standardise(np.random.default_rng(0).standard_normal(4001), 1.0)
    space = run.space_for(series, (2, 1), Settings()).without(["mean"])
    return series, space, spectral.in_full(series, spectra.aliased(1.0, K))


def block_arguments(target):
    return chains.Ensemble(target, [MODE], 4, np.random.default_rng(0), SWEEP).next_call()[1:]


def assert_exports(function, *arguments):
    exported = jax.export.export(jax.jit(functools.partial(function)), platforms=["cuda"])(
        *arguments
    )
    assert exported.platforms == ("cuda",)
    calls = re.findall(r"custom_call @(\w+)", exported.mlir_module())
    assert not [name for name in calls if re.search("callback|hybrid|lapack", name)]


@pytest.mark.parametrize("K", [None, 50])
def test_the_subsampler_exports_for_cuda(x64, accelerator, K):
    _, space, whole = pieces(K)
    target = subsampled.placeholder(space, whole, Settings())[1]
    made = target.estimator
    assert_exports(lambda made, x, u: made(x, u), made, np.zeros(4), np.zeros(made.num_auxiliary))
    assert_exports(estimator.control_variates, made.terms, made.groups, made.centre)
    assert_exports(chains.advance, *block_arguments(target))


def test_exact_and_kalman_chains_export_for_cuda(x64, accelerator):
    series, space, _ = pieces(None)
    assert series.kalman.options.parallel
    for likelihood in (circulant.every_frequency(series.fourier), series.kalman):
        assert_exports(chains.advance, *block_arguments(Target(space, likelihood)))


def depth(jaxpr):
    """Serial steps, where a loop whose length depends on the data counts once."""
    total = 0
    for equation in jaxpr.eqns:
        inner = [depth(one) for one in jax.extend.core.jaxprs_in_params(equation.params)]
        steps = equation.params.get("length", 1) if equation.primitive.name == "scan" else 0
        steps = 0 if equation.params.get("unroll", 1) in (0, steps) else steps
        total += steps * max([*inner, 1]) if steps else max(inner, default=0)
    return total


def test_the_filters_serial_depth_grows_as_the_square_root(x64, accelerator):
    model = jc.CARMA([1.0, 2.0])
    for n in (10_000, 1_000_000):
        times = np.cumsum(np.random.default_rng(0).exponential(0.1, n))
        data = jc.likelihood.kalman(np.zeros(n), times=times)
        for function in (lambda data, model: data(model), smoother.smooth):
            # Each of its four or five passes takes sqrt(5 N) steps.
            assert np.sqrt(n) < depth(jax.make_jaxpr(function)(data, model).jaxpr) < 16 * np.sqrt(n)


@pytest.mark.filterwarnings("ignore::jaxcarma.JaxcarmaWarning")
def test_a_fit_on_the_accelerators_path_finds_the_same_posterior(monkeypatch):
    y = jc.simulate(jc.CARMA([0.5]), 4001)
    fit = functools.partial(
        jc.fit, y, 1.0, (1, 0), method="subsample", K=50, draws=2000, progress=False
    )
    here = fit().summary()
    monkeypatch.setattr(backend, "tuning", lambda: backend.ACCELERATOR)
    jax.clear_caches()
    there = fit()
    jax.clear_caches()
    assert there.seconds["compile"] > 0
    assert (abs(there.summary()["mean"] - here["mean"]) < 0.1 * here["sd"]).all()
