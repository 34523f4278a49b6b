"""Running the replications of a study, on local cores or on a Dask cluster."""

import os
import re
import sys
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from typing import Any

import joblib
import numpy as np
import pandas as pd
from joblib.externals.loky.process_executor import TerminatedWorkerError
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from spillover.inputs.limits import is_count
from spillover.replication.checkpoints import Rows, open_checkpoints

Task = Callable[[int], Sequence[Mapping[str, Any]]]
Finished = Generator[tuple[int, Rows], None, None]

# A checkpoint's name has seven digits.
MAX_REPLICATIONS = 10_000_000
# A worker may be killed once by chance, but not this often with nothing finished.
_MOST_RESTARTS = 3
# Long enough for a busy scheduler, and short enough to notice a wrong address.
_CONNECT_SECONDS = 10
_ADDRESS = re.compile(r"((tcp|tls|ws|wss)://)?[^/\s]+:\d{1,5}|inproc://\S+")


def run_replications(
    task: Task,
    count: int,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    checkpoints: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Return the rows of ``task(0)`` to ``task(count - 1)``, in that order.

    Parameters
    ----------
    task : callable
        Takes a replication's number, seeds itself from it, and returns a list of dicts of
        numbers and text. It may be a closure. An exception in it stops the run.
    count : int
        Number of replications.
    workers : int, optional
        Local processes, each with one thread of linear algebra. The default is every core.
    scheduler : str, optional
        Address of a Dask scheduler, whose workers are used in place of local ones.
    checkpoints : path, optional
        Folder that keeps each finished replication, so that the same call resumes an
        interrupted run. A folder written for another task is refused.
    progress : bool
        Whether to draw a progress bar on standard error.

    Returns
    -------
    DataFrame
        Its first column is ``replication``. It does not depend on where the task ran.
    """
    if not is_count(count, 1, MAX_REPLICATIONS):
        raise ValueError(
            f"replications must be a whole number from 1 to {MAX_REPLICATIONS:,}, not {count!r}"
        )
    if workers is not None and not is_count(workers, 1):
        raise ValueError(f"workers must be a positive whole number, not {workers!r}")
    if scheduler and not (isinstance(scheduler, str) and _ADDRESS.fullmatch(scheduler)):
        raise ValueError(f"scheduler must be an address like tcp://host:8786, not {scheduler!r}")

    def compute(numbers: list[int]) -> Finished:
        if scheduler:
            return _on_cluster(task, numbers, scheduler)
        return _on_cores(task, numbers, min(workers or joblib.cpu_count(), len(numbers)))

    store = None
    if checkpoints:
        store = open_checkpoints(checkpoints, task, lambda numbers: dict(compute(numbers)))
    done = store.read(count) if store else {}
    pending = [number for number in range(count) if number not in done]
    if pending:
        finished = compute(pending)
        bar = tqdm(
            total=count,
            initial=len(done),
            unit=" replications",
            disable=not progress,
            # A log or a notebook keeps every redrawing.
            mininterval=0.1 if sys.stderr.isatty() else 5,
        )
        with closing(finished), bar:
            for number, rows in finished:
                if store:
                    store.write(number, rows)
                done[number] = rows
                bar.update()
    records = [{"replication": number, **row} for number in range(count) for row in done[number]]
    return pd.DataFrame(records) if records else pd.DataFrame(columns=["replication"])


def _replicate(number: int, task: Task) -> tuple[int, Rows]:
    """Run one replication, and reduce its rows to the values that a checkpoint can hold."""
    try:
        rows = task(number)
    except Exception as error:
        error.add_note(f"This happened in replication {number}.")
        raise
    if not isinstance(rows, Sequence) or not all(isinstance(row, Mapping) for row in rows):
        raise ValueError(f"a task must return a list of dicts, not {type(rows).__name__}")
    return number, [{name: _plain(name, value) for name, value in row.items()} for row in rows]


def _plain(name: Any, value: Any) -> Any:
    if not isinstance(name, str) or name == "replication":
        raise ValueError(f"a task's columns need names other than 'replication', not {name!r}")
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, bool | int | float | str | None):
        raise ValueError(f"column {name!r} must hold a number or text, not {type(value).__name__}")
    return value


def _on_cores(task: Task, pending: list[int], workers: int) -> Finished:
    if workers == 1:
        with threadpool_limits(1):
            for number in pending:
                yield _replicate(number, task)
        return
    left, restarts = set(pending), 0
    while left:
        try:
            with joblib.parallel_config("loky", inner_max_num_threads=1):
                pool = joblib.Parallel(workers, return_as="generator_unordered", max_nbytes=None)
            for number, rows in pool(joblib.delayed(_replicate)(k, task) for k in sorted(left)):
                left.remove(number)
                restarts = 0
                yield number, rows
        except TerminatedWorkerError as error:
            restarts += 1
            if restarts == _MOST_RESTARTS:
                raise RuntimeError(
                    f"workers died {restarts} times without finishing a replication; "
                    f"the first one left is {min(left)}. Is memory short?"
                ) from error


def _replicate_on_one_thread(number: int, task: Task) -> tuple[int, Rows]:
    with threadpool_limits(1):
        return _replicate(number, task)


def _on_cluster(task: Task, pending: list[int], scheduler: str) -> Finished:
    """Dask itself hands a lost worker's replications to the others."""
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise ImportError("a scheduler needs Dask: install spillover's `dask` extra") from error
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ConnectionError(f"no Dask scheduler answers at {scheduler}") from error
    with client:
        # Holding no future of our own lets the cluster forget each result once we have it.
        arrivals = as_completed(
            client.map(_replicate_on_one_thread, pending, task=task, pure=False), loop=client.loop
        )
        for future in arrivals:
            yield future.result()
