"""Chains that start at a known target must stay at it, however noisy its unbiased estimator."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.scipy.special import ndtri
from process.harness import quick

import jaxcarma as jc
from jaxcarma.sampling.kernel import PseudoMarginalState

pytestmark = pytest.mark.usefixtures("x64")
CHAINS, UNIFORMS = 4000, 4


def noise_level(x):
    """It depends on the position, so that a kernel which mishandles the noise moves the mean."""
    return 1 + jnp.tanh(x[0]) / 2


def noisy_normal(x, uniforms):
    sd = noise_level(x)
    return -(x @ x) / 2 + sd * ndtri(uniforms).sum() / UNIFORMS**0.5 - sd**2 / 2, sd**2


def stationary_state(normals):
    """Under the extended target, each uniform's normal score is shifted by the noise level."""
    x = normals[:2]
    uniforms = jax.scipy.special.ndtr(normals[2:] + noise_level(x) / UNIFORMS**0.5)
    return PseudoMarginalState(x, *noisy_normal(x, uniforms), uniforms)


def run_from_the_target(algorithm):
    def chain(seed, normals):
        final, infos = blackjax.util.run_inference_algorithm(
            jax.random.key(seed),
            algorithm,
            30,
            initial_state=stationary_state(normals),
            transform=lambda state, info: info,
        )
        return final, infos, noise_level(final.position)

    starts = np.random.default_rng(0).normal(size=(CHAINS, 2 + UNIFORMS))
    final, infos, levels = quick(jax.vmap(chain))(np.arange(CHAINS), starts)
    scores = scipy.stats.norm.ppf(final.auxiliary) - levels[:, None] / UNIFORMS**0.5
    for column, start in zip(np.hstack([final.position, scores]).T, starts.T, strict=True):
        assert scipy.stats.kstest(column, "norm").pvalue > 1e-3
        assert np.corrcoef(column, start)[0, 1] < 0.5
    np.testing.assert_allclose(final.variance, levels**2, rtol=1e-12)
    np.testing.assert_allclose(infos.is_accepted.mean(), infos.acceptance_rate.mean(), atol=0.005)
    return infos


@pytest.mark.parametrize(
    ("scale", "blocks"),
    [(1.2, 1), (np.array([[1.2, 0.0], [0.5, 1.0]]), 3)],
    ids=["whole", "blocks"],
)
def test_the_random_walk_leaves_the_target_invariant(scale, blocks):
    infos = run_from_the_target(
        jc.pseudo_marginal(noisy_normal, scale, num_auxiliary=UNIFORMS, num_blocks=blocks)
    )
    # A rejection keeps the old estimate.
    assert ((np.diff(infos.logdensity) != 0) == infos.is_accepted[:, 1:]).all()


def test_independent_proposals_leave_the_target_invariant():
    kernel = jc.pseudo_marginal.build_kernel(num_blocks=2)

    def step(key, state):
        drawing, moving = jax.random.split(key)
        independent = jc.pseudo_marginal.Independent(
            0.5 + 1.5 * jax.random.normal(drawing, (3, 2)),
            lambda x: -((x - 0.5) ** 2).sum() / (2 * 1.5**2),
        )
        return kernel(moving, state, noisy_normal, 1.0, independent)

    infos = run_from_the_target(blackjax.base.SamplingAlgorithm(None, step))
    assert infos.position.shape == (CHAINS, 30, 4, 2)
    assert infos.is_accepted[..., 1:].mean() > 0.1


def test_a_subsampled_posterior_from_a_pytree_position():
    """Poisson counts under a gamma prior, whose posterior is a gamma distribution."""
    counts = np.random.default_rng(0).poisson(2.0, (20, 2)).astype(float)
    estimator = jc.likelihood.difference_estimator(
        lambda x, group: (group * x["log"] - jnp.exp(x["log"])).sum(), counts, {"log": 0.5}, 5
    )
    algorithm = jc.pseudo_marginal(
        estimator, 0.25, logprior_fn=lambda x: 10 * (x["log"] - jnp.exp(x["log"]))
    )

    def chain(seed):
        return blackjax.util.run_inference_algorithm(
            jax.random.key(seed), algorithm, 20_000, initial_position={"log": 0}
        )[1]

    states, infos = quick(chain)(0)
    posterior = scipy.stats.gamma(10 + counts.sum(), scale=1 / (10 + counts.size))
    assert scipy.stats.kstest(np.exp(states.position["log"][100::20]), posterior.cdf).pvalue > 1e-3
    assert (infos.variance >= 0).all() and np.median(infos.variance) < 0.01


def test_a_step_refreshes_one_block_and_never_accepts_nan():
    def half_line(x, uniforms):
        return jnp.where(x > 0, -x, jnp.nan)

    algorithm = jc.pseudo_marginal(half_line, 2.0, num_auxiliary=6, num_blocks=3)

    def chain(seed):
        return blackjax.util.run_inference_algorithm(
            jax.random.key(seed), algorithm, 500, initial_position=1.0
        )[1]

    states, infos = quick(chain)(0)
    assert (states.position > 0).all() and infos.acceptance_rate.min() == 0
    changed = np.diff(states.auxiliary, axis=0) != 0
    assert (changed.sum(axis=1) == 2 * infos.is_accepted[1:]).all() and changed.any(axis=0).all()


def test_bad_settings_are_refused():
    with pytest.raises(jc.InputError, match="Give num_auxiliary"):
        jc.pseudo_marginal(noisy_normal, 1.0)
    with pytest.raises(jc.InputError, match="num_blocks must be at least 1"):
        jc.pseudo_marginal(noisy_normal, 1.0, num_auxiliary=4, num_blocks=0)
