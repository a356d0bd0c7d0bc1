"""The documentation's code, the notebooks and the benchmarks all run."""

import dataclasses
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import nbclient
import nbformat
import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = [
    p for p in sorted((ROOT / "benchmarks").glob("*.py")) if "__main__" in p.read_text("utf-8")
]
# These set up or repeat this very test run, or are run at a reduced size below.
RUN_ELSEWHERE = re.compile(r"^(make |pip install |(taskset -c 0 )?python benchmarks/).*\n", re.M)


def name(path):
    return path.name


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)


@pytest.fixture
def run(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {k: v for k, v in os.environ.items() if k != "JAXCARMA_DATA"} | {"PATH": path}

    def run(*words):
        done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_a_pages_code_runs(page, run):
    text = page.read_text("utf-8")
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    assert {language for language, _ in blocks} <= {"sh", "python", "text", "diff"}
    commands = RUN_ELSEWHERE.sub("", "".join(code for kind, code in blocks if kind == "sh"))
    run("bash", "-e", "-o", "pipefail", "-c", commands)
    run(sys.executable, "-c", "".join(code for kind, code in blocks if kind == "python"))


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_a_pages_links_resolve(page):
    for link, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", prose(page)):
        target = page.parent / link if link else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


WITH_THE_ADDITIONS = """
import numpy as np, jaxcarma as jc
from numpyro.distributions import Uniform
from jaxcarma.cli import main

rng = np.random.default_rng(0)
y, yerr = jc.simulate(jc.CARMA([0.02], sigma2=0.01), 600), rng.uniform(0.05, 0.2, 600)
y += 3 * yerr * rng.standard_normal(600)
given = {"yerr": yerr, "error_scale": True, "draws": 500}
post = jc.fit(y, 1.0, (1, 0), **given)
row = post.summary().loc["error_scale"]
assert abs(row["mean"] - 3) < 3 * row["sd"] < 0.5 and abs(post.residuals().std() - 1) < 0.1
post.save("post.nc")
assert (jc.load("post.nc").forecast(2).sd == post.forecast(2).sd).all()
assert "error_scale" in [axis.get_title() for axis in post.plot().axes]
(other,) = jc.fit_many([y], 1.0, (1, 0), **given | {"yerr": [yerr]})
assert abs(other.draws["error_scale"].mean() - row["mean"]) < row["sd"]
bounded = jc.fit(y, 1.0, (1, 0), prior={"error_scale": Uniform(1.0, 2.0)}, **given)
assert bounded.draws["error_scale"].max() < 2

both = [jc.fit(y, 1.0, (1, 0), method=m, draws=2000) for m in ("conditional", "kalman")]
a, b = (one.draws["sigma2"] for one in both)
assert both[0].method == "conditional" and 0 < abs(a.mean() - b.mean()) < 0.3 * b.std()
np.savetxt("y.txt", np.c_[y, yerr])
main("fit y.txt --column 1 --yerr 2 --time none --order 1,0 --draws 500 --error-scale".split())
"""


def test_the_recipes_for_a_parameter_and_a_likelihood_work(run, tmp_path):
    shutil.copytree(ROOT / "jaxcarma", tmp_path / "jaxcarma")
    sections = (ROOT / "docs" / "development.md").read_text("utf-8").split("\n## ")
    for section in sections:
        changes = re.findall(
            r"^```diff\n\+\+\+ (.*?)\n(.*?)^```", section, re.MULTILINE | re.DOTALL
        )
        assert len({file for file, _ in changes}) <= 3
        for file, lines in changes:
            old, new = (
                "".join(line[1:] for line in lines.splitlines(True) if line[0] != dropped)
                for dropped in "+-"
            )
            text = (tmp_path / file).read_text("utf-8") if old else ""
            assert text.count(old) == 1
            (tmp_path / file).write_text(text.replace(old, new), "utf-8")
    assert "error_scale" in run(sys.executable, "-c", WITH_THE_ADDITIONS)


NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# Each of these runs after the notebook's cell that is tagged "parameters".
SMALLER = {
    "application": "n, max_p, lengths = 4_002, 1, {'draws': 100, 'warmup': 100}",
    "custom_spectrum": "n, draws, tolerance = 2_001, 500, 0.02",
    "experiment1": "repeats = 20",
    "experiment2": "n, draws, warmup = 4_001, 100, 100",
    "hierarchical": "count, n, draws = 3, 40, 30",
    "survey": "count = 4",
}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_a_notebook_is_stored_whole_with_its_outputs(path):
    cells = nbformat.read(path, as_version=4).cells
    code = [cell for cell in cells if cell.cell_type == "code"]
    assert "%pip install" in code[0].source and "Running on" in code[1].outputs[0].text
    assert cells[-1].source.startswith("## What we learnt")
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    errors = [out.text for cell in code for out in cell.outputs if out.get("name") == "stderr"]
    assert all(text.startswith("JaxcarmaWarning") for text in errors)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_a_notebook_runs_and_names_its_device(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        if "parameters" in cell.metadata.get("tags", []):
            cell.source += "\n" + SMALLER[path.stem]
    nbclient.NotebookClient(
        notebook, timeout=1200, resources={"metadata": {"path": tmp_path}}
    ).execute()
    printed = "".join(
        out.get("text", "") for cell in notebook.cells for out in cell.get("outputs", [])
    )
    assert f"Running on {jax.devices()[0].device_kind}" in printed.splitlines()
    assert path.stat().st_size < 300_000


@pytest.mark.parametrize("script", SCRIPTS, ids=name)
def test_a_benchmark_runs(script, run):
    result = json.loads(run(sys.executable, script, "--quick", "--json"))
    assert any(result["devices"]["cpu"].values())
    assert (jax.default_backend() == "cpu") == any("no GPU" in note for note in result["notes"])


def test_the_ratio_of_devices_is_of_seconds_alone(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import harness

    cpu, other = ({"t": [{"K": 5, "full seconds": s, "ESS": 9.0}]} for s in (6.0, 2.0))
    assert harness.device_ratios(cpu, other) == {"t": [{"K": 5, "full ratio": 3.0}]}


def test_the_reference_names_everything_public():
    import jaxcarma as jc

    # Whole names in code spans: as a substring of the page, "load" or "exact" is found anywhere.
    spans = re.findall(r"`([^`\n]+)`", prose(ROOT / "docs" / "api.md"))
    documented = {word for span in spans for word in re.findall(r"\w+", span.partition("(")[0])}
    names = [*jc.__all__, *jc.likelihood.__all__, *jc.drivers.__all__, *dir(jc.Posterior)]
    names += [field.name for field in dataclasses.fields(jc.Posterior)]
    assert [name for name in names if not name.startswith("_") and name not in documented] == []
    generated = re.findall(r"^::: jaxcarma\.(\w+)", prose(ROOT / "docs" / "reference.md"), re.M)
    assert set(generated) == {*jc.__all__, "numpyro"} - {"__version__"}
