"""Scores of the simulation studies, laid out as the chapters show them."""

from functools import partial

import numpy as np
import pandas as pd

from spillover.replication.monte_carlo import ESTIMANDS, LABELS
from spillover_book import typeset
from spillover_book.typeset import with_minus_signs

CONFIGURATION_NAMES = {1: "1. None", 2: "2. Spatial", 3: "3. Network", 4: "4. Both"}

# For scores that are in per cent already.
span = partial(typeset.span, scale=1)


def rounded(table: pd.DataFrame, digits: int = 0) -> pd.DataFrame:
    """Return a table as text, with a dash where a number is missing."""

    def text(value: float) -> str:
        return with_minus_signs(f"{value:z.{digits}f}").replace("inf", "∞").replace("nan", "–")

    return table.map(text)


def beside_paper(
    results: pd.DataFrame, measure: str, weak: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Lay out one measure as the paper does: ours, and then the paper's in brackets.

    ``results`` comes from `beside_printed`. If ``weak`` is given, its GMM is one more row.
    """
    rows = {label: results.xs(name, level="estimator") for name, label in LABELS.items()}
    if weak is not None:
        rows["GMM, weak signal"] = weak.xs("gmm", level="estimator")
    scale = 100 if measure == "coverage" else 1
    cells = {}
    for estimand in ESTIMANDS:
        for label, row in rows.items():
            text = rounded(scale * row.xs(estimand, level="estimand"))
            cells[estimand.title(), label] = text[measure] + " (" + text[f"{measure}_paper"] + ")"
    return pd.DataFrame(cells).T.rename(columns=CONFIGURATION_NAMES).rename_axis(columns=None)


def stress_scores(draws: pd.DataFrame) -> pd.DataFrame:
    """Score each case and estimator, in per cent. The bias is that of the median."""

    def score(part: pd.DataFrame) -> pd.Series:
        row = {}
        for effect in ESTIMANDS:
            truth, low, high = (part[f"{effect}_{end}"] for end in ("truth", "low", "high"))
            row[f"{effect}_bias"] = (part[effect] / truth - 1).median()
            row[f"{effect}_coverage"] = truth.between(low, high).mean()
        row["far_off"] = ((part["direct"] / part["direct_truth"] - 1).abs() > 0.5).mean()
        row["unbounded"] = np.isinf(part["direct_high"]).mean()
        row["j"] = (part["j_p"] < 0.05).mean() if part["j_p"].notna().any() else np.nan
        row["test"] = (part["spillover_p"] < 0.05).mean()
        row["failed"] = part["failure"].notna().mean()
        return 100 * pd.Series(row)

    return draws.groupby(["case", "estimator"], sort=False).apply(score, include_groups=False)


def bias_and_coverage(scores: pd.DataFrame) -> pd.DataFrame:
    """Lay out `stress_scores` as the bias, and then the coverage in brackets."""
    text = rounded(scores)
    columns = {
        effect.title(): text[f"{effect}_bias"] + " (" + text[f"{effect}_coverage"] + ")"
        for effect in ESTIMANDS
    }
    columns["J rejects"] = text["j"]
    if scores["failed"].any():
        columns["Failed"] = rounded(scores, 1)["failed"]
    return pd.DataFrame(columns).rename_axis([None] * scores.index.nlevels)
