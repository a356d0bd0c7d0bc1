"""The documentation's code, the notebooks and the benchmarks all run."""

import json
import os
import re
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
RUN_ELSEWHERE = re.compile(r"^(make |pip install |python benchmarks/).*\n", re.MULTILINE)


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
    assert {language for language, _ in blocks} <= {"sh", "python", "text", "math"}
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


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=name)
def test_a_notebook_runs_and_names_its_device(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCARMA_QUICK", "1")
    notebook = nbformat.read(path, as_version=4)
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
    names += jc.Posterior.__annotations__
    assert [name for name in names if not name.startswith("_") and name not in documented] == []
