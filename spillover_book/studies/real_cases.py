"""Studies of data that the book cannot ship: run on request, and otherwise read from its tables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from spillover.results.result import Fit
from spillover_book import tables
from spillover_book.originals import Folder
from spillover_book.typeset import ENDS, with_interval

KEYS = ["fit", "term"]


@dataclass(frozen=True)
class Case:
    """One case's results. ``data`` and ``fits`` are None if the results are the saved ones."""

    name: str
    table: pd.DataFrame
    data: Any = None
    fits: Any = None
    save: bool = False

    def __getitem__(self, key: tuple[str, str]) -> pd.Series:
        """Return the row of one fit's term. A test's p-value is its ``estimate``."""
        return self.table.loc[key[0]].loc[key[1]]

    def text(self, fit: str, term: str, scale: float = 1, digits: int = 1) -> str:
        """Print a term's estimate and interval."""
        return with_interval(self[fit, term], scale, digits)

    def p(self, fit: str, test: str) -> str:
        """Print a test's p-value, as it stands in a sentence."""
        p = self[fit, test]["estimate"]
        return "p < 0.001" if p < 0.001 else f"p = {p:.{3 if p < 0.1 else 2}f}"


class Cases:
    """Runs studies if ``data`` is "full", and otherwise reads their saved results."""

    def __init__(self, data: str, folder: Folder, save: bool) -> None:
        self.full, self.folder, self.save = tables.is_full(data, "packaged", save), folder, save

    def run(self, load: Callable[[Folder], Any], study: Callable[..., Mapping[str, Any]]) -> Case:
        """Return what ``study`` finds in the table, or the tables, that ``load`` gives."""
        name = load.__name__
        if not self.full:
            return saved_case(name)
        data = load(self.folder)
        fits = study(*data) if isinstance(data, tuple) else study(data)
        case = Case(name, tabulate(fits), data, fits, self.save)
        if self.save:
            tables.save(f"case_{name}", case.table.reset_index())
        return case


def saved_case(name: str) -> Case:
    """Read the saved results of a case."""
    return Case(name, tables.saved(f"case_{name}").set_index(KEYS))


def tabulate(fits: Mapping[str, Any]) -> pd.DataFrame:
    """List each fit's terms and p-values. In place of a fit there may be rows by name, as dicts."""
    parts = {}
    for name, fit in fits.items():
        if isinstance(fit, Fit):
            failed = any(warning.startswith("The checks reject") for warning in fit.warnings)
            tests = fit.tests()["p_value"].dropna().to_dict() | {"failed_check": float(failed)}
            parts[name] = pd.concat([fit.tidy(), fit.ratios(), pd.DataFrame({"estimate": tests})])
        else:
            parts[name] = pd.DataFrame.from_dict(fit, orient="index")
    table = pd.concat(parts, names=KEYS).reindex(columns=[*ENDS, "status"])
    return table.astype(dict.fromkeys(ENDS, float))
