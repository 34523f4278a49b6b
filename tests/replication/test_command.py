import argparse

import numpy as np
import pandas as pd
import pytest

from spillover.replication import command as reproduce
from spillover.replication import monte_carlo
from spillover_book import tables

SMALL = "--replications 2 --n 150 --configurations 2 --workers 1"


def command(options, *more):
    parser = argparse.ArgumentParser()
    reproduce.add_arguments(parser)
    return reproduce.run(parser.parse_args([*options.split(), *map(str, more)]))


def test_it_prints_our_table_beside_the_papers_and_saves_it(tmp_path, capsys):
    assert command(SMALL, "--output", tmp_path / "table.csv") == 0
    shown, table = capsys.readouterr(), pd.read_csv(tmp_path / "table.csv")
    assert "2/2" in shown.err and "Configuration 2 (spatial)" in shown.out
    assert list(table.columns) == list(tables.saved("monte_carlo").columns)
    assert len(table) == 12 and (table["replications"] == 2).all()
    twfe = next(line for line in shown.out.splitlines() if line.startswith("TWFE")).split()
    assert float(twfe[1]) == pytest.approx(100 * table["bias"][0] / table["truth"][0], abs=0.05)
    assert twfe[3] == "-31"
    gmm = table.query("estimator == 'gmm'").iloc[0]
    assert f"median absolute error {100 * gmm.median_error / gmm.truth:.1f}, " in shown.out


@pytest.mark.parametrize(
    ("flag", "name"), [("", "monte_carlo"), ("--printed-scale", "monte_carlo_printed_scale")]
)
def test_its_defaults_are_the_books_study(tmp_path, flag, name):
    command(f"{flag} --replications 1 --configurations 3 --output", tmp_path / "table.csv")
    ours = pd.read_csv(tmp_path / "table.csv").query("estimand == 'direct'")
    saved = tables.saved(f"{name}_draws").query("replication == 0 and configuration == 3")
    np.testing.assert_allclose(ours["truth"] + ours["bias"], saved["direct"], rtol=2e-3)


def test_failures_are_shown_with_their_reason(monkeypatch, capsys):
    def refusing(sample):
        raise ValueError("no overlap")

    monkeypatch.setitem(monte_carlo.ESTIMATORS, "gmm", refusing)
    command(SMALL)
    assert "gmm failed in 2 of the samples: no overlap" in capsys.readouterr().out


def test_checkpoints_of_other_settings_are_refused(tmp_path):
    command(SMALL, "--checkpoints", tmp_path)
    for change in ("--seed 1", "--n 151", "--noise 0.06", "--configurations 1", "--printed-scale"):
        with pytest.raises(ValueError, match="other parameters"):
            command(f"{SMALL} {change}", "--checkpoints", tmp_path)


def test_it_never_writes_among_saved_tables(tmp_path, monkeypatch):
    named, marked = tmp_path / "named", tmp_path / "marked"
    named.mkdir()
    marked.mkdir()
    (marked / "FORMAT").write_text("1")
    monkeypatch.setenv("SPILLOVER_TABLES", str(named))
    for folder in (named, marked):
        with pytest.raises(ValueError, match="saved tables"):
            command(SMALL, "--output", folder / "monte_carlo.csv")
        assert not (folder / "monte_carlo.csv").exists()


def test_an_output_that_cannot_be_written_is_refused_before_the_work(tmp_path, capsys):
    for path, message in ((tmp_path, "is a folder"), (tmp_path / "no" / "t.csv", "no folder")):
        with pytest.raises(ValueError, match=message):
            command(SMALL, "--output", path)
    assert capsys.readouterr().err == ""
