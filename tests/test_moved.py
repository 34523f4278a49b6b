"""Programs written against an earlier release keep their imports."""

import subprocess
import symtable
import sys
from importlib import import_module
from pathlib import Path

import pytest

from spillover.moved import MOVED, new_name

RELEASED = Path(__file__).with_name("released_imports.txt")
FOLDERS = {old.rpartition(".")[0] for old in MOVED}


def test_the_imports_of_the_released_chapters_run_in_a_new_process():
    used = "\nprint(style.BLUE, design.Design().n, Projection(3).rows)"
    code = RELEASED.read_text() + used
    printed = subprocess.check_output([sys.executable, "-W", "error", "-c", code], text=True)
    assert printed.split() == ["#0072B2", "500", "3"]


@pytest.mark.parametrize("old", sorted(MOVED.keys() - FOLDERS))
def test_an_old_name_is_the_new_module_and_no_copy_of_it(old):
    module = import_module(f"spillover.{old}")
    assert module is import_module(new_name(old))
    assert module.__spec__.name == new_name(old)


def test_a_name_that_never_existed_still_fails():
    with pytest.raises(ModuleNotFoundError):
        import_module("spillover.edges.nothing")


def test_an_old_name_hides_nothing_in_the_folder_that_it_is_imported_into():
    """Importing ``solvers.units.map`` binds ``map`` in that folder's own module."""
    for old in MOVED:
        folder, _, name = f"spillover.{old}".rpartition(".")
        if source := getattr(import_module(folder), "__file__", None):
            tables = [symtable.symtable(Path(source).read_text(encoding="utf-8"), source, "exec")]
            for table in tables:
                tables += table.get_children()
                assert name not in [s.get_name() for s in table.get_symbols() if s.is_global()], old
