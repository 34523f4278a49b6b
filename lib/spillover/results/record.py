"""All that is known of a fit, as plain data. The summary, the plots and storage read it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field

import pandas as pd

from spillover.estimation.estimate import Estimate, Term
from spillover.estimation.status import Doubt, assign_status, failed_checks
from spillover.inputs.geometry import Geometry
from spillover.model.parameters import Array

COLUMNS = ["estimate", "std_error", "ci_low", "ci_high"]
# Each table that a fit may have, with the names of its index.
TABLES = {
    "tests": ["test"],
    "verdict": ["term"],
    "conventional": ["term"],
    "workflow": ["method", "term"],
    "decomposition": ["rows", "part"],
    "by_range": ["range", "term"],
    "distance": ["distance"],
    "rings": ["term"],
    "event_time": ["event_time"],
    "profile": ["range"],
}


@dataclass(frozen=True)
class Description:
    """What was fitted, in words.

    ``source`` is None for a function. ``notes`` say how the input was read, and ``advice`` is a
    warning that belongs at the top. ``default_max_range`` is true if the user did not choose it.
    ``distance`` names the column of distances from one source, and ``exposure`` is set only by
    `fit_rings`.
    """

    outcome: str
    source: str | None
    place: list[str]
    controls: list[str]
    effects: list[str]
    weights: str | None
    covariance: str
    warnings: list[str]
    channels: list[str] = field(default_factory=list)
    extent: float = 0.0
    notes: list[str] = field(default_factory=list)
    advice: str = ""
    default_max_range: bool = False
    outcome_range: float = math.inf
    distance: str | None = None
    exposure: str | None = None


@dataclass(frozen=True)
class Record:
    """The one result that every estimator hands to `Fit`.

    ``tables`` holds each of its `TABLES`, or a function of the record that computes it.
    """

    estimate: Estimate
    description: Description
    geometry: Geometry
    policy: Array
    tables: dict[str, "pd.DataFrame | Callable[[Record], pd.DataFrame]"]

    def table(self, name: str) -> pd.DataFrame:
        """Return a table, computing it the first time. One that this fit lacks is empty."""
        if name not in self.tables:
            return pd.DataFrame(columns=[*TABLES[name], *COLUMNS]).set_index(TABLES[name])
        if not isinstance(found := self.tables[name], pd.DataFrame):
            found = self.tables[name] = found(self)
        return found

    @property
    def kind(self) -> str:
        """Which call made the fit: "model", "decay" or "rings"."""
        if self.description.exposure is not None:
            return "rings"
        return "model" if self.geometry.curve is None else "decay"

    @property
    def distance_unit(self) -> str:
        """The unit of ranges and rings, in words."""
        curve, layout = self.geometry.curve, self.geometry.layout
        column = self.description.distance if curve is None else curve.name
        if column is None and layout.degrees:
            return layout.distance_unit
        return f"units of {column or next(iter(self.description.place), 'distance')!r}"

    @property
    def p_values(self) -> dict[str, float]:
        return dict(self.table("tests")["p_value"])

    @property
    def failed_checks(self) -> list[str]:
        return failed_checks(self.p_values, self.estimate.terms)

    @property
    def alarms(self) -> list[str]:
        """The warnings that bear on every term."""
        verdicts = dict.fromkeys(self.table("verdict")["warning"])
        return [*filter(None, [self.description.advice, *verdicts]), *self.estimate.alerts]

    @property
    def warnings(self) -> list[str]:
        return [*self.alarms, *self.description.warnings, *self.estimate.warnings]

    @property
    def terms(self) -> pd.DataFrame:
        return self._with_final_status(self.estimate.terms)

    @property
    def ratios(self) -> pd.DataFrame:
        return self._with_final_status(self.estimate.ratios)

    def _with_final_status(self, terms: Mapping[str, Term]) -> pd.DataFrame:
        return tabulate_terms(assign_status(terms, [Doubt(self.table("verdict").index)])[0])


def tabulate_terms(terms: Mapping[str, Term]) -> pd.DataFrame:
    """Return the table that `Fit.tidy` describes."""
    rows = [asdict(term) for term in terms.values()]
    return pd.DataFrame(rows, pd.Index(list(terms), name="term"), [*COLUMNS, "status"])
