"""Imports point one way, stay light, and compile nothing."""

import ast
import graphlib
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "lib" / "spillover"
LAYERS = ["moved", "atomic", "model", "numerics", "solvers"]
LAYERS += ["estimation", "inputs"]
LAYERS += ["results", "fitting", "replication", "cli", "__main__"]
MODULES = sorted(path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")


def dotted(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


def imported(nodes, path):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = dotted(path).split(".")[: -node.level] if node.level else []
            home = ".".join(filter(None, [*base, node.module]))
            yield from (f"{home}.{alias.name}" for alias in node.names)


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=os.environ | environment, text=True).split()


@pytest.mark.parametrize("path", MODULES, ids=dotted)
def test_a_module_imports_only_from_its_own_layer_or_below(path):
    layer = dotted(path).split(".")[1]
    allowed = [*LAYERS[: LAYERS.index(layer) + 1], "__version__"]
    names = imported(ast.walk(ast.parse(path.read_text(encoding="utf-8"))), path)
    used = {name.split(".")[1] for name in names if name.startswith("spillover.")}
    assert used <= set(allowed)


@pytest.mark.parametrize("path", MODULES, ids=dotted)
def test_the_library_never_imports_the_book(path):
    names = imported(ast.walk(ast.parse(path.read_text(encoding="utf-8"))), path)
    assert not [name for name in names if name.startswith("spillover_book")]


def test_no_modules_import_each_other_even_inside_functions():
    known = {dotted(path).removesuffix(".__init__"): path for path in MODULES}

    def home(name):
        return name if name in known or "." not in name else home(name.rpartition(".")[0])

    graph = {}
    for name, path in known.items():
        names = imported(ast.walk(ast.parse(path.read_text(encoding="utf-8"))), path)
        graph[name] = {home(other) for other in names} & set(known) - {name}
    assert "spillover.results.plots" in graph["spillover.results.result"]
    graphlib.TopologicalSorter(graph).prepare()  # Raises CycleError, which names the modules.


def test_modules_load_with_the_core_dependencies_alone():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    core = {Requirement(line).name for line in needed} | sys.stdlib_module_names | {"spillover"}
    # numba brings llvmlite with it.
    core.add("llvmlite")
    extras = [
        (dotted(path), name)
        for path in MODULES
        for name in imported(ast.parse(path.read_text(encoding="utf-8")).body, path)
        if name.split(".")[0] not in core
    ]
    assert extras == []


def test_the_package_and_its_command_line_start_without_numerical_libraries():
    loaded = python("import sys, spillover, spillover.cli; print(*sys.modules)")
    assert {"numba", "scipy", "pandas", "matplotlib"}.isdisjoint(loaded)


def test_importing_every_module_compiles_nothing(tmp_path):
    names = [dotted(path) for path in MODULES if not path.stem.startswith("__")]
    code = f"""
import importlib
from numba import njit
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    for name in {names}:
        importlib.import_module(name)
    print(len(recorder.buffer))
    njit(lambda: 0)()
    print(len(recorder.buffer))
"""
    on_import, after_a_real_compilation = map(int, python(code, NUMBA_CACHE_DIR=str(tmp_path)))
    assert on_import == 0 < after_a_real_compilation
