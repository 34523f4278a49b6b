import argparse
import dataclasses
import importlib
import json
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from spillover import Parameters
from spillover.replication import checkpoints, command
from spillover.replication.checkpoints import fingerprint
from spillover.replication.runner import run_replications

# Written by the first release. `reproduce` had the options of REPRODUCE, and 2 replications.
RELEASED = Path(__file__).parent / "checkpoints_v1"
REPRODUCE = "--n 200 --configurations 1 4 --workers 1"


def digest(task):
    return fingerprint(task)[0]


def scaled(replication, scale=1.0):
    return [{"value": scale * replication / 3, "missing": np.nan, "end": -np.inf}]


def run(task, count, folder):
    return run_replications(task, count, workers=1, checkpoints=folder, progress=False)


def test_a_run_can_be_lengthened_or_shortened(tmp_path):
    short, long = run(scaled, 3, tmp_path), run(scaled, 6, tmp_path)
    pd.testing.assert_frame_equal(long, run(scaled, 6, None), check_exact=True)
    pd.testing.assert_frame_equal(run(scaled, 3, tmp_path), short, check_exact=True)


def test_checkpoints_of_other_parameters_are_refused(tmp_path):
    run(partial(scaled, scale=2), 2, tmp_path)
    with pytest.raises(ValueError, match="other parameters"):
        run(partial(scaled, scale=3), 2, tmp_path)


def test_checkpoints_of_an_unknown_format_are_refused(tmp_path):
    run(scaled, 1, tmp_path)
    manifest = tmp_path / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 99}))
    with pytest.raises(ValueError, match="format 99"):
        run(scaled, 1, tmp_path)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def reproduce(folder, options):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    output = folder.parent / "table.csv"
    paths = ["--checkpoints", str(folder), "--output", str(output)]
    command.run(parser.parse_args([*f"{REPRODUCE} {options}".split(), *paths]))
    return pd.read_csv(output)


def test_a_released_folder_of_the_papers_study_resumes(tmp_path):
    folder = shutil.copytree(RELEASED / "reproduce", tmp_path / "released")
    resumed = reproduce(folder, "--replications 3")
    fresh = reproduce(tmp_path / "fresh", "--replications 3")
    pd.testing.assert_frame_equal(resumed, fresh, rtol=1e-3, atol=1e-6)
    pd.testing.assert_frame_equal(reproduce(folder, "--replications 3"), resumed)
    before, after = contents(RELEASED / "reproduce"), contents(folder)
    assert [name for name in before if before[name] != after[name]] == ["manifest.json"]
    assert json.loads(after["manifest.json"])["format"] == 2


@pytest.mark.parametrize(
    "change", ["--seed 1", "--noise 0.0501", "--configurations 1", "--printed-scale"]
)
def test_a_released_folder_of_other_parameters_is_refused_and_left_alone(tmp_path, change):
    folder = shutil.copytree(RELEASED / "reproduce", tmp_path / "released")
    with pytest.raises(ValueError, match="other parameters"):
        reproduce(folder, f"--replications 3 {change}")
    assert contents(folder) == contents(RELEASED / "reproduce")


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the digest is of 3.11's bytecode")
def test_a_readers_released_folder_opens_whole_even_if_its_rows_cannot_be_repeated(
    tmp_path, monkeypatch
):
    monkeypatch.syspath_prepend(RELEASED)
    study = importlib.import_module("own_study")
    folder = shutil.copytree(RELEASED / "own_study", tmp_path / "released")
    with pytest.raises(ValueError, match="other parameters"):
        study.run(folder, 4, size=11)
    stored = [json.loads(path.read_text())["rows"][0] for path in sorted(folder.glob("rep*"))]
    with pytest.warns(UserWarning, match="replication 0 gives token"):
        table = study.run(folder, 4)
    assert table.drop(columns="replication")[:3].to_dict("records") == stored
    assert len(table) == 4


def test_a_new_library_is_checked_once_and_may_add_columns(tmp_path, monkeypatch):
    log, folder = tmp_path / "log", tmp_path / "kept"

    def task(replication):
        with log.open("a") as stream:
            stream.write(str(replication))
        return [{"value": replication / 3} | dict.fromkeys(os.environ["NEW_COLUMNS"], 1)]

    monkeypatch.setenv("NEW_COLUMNS", "")
    run(task, 5, folder)
    monkeypatch.setattr(checkpoints, "_library_digest", lambda: "newer")
    monkeypatch.setenv("NEW_COLUMNS", "x")
    assert run(task, 6, folder)["x"].count() == 1
    run(task, 7, folder)
    assert log.read_text() == "01234" + "024" + "5" + "6"


def test_a_new_field_of_the_librarys_changes_a_fingerprint_only_if_it_is_set():
    def study(fields, **values):
        kind = dataclasses.make_dataclass("Study", fields)
        kind.__module__ = "spillover.replication.monte_carlo"
        return digest(partial(scaled, scale=kind(**values)))

    old, new = [("seed", int, 1)], [("seed", int, 1), ("size", int, 1)]
    assert study(old, seed=2) == study(new, seed=2)
    assert len({study(new, seed=2), study(new, size=2), study(new, seed=2, size=2)}) == 3


def test_a_damaged_or_foreign_checkpoint_is_named(tmp_path):
    run(scaled, 2, tmp_path)
    first, second = sorted(tmp_path.glob("replication-*"))
    second.write_bytes(first.read_bytes())
    with pytest.raises(ValueError, match=f"{second.name} belongs to another run"):
        run(scaled, 2, tmp_path)
    first.write_text("{")
    with pytest.raises(ValueError, match=f"{first.name} is damaged"):
        run(scaled, 2, tmp_path)


def test_a_folder_in_other_use_is_refused(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(ValueError, match="holds other files"):
        run(scaled, 1, tmp_path)
    with pytest.raises(ValueError, match="is a file"):
        run(scaled, 1, tmp_path / "thesis.tex")


def notebook_task(cell, **values):
    namespace = {"__name__": "__main__", **values}
    exec(cell, namespace)
    return namespace["task"]


CELL = """
def helper(k):
    return [k * setting for _ in range(2)]

def task(k):
    return helper(k) if k < 5 else task(k - 1)
"""


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (1, 2),
        (1, "1"),
        ([[1], 2], [[1, 2]]),
        ({"a": 1}, {"a": 2}),
        (np.zeros(5000), np.eye(1, 5000, 2500)[0]),
        (Parameters(kappa=1), Parameters(kappa=2)),
        (pd.DataFrame({"a": [1]}), pd.DataFrame({"a": [2]})),
        (lambda: 1, lambda: 2),
    ],
)
def test_a_fingerprint_sees_what_a_notebook_function_reads_and_nothing_else(one, other):
    reference = digest(notebook_task(CELL, setting=one))
    assert reference == digest(notebook_task("\n\n" + CELL, setting=one, unused=1))
    assert reference != digest(notebook_task(CELL, setting=other))
    assert reference != digest(notebook_task(CELL.replace("*", "+"), setting=one))


def test_a_fingerprint_is_the_same_in_another_process():
    script = (
        "from spillover.replication.checkpoints import fingerprint\n"
        "names = {'a', 'b', 'c', 'd'}\n"
        "print(fingerprint(lambda k: k in names or k in {'e', 'f', 'g'})[0])"
    )
    printed = {
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "12"
    }
    assert len(printed) == 1
