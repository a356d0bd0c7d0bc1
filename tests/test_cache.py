"""Compiled programs on disk. Whatever is wrong with the folder costs a compile, and no more."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpyro import distributions

import jaxcarma as jc
from jaxcarma.runtime import identity, programs

pytestmark = pytest.mark.filterwarnings("ignore::jaxcarma.JaxcarmaWarning")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCARMA_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def traces():
    """Runs a small program as a new process would, and says how often it had to be traced."""
    seen = []

    def double(x):
        seen.append(x)
        return 2 * x

    def run(size=3):
        seen.clear()
        program = programs.Program(double)
        program.name = "double"
        np.testing.assert_array_equal(program(np.arange(size * 1.0)), 2 * np.arange(size))
        return len(seen)

    return run


def test_a_stored_program_is_not_traced_again(folder, traces):
    assert [traces(), traces(), traces(4)] == [1, 0, 1]
    assert folder.stat().st_mode & 0o777 == 0o700
    assert [path.stat().st_mode & 0o777 for path in folder.iterdir()] == [0o600] * 2


def test_a_second_process_can_run_a_program_that_calls_lapack(folder):
    saved = Path(__file__).parent / "fixtures" / "posterior-v2.nc"
    code = "import sys, jaxcarma; print(jaxcarma.load(sys.argv[1]).driver().values.sum())"
    first, second = (subprocess.check_output([sys.executable, "-c", code, saved]) for _ in "12")
    assert first == second and np.isfinite(float(first))


def test_other_source_or_versions_do_not_share_a_program(folder, traces, monkeypatch):
    traces()
    before = identity.environment(jax.devices()[0])
    for part in (identity._SOURCE, jax.__version__, identity._version("blackjax")):
        assert part in before
    monkeypatch.setattr(identity, "environment", lambda _: before + "another")
    assert traces() == 1


@pytest.mark.parametrize(
    "spoil",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]],
    ids=["empty", "cut", "one bit"],
)
def test_a_damaged_entry_is_compiled_and_stored_again(folder, traces, spoil):
    traces()
    (entry,) = folder.iterdir()
    entry.write_bytes(spoil(entry.read_bytes()))
    assert [traces(), traces()] == [1, 0]


@pytest.mark.parametrize("part", ["folder", "entry"])
def test_what_others_can_write_to_is_never_loaded(folder, traces, part):
    traces()
    (folder if part == "folder" else next(folder.iterdir())).chmod(0o777)
    assert traces() == 1


def test_a_folder_that_cannot_be_made_is_no_error(folder, traces, monkeypatch):
    folder.write_text("a file")
    monkeypatch.setenv("JAXCARMA_CACHE", str(folder / "below"))
    assert [traces(), traces()] == [1, 1]


def test_a_full_disk_is_no_error_and_leaves_nothing(folder, traces, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", refuse)
    assert traces() == 1 and not list(folder.iterdir())


def test_a_jax_that_cannot_store_programs_is_no_error(folder, traces, monkeypatch):
    traces()
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert [traces(), traces(4), traces(4)] == [1, 1, 1]


def test_the_cache_can_be_switched_off(tmp_path, traces, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXCARMA_CACHE", "off")
    assert [traces(), traces()] == [1, 1] and not list(tmp_path.iterdir())


def test_the_programs_used_longest_ago_make_room(folder, traces, monkeypatch):
    traces(2)
    (first,) = folder.iterdir()
    monkeypatch.setenv("JAXCARMA_CACHE_MB", str(2.7 * first.stat().st_size / 2**20))
    (mine := folder / "notes.txt").write_text("x" * 100_000)
    traces(3)
    for path in folder.iterdir():
        os.utime(path, (1, 1) if path in (first, mine) else (2, 2))
    assert [traces(2), traces(4), traces(2), traces(3)] == [0, 1, 0, 1]
    assert mine.exists() and len(list(folder.iterdir())) == 3


FIT = """
import sys, jax, jaxcarma as jc, numpy as np
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
post = jc.fit(np.load(sys.argv[1]), 1.0, (1, 0), draws=500, warmup=500, progress=False)
print(sum("compile" in name for name in events), repr(float(post.draws["alpha"].mean())))
"""


@pytest.mark.slow
def test_processes_share_programs_between_series_of_nearby_lengths(folder, tmp_path):
    def start(name):
        command = [sys.executable, "-W", "ignore", "-c", FIT, tmp_path / name]
        return subprocess.Popen(command, stdout=subprocess.PIPE)

    def result(process):
        return [float(word) for word in process.communicate()[0].split()]

    np.save(tmp_path / "a.npy", jc.simulate(jc.CARMA([0.3]), 300))
    np.save(tmp_path / "b.npy", jc.simulate(jc.CARMA([0.1]), 333, seed=1))
    at_once = [start("a.npy"), start("a.npy")]
    first, second = map(result, at_once)
    assert first[0] + second[0] > 0 and first[1] == second[1]
    assert result(start("a.npy")) == [0, first[1]]
    assert result(start("b.npy"))[0] == 0


def test_a_prior_of_the_users_own_class_is_traced_afresh():
    centre = [0.2]

    class Mine(distributions.Normal):
        def log_prob(self, value):
            return -(((value - centre[0]) / 0.001) ** 2) / 2

    y = jc.simulate(jc.CARMA([0.3]), 300)
    for centre[0] in (0.2, -0.2):
        post = jc.fit(y, 1.0, (1, 0), prior={"mean": Mine()}, draws=500, progress=False)
        assert post.draws["mean"].mean() == pytest.approx(centre[0], abs=0.001)


@pytest.mark.parametrize(
    "law",
    [
        lambda x: distributions.LogNormal(x, 1.0),
        lambda x: distributions.Uniform(0.0, x),
        lambda x: distributions.TruncatedNormal(x, low=0.0),
        lambda x: distributions.Normal(x).expand([2]).to_event(1),
    ],
)
def test_numpyros_own_priors_share_a_program_whatever_their_numbers(law):
    first, second = (identity.describe(jax.tree.structure(law(x))) for x in (1.0, 2.0))
    assert first == second != identity.describe(jax.tree.structure(distributions.Normal()))
