"""Finished replications on disk: one JSON file each, and a manifest that names their task.

The manifest holds the task's fingerprint, so that a folder never mixes two studies. Reading a
task's bytecode and values takes about a millisecond. It catches an edited notebook function, or a
changed setting, that a name would not show, and that rerunning a few replications could miss: two
tests at different levels agree on most samples. A pickle would not do. It refers to a module's
function by name alone, and holds a notebook's with the name of a temporary file.
"""

import dataclasses
import hashlib
import json
import math
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib

from spillover.atomic import write_atomically

FORMAT_VERSION = 2
# Numbers this close are one result, found by two versions of a solver or on two processors.
RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 1e-4, 1e-8

Rows = list[dict[str, Any]]
Recompute = Callable[[list[int]], dict[int, Rows]]

# Takes a value to the words that stand for it.
Describe = Callable[[Any], list[str]]


def open_checkpoints(
    folder: str | os.PathLike[str], task: Callable[..., Any], recompute: Recompute
) -> "Checkpoints":
    """Return the checkpoints of ``task`` in a folder, which is made if it does not exist.

    If another version of the library wrote the folder, ``recompute`` is asked for up to three
    of its replications again. Only the manifest is then rewritten.
    """
    folder, digest = Path(folder), fingerprint(task)[0]

    def refusal(reason: str) -> ValueError:
        return ValueError(f"the checkpoints in {folder} {reason}; name another folder or delete it")

    if folder.exists() and not folder.is_dir():
        raise ValueError(f"checkpoints need a folder, and {folder} is a file")
    manifest = folder / "manifest.json"
    ours = {"format": FORMAT_VERSION, "task": digest, "library": _library_digest()}
    if not manifest.exists():
        if any(folder.glob("[!.]*")):
            raise ValueError(f"{folder} holds other files; give checkpoints a new folder")
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(manifest, json.dumps(ours))
    theirs = _load(manifest)
    version = theirs.get("format")
    if version not in (1, FORMAT_VERSION):
        raise refusal(f"have format {version}, and formats 1 and 2 can be read")
    store = Checkpoints(folder, digest, theirs.get("task" if version == 1 else "earlier_task"))
    digest_then, holds_library = fingerprint(task, version)
    known = theirs.get("task") == digest_then
    # Format 1 digested the library's own code with the task, so only results can tell.
    if not known and not (version == 1 and holds_library):
        raise refusal("come from other parameters or another task")
    if version == FORMAT_VERSION and theirs.get("library") == ours["library"]:
        return store
    if difference := store.difference(recompute):
        if not known:
            raise refusal(
                "come from other parameters or another task, or from a version of spillover "
                f"with other results ({difference})"
            )
        warnings.warn(
            f"the checkpoints in {folder} come from another version of spillover, and "
            f"{difference}. They are kept as they are; to recompute them, name another folder",
            stacklevel=3,
        )
        # The folder may mix two versions' results, so the next run must look again.
        ours["library"] = theirs.get("library")
    write_atomically(manifest, json.dumps(ours | {"earlier_task": store.earlier_task}))
    return store


@dataclass(frozen=True)
class Checkpoints:
    """A folder of one task's replications.

    ``task`` is its digest. Replications written in format 1 keep the digest that it had then,
    ``earlier_task``.
    """

    folder: Path
    task: str
    earlier_task: str | None

    def difference(self, recompute: Recompute) -> str | None:
        """Say how the first, middle or last replication differs now. New columns do not count."""
        kept = sorted(int(p.stem[12:]) for p in self.folder.glob(f"replication-{'[0-9]' * 7}.json"))
        if not kept:
            return None
        stored = {
            number: self._rows(number) for number in (kept[0], kept[len(kept) // 2], kept[-1])
        }
        for number, rows in sorted(recompute(list(stored)).items()):
            if len(rows) != len(stored[number]):
                return f"replication {number} has {len(rows)} rows, not {len(stored[number])}"
            for old, new in zip(stored[number], rows, strict=True):
                for name, value in old.items():
                    if name not in new or not _same(value, new[name]):
                        return f"replication {number} gives {name} = {new.get(name)}, not {value}"
        return None

    def read(self, count: int) -> dict[int, Rows]:
        """Return the rows of the finished replications below ``count``, by number."""
        return {n: self._rows(n) for n in range(count) if self._path(n).exists()}

    def _rows(self, number: int) -> Rows:
        record = _load(path := self._path(number))
        tasks = self.task, self.earlier_task or self.task
        if record.get("task") not in tasks or record.get("replication") != number:
            raise ValueError(f"{path} belongs to another run; delete it to recompute it")
        return record["rows"]

    def write(self, number: int, rows: Rows) -> None:
        """Keep one replication. JSON holds floats exactly, so resuming changes no digit."""
        record = {"task": self.task, "replication": number, "rows": rows}
        write_atomically(self._path(number), json.dumps(record))

    def _path(self, number: int) -> Path:
        return self.folder / f"replication-{number:07d}.json"


def _load(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except ValueError:
        record = None
    if not isinstance(record, dict):
        raise ValueError(f"{path} is damaged; delete it to recompute what it held")
    return record


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, float) and isinstance(new, float):
        both_missing = math.isnan(old) and math.isnan(new)
        return both_missing or math.isclose(
            old, new, rel_tol=RELATIVE_TOLERANCE, abs_tol=ABSOLUTE_TOLERANCE
        )
    return bool(old == new)


def _library_digest() -> str:
    # The book's studies count by name in a task's fingerprint, as the library's functions do.
    specs = filter(None, map(find_spec, ("spillover", "spillover_book")))
    folders = [Path(spec.origin).parent for spec in specs if spec.origin]
    sources = [source for folder in folders for source in sorted(folder.rglob("*.py"))]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


def describe(
    value: Any, rule: Callable[[Any, Describe], list[str]], parents: tuple[int, ...] = ()
) -> list[str]:
    """Return the words that ``rule`` has for a value. It is given a function for the value's parts.

    Checkpoints have the rule in `fingerprint`. The book's record of its chapters has a looser one,
    because it must hold on every machine. Users have stored the digests of both.
    """
    if id(value) in parents:
        return ["cycle"]
    return rule(value, partial(describe, rule=rule, parents=(*parents, id(value))))


def contents(value: Any) -> list[Any] | None:
    """Return the parts of a list, a tuple, a mapping or a partial function; otherwise None."""
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, Mapping):
        return list(value.items())
    return list(value) if isinstance(value, list | tuple) else None


def changed_fields(value: Any, part: Describe) -> list[tuple[str, Any]]:
    """Return a dataclass's fields that are not at their defaults, so that more can be added."""
    given = [(field, getattr(value, field.name)) for field in dataclasses.fields(value)]
    return [(field.name, item) for field, item in given if part(item) != part(field.default)]


def fingerprint(task: Callable[..., Any], version: int = 2) -> tuple[str, bool]:
    """Digest a task's own code and every value that it reads, alike in every process.

    The library's functions and classes count by name, and its dataclasses by the fields that are
    not at their defaults, so a digest outlives a new version. With ``version=1`` they count in
    full, as they did in that version of the checkpoints.

    Return the digest, and whether the task holds any of the library's functions, classes or
    modules.
    """
    home = getattr(task.func if isinstance(task, partial) else task, "__module__", None)
    homes = {"__main__", None if version > 1 and _in_library(home) else home} - {None}
    modules_met = set()

    def named(module: str) -> bool:
        """Return whether what comes from ``module`` counts by name alone."""
        modules_met.add(module)
        return version > 1 and _in_library(module)

    def rule(value: Any, part: Describe) -> list[str]:
        words = [type(value).__qualname__]
        children: list[Any] = []
        if isinstance(value, bool | int | float | str | bytes | range | Path | None):
            words.append(repr(value))
        elif isinstance(value, ModuleType):
            words.append(value.__name__.split(".")[-1] if named(value.__name__) else value.__name__)
        elif isinstance(value, type):
            words.append(value.__name__)
            if not named(value.__module__) and value.__module__ in homes:
                children = [item for item in vars(value).values() if isinstance(item, FunctionType)]
        elif (parts := contents(value)) is not None:
            children = parts
        elif isinstance(value, set | frozenset):
            children = sorted(value, key=repr)
        elif isinstance(value, MethodType):
            children = [value.__func__, value.__self__]
        elif isinstance(value, CodeType):
            children = [value.co_code, value.co_consts, value.co_names]
        elif isinstance(value, FunctionType):
            words.append(value.__qualname__)
            closure = [cell.cell_contents for cell in value.__closure__ or ()]
            children = [value.__code__, value.__defaults__, value.__kwdefaults__, closure]
            if named(value.__module__):
                children = [closure]
            elif value.__module__ in homes:
                names = sorted(_names(value.__code__) & value.__globals__.keys())
                children += [value.__globals__[name] for name in names]
        elif hasattr(value, "__wrapped__"):  # compiled or cached functions
            children = [value.__wrapped__]
        elif dataclasses.is_dataclass(value) and named(type(value).__module__):
            children = changed_fields(value, part)
        elif dataclasses.is_dataclass(value):
            children = [type(value), *(getattr(value, f.name) for f in dataclasses.fields(value))]
        elif hasattr(value, "__dict__") and (
            type(value).__module__ in homes or _in_library(type(value).__module__)
        ):
            children = [type(value), vars(value)]
        else:
            try:
                words.append(str(joblib.hash(value)))
            except Exception as error:
                raise ValueError(
                    f"checkpoints cannot identify the task's {type(value).__name__}; "
                    "build it inside the task"
                ) from error
        return [*words, str(len(children)), *(word for child in children for word in part(child))]

    digest = hashlib.sha256("\n".join(describe(task, rule)).encode()).hexdigest()
    return digest, any(map(_in_library, modules_met))


def _in_library(module: str | None) -> bool:
    return (module or "").startswith(("spillover.", "spillover_book."))


def _names(code: CodeType) -> set[str]:
    inner = (_names(item) for item in code.co_consts if isinstance(item, CodeType))
    return set(code.co_names).union(*inner)
