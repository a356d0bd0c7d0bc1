"""Imports point one way, and importing the package costs and changes little."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcarma as jc

ROOT = Path(jc.__file__).parent
BASE = {"errors", "checks", "_version"}
BELOW = {
    "runtime": set(),
    "data": set(),
    "process": {"runtime"},
    "likelihood": {"runtime", "process"},
    "parameters": {"runtime", "process"},
    "sampling": {"runtime"},
    "report": {"runtime", "data", "process", "likelihood", "parameters"},
}
BELOW["fitting"] = set(BELOW)
MAY_IMPORT = {name: BASE | below | {name} for name, below in BELOW.items()}
MAY_IMPORT |= dict.fromkeys(BASE, BASE)
IMPURE = {"pandas", "matplotlib", "xarray", "rich", "typer", "pathlib", "sys"}


def nodes(part):
    for path in [*(ROOT / part).rglob("*.py"), *ROOT.glob(f"{part}.py")]:
        yield from ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imports(part):
    for node in nodes(part):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("part", sorted(MAY_IMPORT))
def test_imports_point_one_way(part):
    assert {name[1] for name in imports(part) if name[0] == "jaxcarma"} <= MAY_IMPORT[part]


@pytest.mark.parametrize("part", ["process", "likelihood", "parameters", "sampling"])
def test_the_lower_layers_touch_no_file_or_screen(part):
    assert not {name[0] for name in imports(part)} & IMPURE
    assert not {node.id for node in nodes(part) if isinstance(node, ast.Name)} & {"print", "open"}


def test_no_files_import_each_other_even_for_types():
    def module(path):
        return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        )

    files = {module(path): path for path in ROOT.rglob("*.py")}
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module in files:
                parts = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {part if part in files else node.module for part in parts}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(files)


def loaded_by(code):
    report = "import sys; print('Loaded:', *{name.partition('.')[0] for name in sys.modules})"
    output = subprocess.check_output([sys.executable, "-c", f"{code}\n{report}"], text=True)
    return set(output.rpartition("Loaded:")[2].split())


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    loaded = loaded_by("""
import jax
before = dict(jax.config.values)
import jaxcarma
jaxcarma.fit, jaxcarma.fit_many, jaxcarma.likelihood, jaxcarma.simulate
assert before.items() <= dict(jax.config.values).items()
""")
    assert not loaded & {"pandas", "matplotlib", "numpyro", "blackjax", "optax", "xarray"}


@pytest.mark.parametrize("words", [["--help"], ["fit", "--help"], ["--version"]], ids=" ".join)
def test_help_does_not_import_jax(words):
    loaded = loaded_by(f"""
from jaxcarma.cli import main
try:
    main({words})
except SystemExit as stop:
    assert stop.code == 0
""")
    assert "typer" in loaded and not loaded & {"jax", "jaxlib", "pandas", "scipy"}
