"""The ``spillover`` command. Nothing heavy is imported until there is work to do."""

import argparse
import codecs
import io
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import spillover
from spillover.atomic import check_writable, write_atomically
from spillover.cli.options import parse
from spillover.replication import command as reproduce

ESTIMATORS = {"fit": "fit", "rings": "fit_rings", "decay": "fit_decay"}
OWN_OPTIONS = [
    "command",
    "file",
    "sheet",
    "encoding",
    "decimal",
    "full",
    "json",
    "report",
    "save",
    "quiet",
]
NUMERIC_COLUMNS = [
    "outcome",
    "source",
    "distance",
    "lat",
    "lon",
    "coords",
    "position",
    "weights",
    "controls",
]
LABEL_COLUMNS = ["unit", "time", "cluster", "assigned_by", "strata"]
# Seconds between signs of life. After a longer silence, a user may think that the command hangs.
REMINDER_SECONDS = 10.0


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = parse(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A console may lack a user's letters.
    try:
        status = reproduce.run(arguments) if arguments.command == "reproduce" else _run(arguments)
        sys.stdout.flush()
        return int(status)
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        _tell("interrupted")
        return 130
    except MemoryError:
        _tell("error: out of memory; try fewer units or periods, or a smaller bandwidth")
    except (ValueError, OSError, ImportError, ArithmeticError, RuntimeError) as error:
        _tell(f"error: {error}")
    return 1


def _tell(message: str) -> None:
    print(f"spillover: {message}", file=sys.stderr, flush=True)


@contextmanager
def _step(name: str, quiet: bool) -> Iterator[None]:
    """Announce a step, and keep saying so while it lasts."""
    start, done = time.monotonic(), threading.Event()

    def remind() -> None:
        while not done.wait(REMINDER_SECONDS):
            _tell(f"still {name} ({time.monotonic() - start:.0f} s)")

    if not quiet:
        _tell(name)
        threading.Thread(target=remind, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _run(arguments: argparse.Namespace) -> int:
    """Read the files, fit, and write the results."""
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    options = {name: value for name, value in given.items() if name not in OWN_OPTIONS}
    _check_options(arguments.command, given)
    _check_outputs(given)
    with _step(f"reading {arguments.file.name}", arguments.quiet):
        data = _read(arguments, options)
    if len(options.get("assigned_by", ())) == 1:
        (options["assigned_by"],) = arguments.assigned_by
    if arguments.command == "fit" and (arguments.report or arguments.save):
        options["profile"] = True
    with _step(f"fitting {len(data):,} rows", arguments.quiet):
        result = getattr(spillover, ESTIMATORS[arguments.command])(data, **options)

    from spillover.results import report

    with _step("running the checks", arguments.quiet):
        text = report.as_json(result._record) if arguments.json else result.summary(arguments.full)
    if arguments.report:
        with _step(f"writing {arguments.report}", arguments.quiet), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            write_atomically(arguments.report, report.as_html(result._record))
    if arguments.save:
        with _step(f"writing {arguments.save}", arguments.quiet):
            result.save(arguments.save)
    print(text)
    return 0


def _check_options(command: str, given: dict[str, Any]) -> None:
    """Refuse, in the command's own words, options that do not go together."""
    where = given.keys() & {"lat", "lon", "coords"}
    if where not in ({"lat", "lon"}, {"coords"}, set()):
        raise ValueError("say where the units are: either --lat and --lon, or --coords")
    if command != "decay" and not (where or given.keys() & {"network", "distance"}):
        raise ValueError("say where the units are: --lat and --lon, --coords, or --network alone")
    by_label = "time" in given or os.path.isfile(given.get("network", ""))
    if by_label and not given.keys() & {"unit", "distance"}:
        raise ValueError("--time and a network's file need --unit, the column of identifiers")
    if len(given.get("assigned_by", ())) > 2:
        raise ValueError("--assigned-by takes one column, or two for a design in two stages")
    try:
        codecs.lookup(given.get("encoding") or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {given['encoding']!r}") from None


def _check_outputs(given: dict[str, Any]) -> None:
    taken = [Path(path).resolve() for path in _values(given, ["file", "network", "assignments"])]
    for path in _values(given, ["report", "save"]):
        if path.resolve() in taken:
            raise ValueError(f"will not write {path}: the command reads or writes it already")
        check_writable(path)
        taken.append(path.resolve())


def _values(options: dict[str, Any], names: Sequence[str]) -> list[Any]:
    """List what was given for ``names``, each of which may take one value or several."""
    given = [options.get(name, []) for name in names]
    return [one for value in given for one in (value if isinstance(value, list) else [value])]


def _read(arguments: argparse.Namespace, options: dict[str, Any]) -> Any:
    """Return the table, and replace each file among the ``options`` with what it holds."""
    from spillover.cli.files import Reader
    from spillover.inputs.columns import simplified

    reader, network = Reader(arguments.encoding, arguments.decimal, _tell), options.get("network")
    data = reader.table(
        arguments.file,
        numeric=_values(options, NUMERIC_COLUMNS),
        labels=_values(options, [*LABEL_COLUMNS, "network"]),
        absorb=options.get("absorb", ()),
        sheet=arguments.sheet,
        unit=options.get("unit"),
    )
    if network and (os.path.isfile(network) or simplified(network) not in map(simplified, data)):
        if not os.path.exists(network):
            raise ValueError(f"there is no file {network}, and the table has no such column")
        options["network"] = reader.read(Path(network))
    if "assignments" in options:
        keys = _values(options, ["unit", "time"])
        options["assignments"] = reader.assignments(arguments.assignments, data, keys)
    return data
