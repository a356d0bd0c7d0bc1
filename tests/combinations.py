"""Fits that combine many features. As a script, it makes one and checks it against the truth."""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpyro import distributions

import jaxcarma as jc
from jaxcarma import cli
from jaxcarma.numpyro import CARMADistribution, MultibandDistribution

_ALWAYS = "errors noise regressors save forecast"
SCENARIOS = [
    f"regular driver calibration prior many devices {_ALWAYS}",
    f"holes bands prior many devices {_ALWAYS}",
    f"uneven driver prior devices {_ALWAYS}",
    f"uneven bands {_ALWAYS}",
    f"regular bands auto command {_ALWAYS}",
    f"holes driver auto calibration command {_ALWAYS}",
    f"uneven auto calibration many devices command {_ALWAYS}",
]
IN_NUMPYRO = [
    f"numpyro {times} {kind} errors noise regressors prior"
    for times in ("regular", "holes", "uneven")
    for kind in ("driver", "bands")
]
N, RATE, SLOPE, NOISE = 300, 0.3, 0.8, 0.1
MODEL, DRIVER = jc.CARMA([RATE], mean=5.0), jc.drivers.BrownianWithJumps(0.1, 0.6)


def table_for(features, seed):
    rng = np.random.default_rng([seed, 1])
    times = np.cumsum(rng.uniform(0.2, 1.8, N)) if "uneven" in features else np.arange(N) * 1.0
    table = pd.DataFrame(
        {"id": seed, "time": times, "band": np.arange(N) % 2 * ("bands" in features)}
    )
    table["x"], table["error"] = rng.standard_normal(N), rng.uniform(0.1, 0.3, N)
    process = jc.simulate(
        MODEL, times=times, driver=DRIVER if "driver" in features else None, seed=seed
    )
    sds = np.sqrt(NOISE + table["error"] ** 2)
    table["value"] = process + SLOPE * table["x"] + sds * rng.standard_normal(N)
    table.loc[[20, 21, 22, 100, 201] * ("holes" in features), "value"] = np.nan
    return table


def options_for(features):
    return (
        {"order": "auto" if "auto" in features else (1, 0), "max_p": 1, "noise": True, "ess": 200}
        | ({"driver": "jumps"} if "driver" in features else {})
        | ({"calibrate": True} if "calibration" in features else {})
        | ({"prior": {"alpha": distributions.Uniform(0.2, 0.4)}} if "prior" in features else {})
    )


def by_python(features, tables):
    def data(table):
        return {
            "times": table["time"].to_numpy(),
            "yerr": table["error"].to_numpy(),
            "bands": table["band"].to_numpy() if "bands" in features else None,
            "regressors": {"x": table["x"].to_numpy()},
        }

    options = options_for(features) | {"progress": False}
    options["devices"] = jax.devices() if "devices" in features else None
    if "many" not in features:
        return [jc.fit(tables[0]["value"].to_numpy(), **data(tables[0]), **options)]
    each = {name: [data(table)[name] for table in tables] for name in data(tables[0])}
    return jc.fit_many([table["value"].to_numpy() for table in tables], **each, **options)


def command(words):
    try:
        cli.main(words.split())
    except SystemExit as stop:
        assert stop.code == 0


def by_command(features, tables):
    pd.concat(tables).to_csv("data.csv", index=False)
    flags = "--column value --time time --yerr error --regressor x --noise --ess 200 --out out"
    flags += " --order auto --max-p 1" if "auto" in features else " --order 1,0"
    for feature, flag in {
        "bands": "--band band",
        "driver": "--driver jumps",
        "calibration": "--calibrate",
    }.items():
        flags += f" {flag}" * (feature in features)
    command(f"{'many --id id --save-draws' if 'many' in features else 'fit'} data.csv {flags}")
    saved = sorted(Path("out").rglob("*.nc"))
    Path("future.csv").write_text("x\n0\n1\n")
    command(f"forecast {saved[0]} --steps 2 --regressors future.csv --quantile 0.1")
    return [jc.load(path) for path in saved]


def check(features):
    assert len(jax.devices()) == 2
    tables = [table_for(features, seed) for seed in range(2 if "many" in features else 1)]
    posts = (by_command if "command" in features else by_python)(features, tables)
    assert len(posts) == len(tables)
    for post in posts:
        assert isinstance(post, jc.Posterior), repr(post)
        for name, truth in {"alpha": RATE, "coefficients": SLOPE, "mean": 5.0}.items():
            draws = post.draws[name].reshape(post.draws["sigma2"].size, -1)
            assert (abs(draws.mean(axis=0) - truth) < 4 * draws.std(axis=0)).all(), name
        assert "prior" not in features or (abs(post.uncalibrated_draws["alpha"] - RATE) < 0.1).all()
        assert ("driver_rate" in post.draws) == ("driver" in features) and "noise" in post.draws
        assert post.calibrated == ("calibration" in features)
        assert len(post.bands) == 2 * ("bands" in features)
        post.save("again.nc")
        future = {"regressors": {"x": np.append(np.zeros(30), 1.0)}, "steps": 31}
        ahead, again = post.forecast(**future), jc.load("again.nc").forecast(**future)
        np.testing.assert_array_equal(ahead.quantile(0.9), again.quantile(0.9))
        assert abs(ahead.mean[-1] - ahead.mean[-2] - SLOPE) < 0.25


def numpyro_log_density(features, rate, slope):
    """With a user's prior on the rate. The series is simulated at RATE and SLOPE."""
    table = table_for(features, 0)
    times, yerr, x, y = (table[name].to_numpy() for name in ("time", "error", "x", "value"))
    if "bands" in features:
        model = jc.SharedCARMA([rate], gain=[1.0, 1.0], mean=5.0, noise=NOISE)
        law = MultibandDistribution(
            model, times, table["band"].to_numpy(), yerr=yerr, trend=slope * x
        )
    else:
        clock = {"times": times} if "uneven" in features else {"delta": 1.0, "n": N}
        model = jc.CARMA([rate], mean=5.0, noise=NOISE)
        law = CARMADistribution(model, **clock, yerr=yerr, trend=slope * x, driver=DRIVER)
    return law.log_prob(y) + distributions.Gamma(3, 10).log_prob(rate)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jc.JaxcarmaWarning)
    check(sys.argv[1].split())
