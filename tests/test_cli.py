import json
import subprocess
import sys
import threading
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spillover as sp
from spillover import cli
from spillover.cli import options
from spillover.results import report

COLUMNS = "--outcome y --source s --unit fips --time year --lat lat --lon lon --controls c"


@pytest.fixture
def panel(counties, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counties.table.to_csv("panel.csv", index=False)
    return ["fit", "panel.csv", *COLUMNS.split()]


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_json_matches_the_library_and_progress_stays_apart(panel, counties, county_fit, capsys):
    counties.edges.to_csv("edges.csv", index=False, sep=";", decimal=",")
    assert cli.main([*panel, "--network", "edges.csv", "--json"]) == 0
    out, err = capsys.readouterr()
    result = strict(out)
    for name, row in county_fit.tidy().iterrows():
        assert result["terms"][name]["estimate"] == pytest.approx(row["estimate"], rel=1e-4)
    assert list(result["tests"]) == list(county_fit.tests().index)
    assert result["warnings"] == county_fit.warnings
    assert "fitting 900 rows" in err


def test_json_has_null_for_what_is_not_finite():
    fit = sp.load(Path(__file__).parent / "fitting" / "version_1.fit")
    terms = fit._record.estimate.terms
    terms["range"] = replace(terms["range"], std_error=np.nan, ci_high=np.inf)
    term = strict(report.as_json(fit._record))["terms"]["range"]
    assert term["std_error"] is None and term["ci_high"] is None


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_stands_alone_and_keeps_names_as_text(panel, counties, capsys):
    name = "<b>$\\pay{$ & 工資</b>"  # Markup, and mathematics that would not parse.
    counties.table.rename(columns={"y": name}).to_csv("panel.csv", index=False)
    options = ["--outcome", name, "--report", "out.html", "--save", "out.fit", "--quiet"]
    assert cli.main([*panel, *options]) == 0
    assert capsys.readouterr() == (sp.load("out.fit").summary() + "\n", "")
    page = Page(Path("out.html").read_text(encoding="utf-8"))
    assert not page.tags & {"b", "script", "link"}
    assert name in page.text
    assert [address[:15] for address in page.addresses] == ["data:image/png;"] * 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--outcome", "yy"], "no column 'yy'"),
        (["--outcome", "region"], "in line 2, which is not a number"),
        (["--absorb", "state:year"], "no column 'state'"),
        (["--network", "none.csv"], "there is no file none.csv"),
        (["--network", "."], "is a folder"),
        (["--coords", "lon", "lat"], "either --lat and --lon, or --coords"),
        (["--lat", "lon", "--lon", "lat"], "swapped"),
        (["--report", "panel.csv"], "will not write"),
        (["--report", "none/out.html"], "there is no folder"),
        (["--encoding", "klingon"], "no encoding"),
        (["--sheet", "data"], "no sheets"),
        (["--level", "95"], "such as 0.95"),
    ],
)
def test_bad_input_gives_a_message_and_a_failing_status(options, message, panel, capsys):
    assert cli.main([*panel, *options]) == 1
    out, err = capsys.readouterr()
    assert out == ""
    assert err.splitlines()[-1].startswith("spillover: error:") and message in err


def test_decay_gives_json_a_report_and_a_saved_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = [f"{d},{3 * np.exp(-d / 4) + 0.01 * (-1) ** d}" for d in range(1, 16)]
    Path("rod.csv").write_text("\n".join(["cm,heat", *rows]))
    options = "--outcome heat --distance cm --json --report rod.html --save rod.fit"
    assert cli.main(["decay", "rod.csv", *options.split()]) == 0
    reach = strict(capsys.readouterr().out)["terms"]["range"]
    assert reach["ci_low"] < 4 < reach["ci_high"] < 4.3
    assert sp.load("rod.fit").tidy().loc["range", "estimate"] == reach["estimate"]
    assert len(Page(Path("rod.html").read_text(encoding="utf-8")).addresses) == 3


def test_a_network_needs_no_map_and_groups_have_flags(panel, counties, capsys):
    counties.edges.to_csv("edges.csv", index=False)
    unmapped = [word for word in panel if word.removeprefix("--") not in ("lat", "lon")]
    assert cli.main(unmapped) == 1
    assert cli.main([*unmapped, "--network", "edges.csv", "--local", "--json"]) == 0
    assert {"nu_n", "local", "range"} & set(strict(capsys.readouterr().out)["terms"]) == {
        "nu_n",
        "local",
    }
    groups = "--assigned-by fips --strata region --max-range 80 --json"
    assert cli.main([*panel, *groups.split()]) == 0
    result = strict(capsys.readouterr().out)
    assert result["max_range"] == 80 and result["tests"]["any_effect"]["p_value"] == 0.001


def test_reproduce_is_wired_in(capsys):
    assert cli.main(["reproduce", "--configurations", "9"]) == 1
    assert "configuration" in capsys.readouterr().err


def test_long_work_gives_signs_of_life(monkeypatch):
    heard = threading.Event()
    monkeypatch.setattr(cli, "REMINDER_SECONDS", 0.001)
    monkeypatch.setattr(cli, "_tell", lambda text: text.startswith("still fitting") and heard.set())
    with cli._step("fitting", quiet=False):
        assert heard.wait(30)


@pytest.mark.parametrize(
    ("arguments", "expected"), [(["fit", "--help"], "--absorb"), (["--version"], sp.__version__)]
)
def test_help_imports_nothing_heavy(arguments, expected):
    command = [sys.executable, "-X", "importtime", "-m", "spillover", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert expected in done.stdout
    assert "numpy" not in done.stderr and "argparse" in done.stderr


def test_every_option_is_documented():
    page = (Path(__file__).parents[1] / "book" / "cli.md").read_text(encoding="utf-8")
    commands = options.build_parser()._subparsers._group_actions[0].choices
    flags = {name for command in commands.values() for name in command._option_string_actions}
    assert {name for name in flags - {"-h"} if name not in page} == set()


@pytest.fixture
def homes(tmp_path, monkeypatch):
    """Villages get a share of treated homes, and a home gains from its treated neighbours."""
    monkeypatch.chdir(tmp_path)
    rng, village = np.random.default_rng(0), np.repeat(range(24), 8)
    table = pd.DataFrame({"id": range(101, 293), "village": village})
    table["lat"], table["lon"] = rng.normal(np.divmod(village, 6), 0.1).round(4) / 10
    table["s"] = rng.permuted(np.arange(8) < np.resize([2, 6], (24, 1)), axis=1).ravel() * 1
    share = table.groupby("village")["s"].transform("mean")
    table["y"] = (table["s"] + share + rng.normal(0, 0.2, 192)).round(4)
    table["d"] = np.hypot(table["lat"], table["lon"])
    table.to_csv("homes.csv", index=False)
    return table


def assert_same_terms(printed, fit):
    found = pd.DataFrame(strict(printed)["terms"]).T[["estimate", "ci_low", "ci_high"]]
    expected = fit.tidy()[found.columns].replace([np.inf, -np.inf], np.nan)
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found.astype(float), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("words", "estimator", "arguments"),
    [
        (
            "rings --lat lat --lon lon --distance-unit km --rings 0 3 12 --exposure count",
            "fit_rings",
            dict(lat="lat", lon="lon", distance_unit="km", rings=[0, 3, 12], exposure="count"),
        ),
        (
            "rings --network village --steps 1 --draws 99 --seed 3 --assigned-by village id",
            "fit_rings",
            dict(network="village", steps=1, draws=99, seed=3, assigned_by=["village", "id"]),
        ),
        ("rings --rings 0 0.2 --distance d", "fit_rings", dict(rings=[0, 0.2], distance="d")),
        (
            "fit --network village --draws 99 --assigned-by id",
            "fit",
            dict(network="village", draws=99, assigned_by="id"),
        ),
        ("decay --distance d --max-range 0.5", "fit_decay", dict(distance="d", max_range=0.5)),
    ],
)
def test_flags_are_the_librarys_arguments_and_the_file_may_come_last(
    words, estimator, arguments, homes, capsys
):
    command, *flags = words.split()
    assert (
        cli.main([command, *["--outcome", "y", "--source", "s", "--json"], *flags, "homes.csv"])
        == 0
    )
    fit = getattr(sp, estimator)(homes, outcome="y", source="s", **arguments)
    assert_same_terms(capsys.readouterr().out, fit)


def test_a_table_of_draws_is_matched_by_unit(homes, capsys):
    rng = np.random.default_rng(1)
    draws = pd.DataFrame({f"draw{k}": rng.permutation(homes["s"]) for k in range(99)})
    draws.assign(id=homes["id"])[::-1].to_csv("draws.csv", index=False)
    words = "rings homes.csv --outcome y --source s --unit id --network village --steps 1"
    words += " --assignments draws.csv"
    assert cli.main([*words.split(), "--json", "--save", "out.fit", "--report", "out.html"]) == 0
    out, err = capsys.readouterr()
    assert "99 draws, with rows matched by 'id'" in err
    arguments = dict(unit="id", network="village", steps=1, assignments=draws)
    assert_same_terms(out, sp.fit_rings(homes, outcome="y", source="s", **arguments))
    assert cli.main([*words.split(), "--save", "draws.csv"]) == 1


def test_full_prints_the_long_summary(homes, capsys):
    words = "fit homes.csv --outcome y --source s --lat lat --lon lon --full --save out.fit"
    assert cli.main(words.split()) == 0
    fit = sp.load("out.fit")
    assert capsys.readouterr().out == fit.summary(full=True) + "\n" != fit.summary() + "\n"


def test_a_missing_file_is_a_wrong_option(capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main(["fit", "--outcome", "y", "--source", "s", "--assigned-by", "state"])
    assert "required: FILE" in capsys.readouterr().err
