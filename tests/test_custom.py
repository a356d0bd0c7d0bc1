import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpyro import distributions

import jaxcarma as jc

SLOW, RINGING = jc.CARMA([0.05], sigma2=0.1), jc.CARMA([0.2, 1.0])
Y = jc.simulate(SLOW, 6001, seed=1) + jc.simulate(RINGING, 6001, seed=2)
PRIOR = {
    "slow": (distributions.LogNormal(-3.0, 1.0), distributions.HalfNormal(1.0)),
    "ringing": distributions.Uniform(jnp.zeros(3), 3.0),
}


def density(theta, omega):
    slow = jc.CARMA([theta["slow"][0]], sigma2=theta["slow"][1])
    ringing = jc.CARMA(theta["ringing"][:2], sigma2=theta["ringing"][2])
    return slow.spectrum(omega) + ringing.spectrum(omega)


@pytest.mark.slow
def test_a_sum_of_components_is_recovered_with_and_without_subsampling():
    settings = {"tolerance": 0.02, "draws": 1000, "warmup": 1000, "progress": False}
    part = jc.fit_spectrum(Y, 1.0, density, PRIOR, **settings)
    full = jc.fit_spectrum(Y, 1.0, density, PRIOR, method="whittle", **settings).summary()
    assert part.draws["ringing"].shape == (4, 1000, 3) and len(part.mode["slow"]) == 2
    assert (abs(full["mean"] - [0.2, 1.0, 1.0, 0.05, 0.1]) < 4 * full["sd"]).all()
    assert (abs(part.summary()["mean"] - full["mean"]) < 0.15 * full["sd"]).all()
    assert part.warnings == [] and "ringing_1" in str(part)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_K_is_the_least_that_meets_the_tolerance(tolerance):
    model, omega = jc.CARMA([1.0, 2.0], [0.5]), np.linspace(0.1, 10 * np.pi, 9)
    K, exact = (
        jc.choose_K(model, 0.1, tolerance),
        oracles.precise_aliased_spectrum(model, omega, 0.1),
    )
    errors = [
        (1 - oracles.truncated_spectrum(model, omega, 0.1, k) / exact).max() for k in (K, K - 1)
    ]
    assert errors[0] <= tolerance < errors[1]


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda w: 1 / (1 + jnp.abs(w)), "variance"),
        (lambda w: w / (1 + w**4), "negative"),
        (lambda w: (1 + w**2) ** -0.51, "slowly"),
        (lambda w: jnp.ones(2), "one real number"),
    ],
)
def test_a_density_that_cannot_be_summed_is_refused(function, cause):
    with pytest.raises(jc.InputError, match=cause):
        jc.choose_K(function, 1.0)


def test_bad_input_is_refused():
    with pytest.raises(jc.InputError, match="numpyro"):
        jc.fit_spectrum(Y, 1.0, density, {"slow": 1.0})
    with pytest.raises(jc.InputError, match="complete regular"):
        jc.fit_spectrum(np.where(np.arange(6001) == 9, np.nan, Y), 1.0, density, PRIOR)
