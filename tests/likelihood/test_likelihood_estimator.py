import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from process.harness import check_transformations, quick

import jaxcarma as jc
from jaxcarma.likelihood import estimator
from jaxcarma.likelihood.spectral.frequency_sum import Ordinates
from jaxcarma.likelihood.spectral.grouping import interleave

pytestmark = pytest.mark.usefixtures("x64")
COUNTS = np.random.default_rng(0).poisson(3.0, (6, 4)).astype(float)
GROUPS = {"x": np.linspace(-1, 1, 24).reshape(6, 4), "count": COUNTS}
CENTRE, AWAY = {"level": 1.0, "slope": 0.1}, {"level": 1.3, "slope": -0.4}
over_samples = quick(jax.vmap(lambda e, x, u: (e.unbiased(x, u), e(x, u)), (None, None, 0)))


def poisson(position, group):
    predictor = position["level"] + position["slope"] * group["x"]
    return (group["count"] * predictor - jnp.exp(predictor)).sum()


def every_sample(pool, size):
    """Uniforms that pick each possible sample once, so that a mean is an expectation."""
    return (np.array(list(itertools.product(range(pool), repeat=size))) + 0.5) / pool


def assert_unbiased(subsampler, position, uniforms, expected):
    (values, variances), corrected = over_samples(subsampler, position, uniforms)
    assert values.std() > 1e-4
    np.testing.assert_allclose(values.mean(), expected, rtol=1e-11)
    np.testing.assert_allclose(variances.mean(), values.var(), rtol=1e-8)
    np.testing.assert_allclose(corrected, (values - variances / 2, variances), rtol=1e-12)


@pytest.fixture(scope="module")
def regression():
    with jax.enable_x64(True):
        return jc.likelihood.difference_estimator(poisson, GROUPS, CENTRE, 3)


def test_the_estimate_and_its_variance_are_unbiased(regression):
    assert_unbiased(regression, AWAY, every_sample(6, 3), poisson(AWAY, GROUPS))


def test_groups_that_are_always_summed_keep_it_unbiased(regression):
    sized = dataclasses.replace(regression, always=2, size=4, chunk=2, num_auxiliary=6)
    uniforms = np.pad(every_sample(4, 4), [(0, 0), (0, 2)])
    assert_unbiased(sized, AWAY, uniforms, poisson(AWAY, GROUPS))


def test_the_error_is_of_third_order_in_the_distance_from_the_centre(regression):
    def spread(step):
        position = {"level": 1.0 + step, "slope": 0.1 + step}
        return over_samples(regression, position, every_sample(6, 3))[0][0].std()

    assert spread(0.0) < 1e-13
    np.testing.assert_allclose(spread(0.01) / spread(0.001), 1000, rtol=0.01)


def test_control_variates_are_the_same_in_batches(regression, monkeypatch):
    monkeypatch.setattr(estimator, "_NUMBERS_AT_ONCE", 25)
    batched = quick(lambda e: estimator.control_variates(e.terms, e.groups, e.centre))(regression)
    for found, expected in zip(batched, regression.variates, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_jit_grad_and_vmap(regression):
    uniforms = np.array([0.1, 0.5, 0.99])
    value = check_transformations(lambda x, e: e(x, uniforms).value, AWAY, regression)
    corrected = over_samples(regression, AWAY, np.tile(uniforms, (6**3, 1)))[1]
    np.testing.assert_allclose(value, corrected.value[0], rtol=1e-12)


def test_subsampled_whittle_is_unbiased_when_groups_do_not_divide_the_frequencies():
    def model_of(x):
        return jc.CARMA(jnp.exp(x[:1]), sigma2=jnp.exp(x[1]))

    y, position = jc.simulate(jc.CARMA([1.0]), 60, 0.5), np.array([0.4, -0.3])
    subsampler = quick(
        lambda centre: jc.likelihood.subsampled(
            y, 0.5, model_of, centre, groups=6, subsample_size=3
        )
    )(np.zeros(2))
    omega, power = jc.periodogram(y, 0.5)
    density = oracles.precise_aliased_spectrum(model_of(position), omega, 0.5)
    expected = -(np.log(density) + power / density).sum()
    assert_unbiased(subsampler, position, every_sample(6, 3), expected)


def test_groups_are_interleaved_and_drop_no_frequency():
    ordinates = Ordinates(np.arange(1.0, 8), 1.0, np.arange(1.0, 8))
    assert interleave(ordinates, 3).power.tolist() == [[1, 4, 7], [2, 5, 0], [3, 6, 0]]
    ranked = interleave(ordinates, 3, ranking=np.arange(7)[::-1], always=1)
    assert ranked.power.tolist() == [[7, 6, 5], [4, 2, 0], [3, 1, 0]]
    assert ranked.filled.tolist() == [3, 2, 2]


def test_bad_settings_are_refused():
    with pytest.raises(jc.InputError, match="subsample_size must be at least 2"):
        jc.likelihood.difference_estimator(poisson, GROUPS, CENTRE, 1)
    with pytest.raises(jc.InputError, match="same first axis"):
        jc.likelihood.difference_estimator(poisson, {"x": COUNTS, "count": COUNTS.T}, CENTRE)
    with pytest.raises(jc.InputError, match="groups is 1,000, above the limit of 11"):
        jc.likelihood.subsampled(COUNTS.ravel(), 1.0, jc.CARMA, np.ones(1))
    with jax.enable_x64(False), pytest.raises(jc.InputError, match="jax_enable_x64"):
        jc.likelihood.difference_estimator(poisson, GROUPS, CENTRE)
