import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcarma as jc
from jaxcarma.cli import main
from jaxcarma.runtime import stacking, stepping
from jaxcarma.runtime.programs import Program

pytestmark = pytest.mark.filterwarnings("ignore::jaxcarma.JaxcarmaWarning")

SERIES = [jc.simulate(jc.CARMA([0.2 + 0.1 * k]), 300 + 30 * k, seed=k) for k in range(6)]


def fit_many(series, **settings):
    return jc.fit_many(series, 1.0, (1, 0), progress=False, **settings)


def means(posts):
    return [post.draws["alpha"].mean() for post in posts]


def test_each_result_is_its_own_and_a_bad_series_spoils_none():
    holed = np.where(np.arange(300) % 9 == 4, np.nan, SERIES[0])
    with pytest.warns(jc.JaxcarmaWarning, match="2 of 9 series could not"):
        constant, *posts, words, with_holes = fit_many([np.ones(50), *SERIES, ["a"] * 20, holed])
    assert isinstance(constant, jc.InputError) and isinstance(words, jc.InputError)
    assert with_holes.method == "kalman" and with_holes.series.holes == 33
    np.testing.assert_allclose(means(fit_many(SERIES[::-2])), means(posts[::-2]), rtol=1e-6)
    alone = jc.fit(SERIES[3], 1.0, (1, 0), progress=False).summary()
    assert (abs(posts[3].summary()["mean"] - alone["mean"]) < 0.1 * alone["sd"]).all()


def test_new_lengths_compile_nothing():
    fit_many(SERIES)
    posts = fit_many([y[:-7] for y in SERIES])
    assert [post.seconds["compile"] for post in posts] == [0] * 6


def test_bad_arguments_are_refused_at_once():
    assert fit_many([]) == []
    for series, settings, cause in [
        (SERIES[0], {}, "one series"),
        (SERIES, {"times": [None]}, "one entry for each"),
        (SERIES, {"method": "?"}, "one of"),
        (SERIES, {"batch_size": 0}, "batch_size"),
    ]:
        with pytest.raises(jc.InputError, match=cause):
            fit_many(series, **settings)


def test_a_survey_stacks_its_series_holds_few_and_leaves_no_thread(monkeypatch):
    monkeypatch.setattr(stacking.backend, "cores", lambda: 2)
    double, taken = Program(lambda data, shared, chains: 2 * chains), []

    def items():
        for k in range(1000):
            taken.append(k)
            yield k

    def steps(k):
        once = yield stepping.Call(double, None, None, np.array([k]))
        return (yield stepping.Call(double, None, None, once))[0]

    monkeypatch.setattr(double, "compile", lambda *_: pytest.fail("a series ran alone"))
    results = stacking.run_stacked(steps, items(), 2, tuple(jax.devices()[:1]))
    for _, (item, result) in zip(range(20), results, strict=False):
        assert result == 4 * item
    results.close()
    assert len(taken) <= 28
    assert not [t for t in threading.enumerate() if t.name == "jaxcarma_stack"]


def test_a_stack_is_narrowed_to_the_devices_memory(monkeypatch):
    monkeypatch.setattr(stacking.backend, "cores", lambda: 1)
    # Each row's result takes 8 MB, and the stacks may use half of the memory.
    monkeypatch.setattr(stacking.backend, "memory", lambda: 70e6)
    outer, widths, call = Program(lambda fixed, x: x * x[:, None] + fixed), [], stacking._call

    def recorded(shape, rows, width, devices):
        widths.append(width)
        return call(shape, rows, width, devices)

    def steps(k):
        results = yield stepping.Each(outer, k, [np.ones(1000), np.full(1000, 2.0)])
        return [x[0, 0] for x in results]

    monkeypatch.setattr(stacking, "_call", recorded)
    results = dict(stacking.run_stacked(steps, range(20), 64, tuple(jax.devices()[:1])))
    assert results == {k: [k + 1, k + 4] for k in range(20)}
    assert widths == [4] * 10


def test_a_survey_of_light_curves_makes_no_call_for_one_series_alone(monkeypatch):
    rng, called, call = np.random.default_rng(0), set(), Program.__call__

    def recorded(program, *arguments):
        called.add(program.name)
        return call(program, *arguments)

    monkeypatch.setattr(Program, "__call__", recorded)
    times = [np.cumsum(rng.exponential(1, len(y))) for y in SERIES]
    posts = jc.fit_many(SERIES, order=(1, 0), times=times, yerr=0.1, ess=400, progress=False)
    assert all(post.summary()["ess"].min() >= 400 for post in posts)
    assert len(called) == 4 and all(name.startswith("stacked ") for name in called)


def long_table(path, count):
    parts = [
        pd.DataFrame(
            {
                "name": f"={k}/x",
                "time": np.arange(300),
                "value": jc.simulate(jc.CARMA([0.3]), 300, seed=k),
            }
        )
        for k in range(count)
    ]
    pd.concat([*parts, parts[0].assign(name="flat", value=1.0)]).to_csv(path, index=False)
    return ["many", str(path), "--id", "name", "--order", "1,0", "--out", str(path.parent / "out")]


def test_a_killed_run_resumes_without_redoing_anything(tmp_path, capsys):
    arguments, journal = long_table(tmp_path / "long.csv", 40), tmp_path / "out" / "journal.jsonl"
    with subprocess.Popen([sys.executable, "-m", "jaxcarma", *arguments]) as process:
        while process.poll() is None and not (
            journal.exists() and journal.read_bytes().count(b"\n")
        ):
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    before = journal.read_bytes().rpartition(b"\n")[0] + b"\n"
    journal.write_bytes(before + b'{"version": 1, "id": "cut sh')
    with pytest.raises(SystemExit, match="0"):
        main(arguments)
    kept = before.count(b"\n")
    assert f"40 series fitted ({kept} of them earlier)" in capsys.readouterr().out
    assert journal.read_bytes().startswith(before) and journal.read_bytes().count(b"\n") == 41
    table = pd.read_csv(tmp_path / "out" / "summary.csv")
    assert list(table["id"]) == [f"'={k}/x" for k in range(40)] + ["flat"]
    assert (
        "constant" in table["error"].iloc[-1] and table["alpha_1_mean"][:40].between(0.1, 0.7).all()
    )


def test_changed_settings_are_not_resumed(tmp_path, capsys):
    arguments = long_table(tmp_path / "long.csv", 2)
    for extra, earlier in [([], 0), ([], 2), (["--seed", "1", "--save-draws"], 0)]:
        with pytest.raises(SystemExit, match="0"):
            main(arguments + extra)
        assert f"({earlier} of them earlier)" in capsys.readouterr().out
    row = pd.read_csv(tmp_path / "out" / "summary.csv").iloc[1]
    assert means([jc.load(tmp_path / "out" / row["file"])]) == [pytest.approx(row["alpha_1_mean"])]


SHARDED = """
import json, sys, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
address, rank, path = sys.argv[1:]
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address,
                           cluster_detection_method="deactivate")
import jaxcarma as jc
shared = {"devices": jax.devices(), "progress": False}
series = [*np.load(path).values(), np.ones(50)]
*posts, error = jc.fit_many(series, 1.0, (1, 0), batch_size=2, **shared)
one = jc.fit(series[0], 1.0, (1, 0), draws=1000, warmup=1000, **shared)
means = [p.draws["alpha"].mean() for p in [*posts, one]]
print(json.dumps([jax.device_count(), repr(error), means]))
"""


@pytest.mark.slow
def test_two_processes_with_two_devices_each_give_the_same_results(tmp_path):
    np.savez(tmp_path / "series.npz", *SERIES)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", SHARDED, address, rank, tmp_path / "series.npz"],
            stdout=subprocess.PIPE,
            env=environment | {"JAX_PLATFORMS": "cpu"},
        )
        for rank in "01"
    ]
    try:
        outputs = [process.communicate(timeout=900)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    posts = fit_many(SERIES)
    sds = np.array([post.draws["alpha"].std() for post in [*posts, posts[0]]])
    for output in outputs:
        devices, error, found = json.loads(output.splitlines()[-1])
        assert devices == 4 and error.startswith("InputError") and "constant" in error
        assert (abs(np.subtract(found, means([*posts, posts[0]]))) < 0.1 * sds).all()
