"""Imports point one way, and importing the package costs and changes little."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcarma as jc

ROOT = Path(jc.__file__).parent
BASE = {"errors", "checks", "_version"}
LAYERS = ["runtime", "process", "likelihood", "inference", "report"]
MAY_IMPORT = {name: BASE | set(LAYERS[: k + 1]) for k, name in enumerate(LAYERS)}
MAY_IMPORT["report"] |= {"data"}
MAY_IMPORT |= {"data": BASE | {"data"}} | dict.fromkeys(BASE, BASE)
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


@pytest.mark.parametrize("part", LAYERS[:-1])
def test_the_lower_layers_touch_no_file_or_screen(part):
    assert not {name[0] for name in imports(part)} & IMPURE
    assert not {node.id for node in nodes(part) if isinstance(node, ast.Name)} & {"print", "open"}


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxcarma
assert dict(jax.config.values) == before
print(*{"pandas", "matplotlib", "numpyro", "blackjax", "optax", "xarray"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b""
