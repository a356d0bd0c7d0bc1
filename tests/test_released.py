"""What has been released still exists. Names, optional arguments and flags may be added."""

import ast
import functools
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import jaxcarma as jc
from jaxcarma import cli

SIGNATURES = """
CARMA(alpha, beta=(), sigma2=1.0, noise=0.0, mean=0.0)
CARMA.spectrum(omega)
CARMA.aliased_spectrum(omega, delta, K=None)
CARMA.autocovariance(lag)
Posterior.models(count=100)
Posterior.summary()
Posterior.time_scales()
Posterior.residuals()
Posterior.plot()
Posterior.forecast(steps, *, draws=100, noise=True)
Posterior.predict(times=None, *, draws=100, noise=False)
Posterior.sample_paths(times, count=20, *, seed=0)
Posterior.driver()
Posterior.to_arviz()
Posterior.save(path)
aliasing_sum(density, omega, delta, K)
choose_K(density, delta, tolerance=0.001)
fit(y, delta=None, order=(2, 1), *, times=None, yerr=None, method="auto", K=None, chains=4,
    draws=10000, warmup=3000, seed=0, noise=False, calibrate=None, progress=True,
    prior="default", max_p=3, sampler="mixed", groups=None, subsample_size=None,
    quadrature=None, devices=None)
fit_many(series, delta=None, order=(2, 1), *, times=None, yerr=None, draws=1000, warmup=1000,
    max_p=3, progress=True, batch_size=None, devices=None, **settings)
fit_spectrum(y, delta, density, prior, *, method="subsample", K=None, tolerance=None, chains=4,
    draws=10000, warmup=3000, seed=0, progress=True)
load(path)
periodogram(y, delta=1.0)
pseudo_marginal(estimator, scale, *, logprior_fn=None, num_auxiliary=None, num_blocks=10)
pseudo_marginal.init(position, estimator, num_auxiliary, rng_key=None)
pseudo_marginal.build_kernel(num_blocks=10)
pseudo_marginal.as_top_level_api(estimator, scale, *, logprior_fn=None, num_auxiliary=None,
    num_blocks=10)
pseudo_marginal.Independent(positions, logdensity_fn)
read_series(path, **options)
select_order(y, delta=None, max_p=3, *, times=None, yerr=None, noise=False, seed=0,
    progress=True)
simulate(model, n, delta=1.0, driver=None, seed=0, *, return_increments=False)
likelihood.debiased(y, delta, *, near=None)
likelihood.difference_estimator(log_likelihood, groups, centre, subsample_size=10)
likelihood.exact(y, delta, near=None)
likelihood.kalman(y, delta=None, *, times=None, yerr=None)
likelihood.subsampled(y, delta, model_of, centre, *, K=None, groups=1000, subsample_size=10)
likelihood.whittle(y, delta, K=None, *, near=None)
drivers.Brownian()
drivers.CompoundPoisson(rate=1.0, law=None, mean=None, variance=None)
drivers.Gamma(shape=1.0)
drivers.GridDriver()
drivers.GridDriver.increments(rng, step, size)
drivers.JumpDriver()
drivers.JumpDriver.jumps(rng, size)
drivers.NormalInverseGaussian(shape=1.0, asymmetry=0.0)
drivers.TwoSidedPoisson(rate=1.0)
drivers.VarianceGamma(shape=1.0, asymmetry=0.0)
convert.from_carma_pack(sigma, ar_coefs, ma_coefs=(1.0,), noise=0.0, mean=0.0)
convert.from_eztao(log_ar, log_ma, noise=0.0, mean=0.0)
convert.from_roots(ar_roots, ma_roots=(), sigma2=1.0, noise=0.0, mean=0.0)
convert.from_tinygp(alpha, beta, noise=0.0, mean=0.0)
convert.from_variance(alpha, beta=(), variance=1.0, noise=0.0, mean=0.0)
convert.from_yuima(a, b, noise=0.0, mean=0.0, *, scale=1.0)
convert.one_sided_spectrum(model, frequency, delta=None)
convert.to_carma_pack(model)
convert.to_celerite2(model)
convert.to_eztao(model)
convert.to_roots(model)
convert.to_tinygp(model)
convert.to_yuima(model)
numpyro.CARMADistribution(model, delta=None, n=None, *, times=None, yerr=None, trend=None,
    likelihood="kalman", validate_args=None)
numpyro.CARMADistribution.sample(key, sample_shape=())
numpyro.CARMADistribution.log_prob(value, intermediates=None)
numpyro.default_prior(y, delta=None, *, order, times=None, noise=False, mean=True)
numpyro.stable_polynomial(x)
data.log_squared_returns(prices, *, times=None, absent=None)
"""
CALLS = SIGNATURES.replace("\n    ", " ").strip().splitlines()

EXPORTED = """
CARMA InputError JaxcarmaWarning Posterior __version__ aliasing_sum choose_K convert drivers fit
fit_many fit_spectrum likelihood load periodogram pseudo_marginal read_series select_order simulate
"""
SAVED = Path(__file__).parent / "fixtures" / "posterior-v1.nc"


def find(name):
    first, *rest = name.split(".")
    found = importlib.import_module(f"jaxcarma.{first}") if first in ("numpyro", "data") else None
    return functools.reduce(getattr, rest, found or getattr(jc, first))


def absent(thing, names):
    return [name for name in names.split() if not hasattr(thing, name)]


@pytest.mark.parametrize("line", CALLS, ids=lambda line: line.partition("(")[0])
def test_a_call_keeps_its_arguments(line):
    name, _, arguments = line.partition("(")
    released = inspect.signature(eval(f"lambda {arguments[:-1]}: None")).parameters
    function = find(name)
    # An instance that is called has the signature of its bound method.
    plain = inspect.isroutine(function) or inspect.isclass(function)
    now = dict(inspect.signature(function if plain else function.__call__).parameters)
    now.pop("self", None)
    for place, old in enumerate(released.values()):
        if old.kind is old.VAR_KEYWORD:
            assert old.kind in [new.kind for new in now.values()]
            continue
        new = now[old.name]
        assert new.kind == old.kind, old.name
        # A required argument may become optional.
        assert old.default is old.empty or new.default == old.default, old.name
        assert old.kind is old.KEYWORD_ONLY or list(now).index(old.name) == place, old.name
    for new in now.values():
        optional = new.default is not new.empty or new.kind in (new.VAR_KEYWORD, new.VAR_POSITIONAL)
        assert optional or new.name in released, new.name


def test_names_are_there_whatever_was_imported_first():
    """Importing a submodule rebinds its name in the package, as `jaxcarma.fit` could be."""
    code = """
import importlib, pkgutil, types, jaxcarma
for module in pkgutil.iter_modules(jaxcarma.__path__):
    if module.name != "__main__":
        importlib.import_module(f"jaxcarma.{module.name}")
from jaxcarma import *
print({name: isinstance(globals()[name], types.ModuleType) for name in jaxcarma.__all__})
"""
    is_module = ast.literal_eval(subprocess.check_output([sys.executable, "-c", code], text=True))
    expected = {name: name in ("convert", "drivers", "likelihood") for name in EXPORTED.split()}
    assert expected.items() <= is_module.items()
    assert set(expected) <= set(dir(jc))


def test_the_data_module_needs_no_import_of_its_own():
    code = "import jaxcarma; print(jaxcarma.data.log_squared_returns.__name__)"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"log_squared_returns"


def test_errors_and_warnings_keep_their_bases():
    assert issubclass(jc.InputError, ValueError) and issubclass(jc.JaxcarmaWarning, UserWarning)


def test_a_model_and_its_conversions_keep_their_attributes():
    model = jc.CARMA([1.0, 2.0], [0.5])
    assert absent(model, "alpha beta sigma2 noise mean order variance") == []
    for name, fields in {
        "roots": "ar_roots ma_roots sigma2",
        "tinygp": "alpha beta",
        "eztao": "log_ar log_ma",
        "carma_pack": "sigma ar_coefs ma_coefs",
        "yuima": "a b",
        "celerite2": "kernel",
    }.items():
        assert find(f"convert.to_{name}")(model)._fields == (*fields.split(), "noise", "mean")


def test_a_posterior_and_its_results_keep_their_attributes():
    post = jc.load(SAVED)
    members = """draws uncalibrated_draws mode order method reason warnings verdict complete
        calibrated settings series seconds stats details"""
    assert isinstance(post, jc.Posterior) and absent(post, members) == []
    assert {"alpha", "beta", "sigma2", "noise", "mean"} <= set(post.draws)
    assert {"mode", "mean", "sd", "ess", "rhat"} <= set(post.summary())
    assert post.warnings and all(isinstance(warning, str) for warning in post.warnings)
    assert absent(post.series, "values delta times yerr n holes notes warnings") == []
    assert absent(post.forecast(2), "times mean sd interval to_frame plot") == []
    assert absent(post.driver(), "times values summary plot") == []


def test_the_default_prior_keeps_its_methods():
    prior = find("numpyro.default_prior")(jc.load(SAVED).series.values, 1.0, order=(1, 0))
    assert absent(prior, "to_model from_model sample log_prob") == []


# Each flag with its default, if it has one. A leading ! marks a flag that is required.
READING = """--column --time --yerr --delta --transform --absent --missing --duplicates
    --decimal --date-order --time-unit --timezone --weekends --encoding --sheet"""
FITTING = """--order=2,1 --max-p=3 --method=auto --K --chains=4 --seed=0 --noise=False
    --calibrate --prior=default --sampler=mixed --groups --subsample-size"""
COMMANDS = {
    "demo": (0, "--out=jaxcarma-demo"),
    "fit": (1, f"{READING} {FITTING} --draws=10000 --warmup=3000 --out --json=False"),
    "select": (1, f"{READING} --max-p=3 --noise=False --seed=0 --json=False"),
    "forecast": (1, "--steps=20 --draws=100 --out --json=False"),
    "many": (
        -1,
        f"{READING} {FITTING} --draws=1000 --warmup=1000 !--out --id --save-draws=False "
        "--batch-size",
    ),
    "simulate": (
        0,
        "--alpha=1,2 --beta= --sigma2=1.0 --noise=0.0 --mean=0.0 --n=10001 -n=10001 --delta=1.0 "
        "--driver=brownian --seed=0 --out",
    ),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_keeps_its_flags(command):
    paths, flags = COMMANDS[command]
    parameters = typer.main.get_command(cli.app).commands[command].params
    options = [one for one in parameters if one.param_type_name == "option"]
    now = {
        "!" * one.required + flag + ("" if one.default is None else f"={one.default}")
        for one in options
        for flag in one.opts
    }
    assert set(flags.split()) - now == set()
    assert {flag for flag in now if flag.startswith("!")} <= set(flags.split())
    # One path may become any number of them, which is -1.
    counts = [one.nargs for one in parameters if one not in options]
    assert sum(counts) == paths or (paths, counts) == (1, [-1])


def test_the_version_flag(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["--version"])
    assert capsys.readouterr().out.strip() == jc.__version__
