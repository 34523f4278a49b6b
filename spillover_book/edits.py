"""Whether a reader has edited a chapter: its parameters and studies, against the book's record."""

import dataclasses
import dis
import hashlib
import inspect
import json
from collections.abc import Mapping
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

from spillover.atomic import write_atomically
from spillover.replication.checkpoints import Describe, changed_fields, contents, describe
from spillover_book import tables


def recorded(chapter: str) -> dict[str, dict[str, str]]:
    """Return the ``parameters`` and ``studies`` with which a chapter's tables were saved."""
    path = _path(chapter)
    stored = json.loads(path.read_text(encoding="utf-8")) if path.is_file() else {}
    return {"parameters": {}, "studies": {}} | stored


def record(chapter: str, **sections: dict[str, str]) -> None:
    """Replace the named sections of a chapter's record."""
    _path(chapter).parent.mkdir(exist_ok=True)
    write_atomically(_path(chapter), json.dumps(recorded(chapter) | sections, indent=1) + "\n")


def _path(chapter: str) -> Path:
    return tables.folder() / "chapters" / f"{chapter}.json"


def digest(task: Any) -> str | None:
    """Digest a task's code and the typed values that it reads; None if its source is hidden."""
    try:
        return hashlib.sha256(" ".join(describe(task, _typed)).encode()).hexdigest()[:16]
    except OSError:
        return None


def _typed(value: Any, part: Describe) -> list[str]:
    """Leave out whatever was computed or imported: rerunning replications checks those."""
    if type(value) in (bool, int, str, range, type(None)):
        return [repr(value)]
    if type(value) is float:
        # A computed number's last digits differ from machine to machine.
        return [repr(value) if float(f"{value:.8g}") == value else "computed"]
    words, children = [], contents(value) or []
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        children = changed_fields(value, part)
    elif isinstance(value, FunctionType) and value.__module__ == "__main__":
        words = ["".join(inspect.getsource(value).split())]
        children = [value.__defaults__, value.__kwdefaults__, _reads(value)]
    elif hasattr(value, "py_func"):  # compiled by numba
        children = [value.py_func]
    return words + [word for child in children for word in part(child) if word != "cycle"]


def _reads(function: FunctionType) -> Mapping[str, Any]:
    """Return the variables that a function takes from its notebook or from an outer function."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    names = sorted(_global_names(function.__code__) & function.__globals__.keys())
    outer = {name: cell.cell_contents for name, cell in cells}
    return {name: function.__globals__[name] for name in names} | outer


def _global_names(code: CodeType) -> set[str]:
    names = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return names.union(*(_global_names(one) for one in code.co_consts if isinstance(one, CodeType)))
