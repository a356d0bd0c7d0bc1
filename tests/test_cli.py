import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxcarma as jc
from jaxcarma.cli import fitting, main, options
from jaxcarma.data import ReadOptions

QUICK = "--order 1,0 --draws 600 --warmup 500"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        return out, err

    run("simulate --alpha 0.5 --n 1000 --delta 0.25 --driver gamma:shape=2 --out y.csv")
    return run


def test_simulate_writes_the_librarys_series(run):
    expected = jc.simulate(jc.CARMA([0.5]), 1000, 0.25, jc.drivers.Gamma(2))
    np.testing.assert_array_equal(np.loadtxt("y.csv", delimiter=",", skiprows=1)[:, 1], expected)
    run("simulate --alpha 0.5 --n 1000 --delta 0.25 --driver gamma:shape=2 --out y.npy")
    np.testing.assert_array_equal(np.load("y.npy"), expected)
    assert run("simulate --n 3")[0].splitlines()[0] == "time,value"


def test_fit_prints_one_json_object(run):
    out, err = run(f"fit y.csv {QUICK} --no-calibrate --json")
    result = json.loads(out)
    assert (result["method"], result["order"], result["n"], result["delta"]) == (
        "exact",
        [1, 0],
        1000,
        0.25,
    )
    alpha = result["parameters"]["alpha_1"]
    assert {"mode", "mean", "sd", "ess", "rhat"} <= set(alpha) and abs(
        alpha["mean"] - 0.5
    ) < 4 * alpha["sd"]
    assert "1,000 values, interval 0.25, no holes" in err
    assert result["warnings"] and all(warning in err for warning in result["warnings"])
    assert [finding["message"] for finding in result["findings"]] == result["warnings"]
    assert "needs_calibration" in [finding["code"] for finding in result["findings"]]


def test_fit_writes_results_that_forecast_reads(run, tmp_path):
    assert "R-hat" in run(f"fit y.csv {QUICK} --calibrate --out results/a")[0]
    assert {path.name for path in (tmp_path / "results/a").iterdir()} == set(fitting.WRITTEN)
    ahead = json.loads(run("forecast results/a --steps 4 --json --out ahead")[0])
    np.testing.assert_allclose(ahead["sd"], jc.load("results/a/posterior.nc").forecast(4).sd)
    np.testing.assert_allclose(
        pd.read_csv("ahead/forecast.csv")["time"], [250, 250.25, 250.5, 250.75]
    )


def test_select_prints_the_orders(run):
    (row,) = json.loads(run("select y.csv --max-p 1 --json")[0])["orders"]
    assert (row["p"], row["q"]) == (1, 0)
    assert row["bic"] == pytest.approx(-2 * row["loglik"] + 2 * np.log(1000))


def test_an_unwritable_directory_is_found_before_fitting(run, monkeypatch):
    monkeypatch.setattr(
        "jaxcarma.fitting.dispatch.fit_either", lambda *_: pytest.fail("it began to fit")
    )
    assert "Cannot write" in run("fit y.csv --out y.csv/results", 2)[1]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit absent.csv", "absent.csv"),
        ("fit y.csv --column price", "price"),
        ("fit y.csv --order 2,2", "q < p"),
        ("fit y.csv --order two", "--order"),
        ("fit y.csv --delta 0", "positive"),
        ("fit y.csv --method fast", "one of"),
        ("fit y.csv --K -1", "K must be"),
        ("fit y.csv --transform log-squared-returns", "positive"),
        ("select y.csv --max-p 99", "limit"),
        ("simulate --alpha -1", "not stationary"),
        ("simulate --alpha x", "numbers"),
        ("simulate --driver gamma:rate=1", "shape"),
        ("simulate --out no/such/y.csv", "Cannot write"),
        ("forecast y.csv", "not a posterior"),
    ],
)
def test_bad_input_exits_with_2_and_its_cause(run, line, cause):
    out, err = run(line, 2)
    assert cause in err and "Traceback" not in err and not out


def test_every_reading_option_is_a_flag():
    assert list(options.READING) == list(vars(ReadOptions()))


def test_a_new_process_gives_the_same_result_and_the_same_error(run):
    """It reads the file in a child process while JAX is imported."""

    def anew(line):
        command = [sys.executable, "-m", "jaxcarma", *line.split()]
        return subprocess.run(command, capture_output=True, text=True)

    assert anew(f"fit y.csv {QUICK}").stdout == run(f"fit y.csv {QUICK}")[0]
    failed = anew("fit y.csv --column price")
    assert (failed.returncode, failed.stderr) == (2, run("fit y.csv --column price", 2)[1])
