"""Each prior, with no likelihood, is the law that docs/priors.md states.

The sampler's log prior, less the log-determinant of the map from its coordinates to the variables
in which a law is stated, must be that law's log density up to a constant. The determinant comes
from differences, so a missing or wrong Jacobian in the package cannot cancel.
"""

import jax
import numpy as np
import oracles
import pytest
from numpyro import distributions as dist
from scipy import stats

from jaxcarma.data import as_series
from jaxcarma.fitting.plan import extent_of
from jaxcarma.parameters.carma import carma_space
from jaxcarma.parameters.custom import space_and_starts
from jaxcarma.process.full_model import Model, Units
from jaxcarma.report.result import observations_of

pytestmark = pytest.mark.usefixtures("x64")


# These two functions hold every use of the package's internals.
def carma_prior(y, delta, times, order, noise, mean, prior):
    """Three functions, for one point each: position to log prior, position to model, and model to
    position. Models are in the user's units. With ``mean`` the mean is among the coordinates."""
    observations = observations_of(as_series(y, delta, times=times))
    space = carma_space(extent_of(observations), order, ["noise"] * noise, prior)
    space = space if mean else space.without(["mean"])
    return (
        space.log_prior,
        lambda position: space.units.to_user(space.process(position)),
        lambda model: space.position(Model(space.units.to_standard(model), {})),
    )


def spectrum_prior(prior):
    """Position to log prior, position to parameters, and some positions, for `fit_spectrum`."""
    rng = np.random.default_rng(0)
    space, starts = space_and_starts(lambda _, omega: omega, prior, Units(1.0, 1.0, 0.0), rng)
    return space.log_prior, space.parameters, starts[:POINTS]


POINTS, STEP = 24, 1e-4
DELTA = 0.4
Y = 7.0 + 2.5 * np.random.default_rng(0).standard_normal(60)
UNEVEN = np.cumsum(np.random.default_rng(1).uniform(0.05, 0.9, 60))


def assert_same_law(log_prior, positions, stated):
    """``stated`` maps a position to the law's variables and their log density."""
    found = np.asarray(jax.jit(jax.vmap(log_prior))(positions))
    expected = np.array([stated(position)[1] for position in positions])
    allowed = np.isfinite(expected)
    assert allowed.sum() >= POINTS // 4
    np.testing.assert_array_equal(found[~allowed], -np.inf)

    def log_determinant(position):
        steps = STEP * np.eye(len(position))
        slopes = [(stated(position + h)[0] - stated(position - h)[0]) / (2 * STEP) for h in steps]
        return np.linalg.slogdet(slopes)[1]

    constant = found[allowed] - expected[allowed] - [log_determinant(x) for x in positions[allowed]]
    # Central differences err by about STEP**2. A missing Jacobian errs by about one.
    np.testing.assert_allclose(constant, constant[0], rtol=0, atol=1e-5)
    assert np.isfinite(constant).all()


def log_ladder(coefficients):
    """The logs of c_1 and of the other Routh parameters' square roots, from Hurwitz minors."""
    p = len(coefficients)
    padded = np.concatenate([[1.0], coefficients, np.zeros(2 * p)])
    hurwitz = padded[2 * np.arange(p) - np.arange(p)[:, None] + 1]
    minors = np.log([1, 1, 1, *(np.linalg.det(hurwitz[:k, :k]) for k in range(1, p + 1))])
    log_routh = minors[3:] + minors[:-3] - minors[2:-1] - minors[1:-2]
    return log_routh / np.where(np.arange(p) > 0, 2, 1)


def log_uniform_with_shoulders(logs, low, high):
    """Flat between the ends, and falling as the square beyond each."""
    shoulder = stats.logistic(scale=0.5)
    return logs, np.sum(shoulder.logcdf(logs - np.log(low)) + shoulder.logsf(logs - np.log(high)))


def under(law, value):
    return value, np.sum(law.logpdf(value))


def default_laws(span, gap):
    """For each parameter, a function from a model to its stated variables and their log density."""
    rates, s = (1 / span, np.pi / gap), Y.std()
    return {
        "alpha": lambda m: log_uniform_with_shoulders(log_ladder(m.alpha), *rates),
        # Inverted roots are times, so the rates are the reciprocals of that polynomial's ladder.
        "beta": lambda m: log_uniform_with_shoulders(-log_ladder(m.beta), *rates),
        "sigma2": lambda m: under(LOG_VARIANCE, np.log(oracles.autocovariance(m, 0.0))),
        "noise": lambda m: log_uniform_with_shoulders(np.log(m.noise), 1e-12 * s**2, s**2),
        "mean": lambda m: under(MEAN, m.mean),
    }


LOG_VARIANCE, MEAN = stats.norm(np.log(Y.var()), 3), stats.norm(Y.mean(), 10 * Y.std())


def uniform_partial_autocorrelations(model):
    """Of the autoregression that the Belcher transform with kappa = 1 gives."""
    roots = np.roots([1.0, *model.alpha])
    polynomial, partial = np.poly((1 + roots) / (1 - roots)).real, []
    while len(polynomial) > 1:
        partial.append(-polynomial[-1])
        polynomial = (polynomial + partial[-1] * polynomial[::-1])[:-1] / (1 - partial[-1] ** 2)
    return np.array(partial), 0.0


def law_of(name, law):
    return lambda model: under(law, getattr(model, name))


def check(order, prior="default", laws=(), *, noise=False, mean=True, times=None):
    """Parameters that ``laws`` leaves out must keep the default."""
    if times is None:
        delta, every = DELTA, default_laws(len(Y) * DELTA, DELTA)
    else:
        gaps = np.diff(times)
        delta, every = None, default_laws(np.ptp(times) + np.median(gaps), np.quantile(gaps, 0.1))
    every |= dict(laws)
    names = ["alpha", "sigma2", *["beta"] * (order[1] > 0), *["noise"] * noise, *["mean"] * mean]
    log_prior, model_at, position_of = carma_prior(Y, delta, times, order, noise, mean, prior)

    def stated(position):
        model = model_at(position)
        variables, log_densities = zip(*(every[name](model) for name in names), strict=True)
        return np.hstack(variables), sum(log_densities)

    # The rates and the noise reach past both ends of the default's ranges.
    rng = np.random.default_rng(2)
    noises = np.geomspace(1e-14, 1e2, POINTS) * Y.var() * noise
    models = [
        oracles.random_model(rng, *order, 0.02, 30.0, noise=x, mean=rng.normal(7, 20))
        for x in noises
    ]
    assert_same_law(log_prior, np.array([position_of(model) for model in models]), stated)


@pytest.mark.parametrize("mean", [False, True])
@pytest.mark.parametrize("noise", [False, True])
def test_the_default(noise, mean):
    check((2, 1), noise=noise, mean=mean)


@pytest.mark.parametrize("order", [(1, 0), (3, 2), (4, 3)], ids=str)
def test_the_default_at_other_orders(order):
    check(order)


def test_the_default_at_uneven_times():
    check((2, 1), times=UNEVEN)


@pytest.mark.parametrize("order", [(1, 0), (2, 1), (3, 1)], ids=str)
def test_the_papers(order):
    laws = {
        "alpha": uniform_partial_autocorrelations,
        "beta": law_of("beta", stats.uniform(0, 1)),
        "sigma2": law_of("sigma2", stats.lognorm(1)),
    }
    check(order, "paper", laws)


def own_priors():
    """For a CARMA(3, 2): each parameter's numpyro prior, and the same law from scipy."""
    return {
        "alpha": (
            [dist.Gamma(2.0, 0.5), dist.Gamma(3.0, 0.1), dist.Exponential(0.01)],
            stats.gamma([2, 3, 1], scale=[2, 10, 100]),
        ),
        "beta": (dist.LogNormal(0.0, 2.0), stats.lognorm(2)),
        "sigma2": (dist.Uniform(0.4, 3.0), stats.uniform(0.4, 2.6)),
        "noise": (dist.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
        "mean": (dist.StudentT(4.0, 5.0, 3.0), stats.t(4, 5, 3)),
    }


@pytest.mark.parametrize(
    "names", ["alpha", "beta", "sigma2", "noise", "mean", "alpha beta sigma2 noise mean"]
)
def test_a_users_own(names):
    chosen = {name: own_priors()[name] for name in names.split()}
    prior = {name: distribution for name, (distribution, _) in chosen.items()}
    laws = {name: law_of(name, law) for name, (_, law) in chosen.items()}
    check((3, 2), prior, laws, noise=True)


def test_the_priors_of_a_users_spectrum():
    prior = {
        "rates": dist.Gamma(np.array([2.0, 5.0]), 3.0),
        "shape": (dist.Uniform(0.5, 4.0), dist.Normal(1.0, 2.0)),
        "weights": dist.Dirichlet(np.array([2.0, 3.0, 4.0])),
    }
    log_prior, parameters_at, positions = spectrum_prior(prior)
    parameters_at = jax.jit(parameters_at)

    def stated(position):
        found = jax.device_get(parameters_at(position))
        rates, (smoothness, shift), weights = found["rates"], found["shape"], found["weights"]
        return np.hstack([rates, smoothness, shift, weights[:-1]]), (
            stats.gamma.logpdf(rates, [2, 5], scale=1 / 3).sum()
            + stats.uniform.logpdf(smoothness, 0.5, 3.5)
            + stats.norm.logpdf(shift, 1, 2)
            + stats.dirichlet.logpdf(weights, [2, 3, 4])
        )

    assert_same_law(log_prior, positions, stated)
