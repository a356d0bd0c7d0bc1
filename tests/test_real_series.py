"""Published and independently computed fits. These skip where the series are absent."""

import dataclasses

import numpy as np
import pytest

import jaxcarma as jc

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxcarma.JaxcarmaWarning")]

PRICES = {"column": "close", "transform": "log-squared-returns"}
MAXIMA = {
    "btc_bitfinex_200k.csv": {(1, 0): -47342.068, (2, 1): -32252.635, (3, 2): -31919.783},
    "btc_coinbase_43k.csv": {(1, 0): -15483.721, (2, 1): -12377.800},
}


def test_selection_reaches_the_known_maxima(real_data):
    for name, maxima in MAXIMA.items():
        table = jc.select_order(jc.read_series(real_data(name), **PRICES), progress=False)
        found = table.set_index(["p", "q"])["loglik"]
        assert all(found[order] > value - 0.01 for order, value in maxima.items())
        for (p, q), value in found.items():
            assert value > max(v for (a, b), v in found.items() if a <= p and b <= q) - 1


def test_the_default_matches_the_reference(real_data):
    post = jc.fit(jc.read_series(real_data("btc_bitfinex_200k.csv"), **PRICES), progress=False)
    peak = np.array([2.376207, 0.0102036, 16.562, 0.0531786])
    plain = dataclasses.replace(post, draws=post.uncalibrated_draws)
    sd, table = peak * [0.0112, 0.0662, 0.0249, 0.0553], plain.summary().drop("mean")
    assert post.calibrated and (post.summary().drop("mean")["sd"] > 1.5 * sd).all()
    assert post.method == "subsample" and (abs(table["mean"] - peak) < 0.3 * sd).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=0.15)


def test_the_subsampler_does_not_stick_at_a_slow_root(real_data):
    series = jc.read_series(real_data("btc_bitfinex_200k.csv"), **PRICES)
    part, full = (
        jc.fit(series, order=(3, 2), method=method, progress=False).summary()
        for method in ("subsample", "whittle")
    )
    assert (abs(part["mean"] - full["mean"]) < 0.15 * full["sd"]).all() and part["ess"].min() > 400
