"""A process that lives for days, among other people's JAX code."""

import gc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions

import jaxcarma as jc
from jaxcarma.runtime import programs

pytestmark = pytest.mark.filterwarnings("ignore::jaxcarma.JaxcarmaWarning")

Y = jc.simulate(jc.CARMA([0.4]), 300)
QUICK = {"draws": 500, "warmup": 500, "progress": False}
linux = pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="counts Linux's mappings")


def mappings():
    """Of machine code. The heap's come and go with the threads."""
    gc.collect()
    return Path("/proc/self/maps").read_text().count(" r-xp ")


def test_a_density_that_reads_a_changed_variable_is_traced_again():
    factor = [1.0]

    def density(level, omega):
        return factor[0] * level / (2 * np.pi * (omega**2 + 0.16))

    prior, levels = distributions.LogNormal(0.0, 3.0), []
    for factor[0] in (1.0, 4.0):
        levels.append(jc.fit_spectrum(Y, 1.0, density, prior, method="whittle", K=20, **QUICK).mode)
    assert levels[0] / levels[1] == pytest.approx(4, rel=0.01)


def test_control_variates_follow_a_changed_variable(x64):
    factor = [1.0]

    def term(position, group):
        return factor[0] * jnp.exp(position * group)

    for factor[0] in (1.0, 4.0):
        made = jc.likelihood.difference_estimator(term, np.arange(5.0), 0.0, 2)
        assert made(0.0, np.array([0.1, 0.9])).value == 5 * factor[0]
        assert made.total.hessian.item() == 30 * factor[0]


@linux
def test_new_lengths_add_no_mappings():
    def fit(n):
        post = jc.fit(Y[:n], 1.0, (1, 0), **QUICK)
        post.forecast(3, draws=2)
        return post.seconds["compile"]

    fit(300)
    before = mappings()
    assert [fit(n) for n in range(200, 300, 10)] == [0] * 10
    assert mappings() <= before


@linux
def test_programs_that_leave_memory_free_their_mappings(monkeypatch):
    monkeypatch.setattr(programs, "MOST_IN_MEMORY", 20)
    monkeypatch.setattr(programs, "_in_memory", type(programs._in_memory)())

    def growth(factors):
        before = mappings()
        for factor in factors:
            programs.Program(lambda x, factor=factor: factor * jnp.exp(x))(np.ones(3))
        return mappings() - before

    assert growth(range(2, 22)) >= 20
    assert growth(range(22, 62)) <= 0


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("debug_nans", True),
        ("debug_infs", True),
        ("disable_jit", True),
        ("transfer_guard", "disallow"),
        ("numpy_rank_promotion", "raise"),
        ("numpy_dtype_promotion", "strict"),
    ],
)
@pytest.mark.parametrize("scope", ["thread", "process"])
def test_the_callers_settings_change_nothing(name, value, scope):
    holed = np.where(np.arange(300) == 7, np.nan, Y)

    def work():
        post = jc.fit(holed, 1.0, (1, 0), **QUICK)
        (other,) = jc.fit_many([Y], 1.0, (1, 0), **QUICK)
        table = jc.select_order(Y, 1.0, 1, progress=False)
        ahead, paths = post.forecast(2, draws=2), post.sample_paths([1.5], 2)
        return post.draws, other.draws, table["bic"][0], ahead.sd, paths, post.driver().values

    expected, before = work(), jax.config.values[f"jax_{name}"]
    if scope == "thread":
        with getattr(jax, name)(value):
            found = work()
    else:
        jax.config.update(f"jax_{name}", value)
        try:
            found = work()
        finally:
            jax.config.update(f"jax_{name}", before or ("allow" if "guard" in name else before))
    np.testing.assert_equal(found, expected)


def test_a_first_trace_ignores_the_callers_settings(monkeypatch):
    monkeypatch.setenv("JAXCARMA_CACHE", "off")
    monkeypatch.setattr(programs, "_in_memory", type(programs._in_memory)())
    with (
        jax.debug_nans(True),
        jax.disable_jit(),
        jax.transfer_guard("disallow"),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        post = jc.fit(Y, 1.0, (1, 0), **QUICK)
    assert post.seconds["compile"] > 0
    assert post.draws["alpha"].mean() == pytest.approx(0.4, abs=0.15)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
@pytest.mark.parametrize(
    "call",
    [
        lambda y: jc.fit(y, 1.0),
        lambda y: jc.fit(Y, 1.0, yerr=y.ravel()[0]),
        lambda y: jc.fit_many([y], 1.0),
        lambda y: jc.select_order(y, 1.0),
    ],
)
def test_a_fit_inside_a_transformation_says_what_to_use(transform, call):
    with pytest.raises(jc.InputError, match=r"jaxcarma\.numpyro.*fit_many"):
        transform(call)(np.stack([Y, Y]))
