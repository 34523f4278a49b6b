from pathlib import Path

import pandas as pd
import pytest

from spillover_book import tables
from spillover_book.chapter import Chapter

DEFAULTS = {"seed": 1, "workers": None}


@pytest.fixture
def published(tmp_path, monkeypatch):
    monkeypatch.setenv("SPILLOVER_TABLES", str(tmp_path))
    (tmp_path / "claims.csv").write_text("id,statement,verdict,chapter\n")
    with monkeypatch.context() as patch:
        patch.setenv("SPILLOVER_REWRITE", "1")
        writer = Chapter("demo", DEFAULTS, DEFAULTS)
    writer.check("numbers", {"range": 20.0})
    writer.claim("first", "It is so.", printed=True)
    writer.claim("first", "It is so.", printed=False, corrected=True, instead="Nearly.")
    return Chapter("demo", DEFAULTS, {"seed": 1, "workers": 2})


def test_a_result_must_match_its_table(published):
    published.check("numbers", {"range": 20.0})
    with pytest.raises(tables.TableMismatch, match="20.1 live and 20"):
        published.check("numbers", {"range": 20.1})
    with pytest.raises(tables.TableMismatch, match="2 rows"):
        published.check("numbers", {"range": 20.0, "more": 1.0})


def test_a_verdict_must_match_the_scorecard(published):
    assert tables.saved("claims")["verdict"].tolist() == ["corrected"]
    published.claim("first", "It is so.", printed=False, corrected=True, instead="Nearly.")
    with pytest.raises(tables.TableMismatch, match="fails live and corrected"):
        published.claim("first", "It is so.", printed=False, corrected=False, instead="Nearly.")
    with pytest.raises(TypeError, match="True or False"):
        published.claim("first", "It is so.", printed=pd.Series([False]))


def test_tables_of_a_later_format_are_refused(published):
    (tables.folder() / "FORMAT").write_text("2\n")
    with pytest.raises(ValueError, match="format 2"):
        tables.saved("numbers")


def test_the_released_tables_open_whole(monkeypatch):
    folder = Path(__file__).parent / "tables_v1"
    monkeypatch.setenv("SPILLOVER_TABLES", str(folder))
    for name in ("claims", "primer"):
        released = pd.read_csv(folder / f"{name}.csv")
        pd.testing.assert_frame_equal(tables.saved(name)[released.columns], released)
    claims = tables.saved("claims")
    assert set(claims["importance"]) == {"supporting"} and claims["instead"].isna().all()


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("uncertainty_chains", "log_nu_s root_nu_n r log_kappa log_posterior moved"),
        ("monte_carlo", "configuration estimator coverage"),
        ("minimum_wage_full", "outcome specification term estimate ci_low ci_high status"),
    ],
)
def test_tables_that_released_notebooks_read_directly_remain(name, columns):
    assert set(columns.split()) <= set(tables.saved(name))


def test_the_first_release_finds_its_rows_of_the_county_results(monkeypatch, tmp_path):
    full = tables.saved("minimum_wage_full").set_index(["term", "outcome", "specification"])
    estimates = full["estimate"].unstack("term")
    assert estimates[["conventional", "exposure", "Indiana", "Iowa"]].notna().all(axis=None)
    # The rows come from the same fits as the rest of the table.
    assert estimates["structural"].tolist() == pytest.approx(estimates["treated"].tolist(), 1e-3)

    (tmp_path / "minimum_wage_full.csv").write_text("term,estimate\nbeta,1\n")
    monkeypatch.setenv("SPILLOVER_TABLES", str(tmp_path))
    assert tables.saved("minimum_wage_full")["term"].tolist() == ["beta"]
