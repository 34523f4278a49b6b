"""Telling one task from another, so that checkpoints never mix two studies.

Reading a task's bytecode and values takes about a millisecond. It catches an edited notebook
function, or a changed setting, that a name would not show, and that rerunning a few replications
could miss: two tests at different levels agree on most samples. A pickle would not do. It refers
to a module's function by name alone, and holds a notebook's with the name of a temporary file.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib

# Takes a value to the words that stand for it.
Describe = Callable[[Any], list[str]]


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
