"""Each pair of features works or is refused at once, as the table in docs/combinations.md says."""

import itertools
import os
import re
import subprocess
import sys
from pathlib import Path

import combinations
import numpy as np
import pytest
from numpyro import distributions

import jaxcarma as jc
from jaxcarma import cli
from jaxcarma.fitting import run

PAGE = Path(__file__).parents[1] / "docs" / "combinations.md"
BANDS = {"bands": np.arange(40) % 2, "times": np.arange(40.0), "yerr": 0.1}
REFUSED = {
    ("bands", "driver"): (BANDS | {"driver": "nig"}, "for one series"),
    ("bands", "calibration"): (BANDS | {"calibrate": True}, "alibrat"),
    ("auto", "prior"): (
        {"delta": 1.0, "order": "auto", "prior": {"alpha": distributions.Gamma(1)}},
        "belongs to one order",
    ),
}


def documented():
    """Each pair's cell. The table is a triangle, whose columns are numbered as its rows."""
    rows = re.findall(r"^\| \d+ (\w+)[^|]*\|(.*)", PAGE.read_text("utf-8"), re.MULTILINE)
    names = [name.lower() for name, _ in rows]
    return {
        frozenset((names[k], other)): cell.strip()
        for k, (_, cells) in enumerate(rows)
        for other, cell in zip(names[:k], cells.split("|"), strict=False)
    }


def test_the_table_is_what_is_tested():
    scenarios = [one.split() for one in combinations.SCENARIOS + combinations.IN_NUMPYRO]
    table, features = documented(), set().union(*scenarios)
    assert table.keys() == set(map(frozenset, itertools.combinations(features, 2)))
    works = {frozenset(pair) for one in scenarios for pair in itertools.combinations(one, 2)}
    refused = {*map(frozenset, REFUSED), frozenset(("prior", "command"))}
    for pair, cell in table.items():
        assert cell == ("✓" if pair in works else "no" if pair in refused else "–"), pair
        assert cell != "–" or "numpyro" in pair or pair < {"regular", "holes", "uneven"}


@pytest.mark.parametrize("pair", REFUSED, ids=" ".join)
def test_a_pair_is_refused_before_any_search(pair, monkeypatch):
    monkeypatch.delattr(run, "search")
    options, words = REFUSED[pair]
    with pytest.raises(jc.InputError, match=words):
        jc.fit(np.random.default_rng(0).standard_normal(40), progress=False, **options)


def test_the_command_line_refuses_a_prior_of_ones_own(tmp_path, capsys):
    np.savetxt(tmp_path / "y.txt", np.random.default_rng(0).standard_normal(40))
    with pytest.raises(SystemExit, match="2"):
        cli.main(["fit", str(tmp_path / "y.txt"), "--prior", "alpha=Gamma(1)"])
    assert "numpyro distributions" in " ".join(capsys.readouterr().err.split())


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario", combinations.SCENARIOS, ids=lambda x: x.partition(" errors")[0]
)
def test_a_combined_fit_finds_the_truth(scenario, tmp_path):
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    words = [sys.executable, combinations.__file__, scenario]
    done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario", combinations.IN_NUMPYRO, ids=lambda x: x.partition(" errors")[0]
)
def test_a_numpyro_density_peaks_near_the_truth(scenario, x64):
    rate, slope = combinations.RATE, combinations.SLOPE
    points = [(rate, slope), (3 * rate, slope), (rate / 4, slope), (rate, slope + 0.3)]
    true, *others = (combinations.numpyro_log_density(scenario.split(), *x) for x in points)
    assert true > max(others)
