"""A failed write, Ctrl-C or a mistyped option never costs a finished result."""

import os
import shutil
import signal
import stat
import subprocess
import sys
from pathlib import Path

import matplotlib.figure
import pandas as pd
import pytest

import jaxcarma as jc
from jaxcarma.cli import main

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals, limits and file modes")

SAVED = Path(__file__).parent / "fixtures" / "posterior-v1.nc"
FIT = "fit a.csv --order 1,0 --draws 500 --warmup 500 --out results"
MANY = "many a.csv b.csv --order 1,0 --draws 500 --warmup 500 --out survey"


def run(line, status=0):
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    assert stop.value.code == status


def contents(directory):
    return {path.name: path.read_bytes() for path in Path(directory).iterdir() if path.is_file()}


def mode(path):
    return stat.S_IMODE(Path(path).stat().st_mode)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A directory with two series, a finished fit and a finished survey."""
    directory = tmp_path_factory.mktemp("finished")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(directory)
        run("simulate --alpha 0.5 --n 200 --seed 1 --out a.csv")
        run("simulate --alpha 0.3 --n 200 --seed 2 --out b.csv")
        run(FIT)
        run(f"{MANY} --save-draws")
    return directory


@pytest.fixture(autouse=True)
def _in_a_copy(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(finished, tmp_path / "copy"))


LIMITED = """
import gc, resource, sys
import jaxcarma as jc

post = jc.load("results/posterior.nc")
soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
for limit in sys.argv[1:]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(limit), hard))
    try:
        post.save("results/posterior.nc")
    except jc.InputError as error:
        print(error)
    gc.collect()
resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))
post.save("afterwards.nc")
"""


def test_a_save_that_cannot_be_written_raises_and_leaves_the_old_file():
    before = contents("results")
    size = len(before["posterior.nc"])
    limits = [str(limit) for limit in (0, 2000, size // 4, size // 2, 9 * size // 10)]
    done = subprocess.run([sys.executable, "-c", LIMITED, *limits], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Cannot write results/posterior.nc: File too large") == len(limits)
    assert contents("results") == before
    assert jc.load("afterwards.nc").summary().equals(jc.load("results/posterior.nc").summary())


def test_ctrl_c_during_a_refit_keeps_the_complete_results():
    before = contents("results")
    command = [sys.executable, "-m", "jaxcarma", *FIT.split(), "--draws", "400000"]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    # A test run in the background inherits an ignored SIGINT, and would pass that on.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, text=True, **pipes) as process:
        signal.signal(signal.SIGINT, inherited)
        for line in process.stderr:
            if line.startswith("Sampling") and not line.rstrip().endswith(" 0%"):
                process.send_signal(signal.SIGINT)
                break
        told = process.stderr.read()
    assert process.returncode == 130, told
    assert contents("results") == before
    assert contents("results/incomplete").keys() == before.keys()
    assert not jc.load("results/incomplete/posterior.nc").complete
    assert "in results are kept" in told and "results/incomplete" in told


def while_the_figure_is_saved(monkeypatch, action):
    savefig = matplotlib.figure.Figure.savefig

    def disturbed(*arguments, **options):
        action()
        savefig(*arguments, **options)

    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", disturbed)


def test_ctrl_c_while_results_are_written_waits_for_all_of_them(monkeypatch):
    before = contents("results")
    while_the_figure_is_saved(monkeypatch, lambda: signal.raise_signal(signal.SIGINT))
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    run(f"{FIT} --seed 1", 130)
    assert signal.signal(signal.SIGINT, inherited) is signal.default_int_handler
    after = contents("results")
    assert [name for name in before if after[name] == before[name]] == []


def test_new_draws_are_never_left_beside_an_old_figure(monkeypatch):
    def fill_the_disk():
        raise OSError(28, "No space left on device")

    while_the_figure_is_saved(monkeypatch, fill_the_disk)
    run(f"{FIT} --seed 1", 2)
    assert list(contents("results")) == ["posterior.nc"]
    assert jc.load("results/posterior.nc").settings["seed"] == 1


def test_a_closed_pipe_does_not_cost_the_draws(monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with pytest.raises(BrokenPipeError), open(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        patch.setattr(sys, "stderr", sys.stderr)
        run(f"{FIT} --seed 1", 1)
    assert jc.load("results/posterior.nc").settings["seed"] == 1


def assert_the_table_names_its_own_draws(table, seed):
    assert len(table) == 2
    for _, row in table.iterrows():
        post = jc.load(Path("survey", row["file"]))
        assert post.settings["seed"] == seed
        assert post.draws["alpha"].mean() == pytest.approx(row["alpha_1_mean"], rel=1e-12)


def test_a_survey_with_other_settings_keeps_the_earlier_draws(capsys):
    run(f"{MANY} --save-draws --seed 1")
    second = pd.read_csv("survey/summary.csv")
    run(f"{MANY} --save-draws")
    assert "(2 of them earlier)" in capsys.readouterr().out
    assert_the_table_names_its_own_draws(pd.read_csv("survey/summary.csv"), seed=0)
    assert_the_table_names_its_own_draws(second, seed=1)


def test_a_survey_of_other_data_keeps_the_earlier_draws():
    first = pd.read_csv("survey/summary.csv")
    shutil.copy("b.csv", "a.csv")
    run(f"{MANY} --save-draws")
    assert_the_table_names_its_own_draws(first, seed=0)


def test_a_survey_refits_a_series_whose_draws_are_gone(capsys):
    next(Path("survey/posteriors").iterdir()).unlink()
    run(f"{MANY} --save-draws")
    assert "(1 of them earlier)" in capsys.readouterr().out
    assert_the_table_names_its_own_draws(pd.read_csv("survey/summary.csv"), seed=0)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [("--column vaule", "vaule"), ("--id nmae", "nmae"), ("--yerr value --method exact", "a.csv")],
)
def test_a_survey_that_fits_nothing_leaves_the_table(mistake, cause, capsys):
    before = contents("survey")
    run(f"{MANY} {mistake}", 2)
    told = capsys.readouterr().err
    assert cause in told and "left as it was" in told
    assert contents("survey") == before


def test_a_first_survey_that_fits_nothing_lists_the_errors():
    run(f"{MANY} --column vaule --out new", 2)
    assert list(pd.read_csv("new/summary.csv")["error"].str.contains("vaule")) == [True, True]


def test_the_right_command_restores_a_table_without_fitting(capsys):
    before = contents("survey")
    run(f"{MANY.replace('b.csv', 'c.csv')} --save-draws")
    assert contents("survey") != before
    run(f"{MANY} --save-draws")
    assert "(2 of them earlier)" in capsys.readouterr().out
    assert contents("survey") == before


@pytest.mark.parametrize("old", [0o600, 0o664, 0o400], ids=oct)
def test_saving_over_a_file_keeps_its_mode(old):
    Path("old.nc").touch()
    Path("old.nc").chmod(old)
    jc.load(SAVED).save("old.nc")
    assert mode("old.nc") == old and jc.load("old.nc").complete


def test_a_new_file_has_the_usual_mode():
    Path("usual").touch()
    jc.load(SAVED).save("new.nc")
    assert mode("new.nc") == mode("usual")


def test_every_command_keeps_the_modes_of_the_files_that_it_replaces(monkeypatch):
    paths = [*Path("results").iterdir(), Path("survey/summary.csv"), Path("b.csv")]
    for path in paths:
        path.write_bytes(b"")
        path.chmod(0o600)
    while_written = []
    while_the_figure_is_saved(
        monkeypatch, lambda: while_written.extend(map(mode, Path("results").iterdir()))
    )
    run("simulate --alpha 0.3 --n 200 --seed 2 --out b.csv")
    run(FIT)
    run(f"{MANY} --save-draws")
    assert all(path.stat().st_size for path in paths)
    assert {mode(path) for path in paths} == set(while_written) == {0o600}
