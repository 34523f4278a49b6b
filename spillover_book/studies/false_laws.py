"""Laws that never passed: real outcomes, with the states' policy histories shuffled."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from spillover.estimation.kernels import cluster_kernel, spatial_kernel
from spillover.estimation.projection import Projection
from spillover.estimation.regression import regress
from spillover.fitting.fit import fit
from spillover.fitting.rings import fit_rings
from spillover.inputs.layout import flatten
from spillover.model.parameters import Array, Rates
from spillover.replication.runner import run_replications
from spillover.solvers.units import Units
from spillover_book import datasets, tables
from spillover_book.originals import Folder
from spillover_book.studies.false_findings import summarise as summarise  # A released name.

Row = dict[str, Any]
COLUMNS = {"unit": "fips", "time": "year", "lat": "lat", "lon": "lon"}
FITS: dict[str, dict[str, str]] = {
    "default": {},
    "clustered": {"cluster": "state"},
    "reassigned": {"assigned_by": "state"},
    "rings": {"assigned_by": "state"},
}
TERMS = ("treated", "untreated", "multiplier", "range")
CHANGES = ("changed", "unchanged")
# The false laws of each experiment on the full panel, for each of the chapter's replications.
COUNTS = {
    "shuffled": 2,
    "regional": 1,
    "planted": 1,
    "gradual": 1,
    "rings": 4,
    "shuffled, other errors": 2,
    "independent": 2,
}
# Added to the seed, so that randomisation inference is not judged on laws that helped to shape it.
FRESH = 5000
# Regional laws follow a random surface whose correlation falls to 1/e over this many miles.
REGION = 500.0
PLANTED_RANGE = 40.0
INSTANT = 20.0  # a year: a rate of decay at which adjustment is over before the next observation
GRADUAL = 0.4  # a year: a third of the remaining gap closes each year


@dataclass(frozen=True, eq=False)
class FalseLaws:
    """One experiment. Called with a number, it fits that draw of the laws and returns rows.

    Attributes
    ----------
    panel : pandas.DataFrame
        Every county in every year, with ``state`` and the `COLUMNS`.
    outcome, law : str
        Columns. The real law stays in every fit as a control.
    methods : sequence of str
        Keys of `FITS`. Two-way fixed effects stand beside all but "rings". The `CHANGES` are
        scored for "reassigned", and for two-way fixed effects beside it.
    regional : bool
        Whether like histories go to neighbouring states, against what reassignment assumes.
    multiplier, kappa : float
        Of an effect of the false law that is added to the outcome, with `PLANTED_RANGE`.
    independent : bool
        Replace the real outcome by independent noise of the same size.
    """

    panel: pd.DataFrame
    outcome: str
    law: str
    methods: Sequence[str] = ("reassigned",)
    regional: bool = False
    multiplier: float = 0.0
    kappa: float = INSTANT
    independent: bool = False
    seed: int = 1

    def draw(self, number: int) -> pd.DataFrame:
        """Return the panel with the ``false_law``, its ``effect`` and the outcome ``y``.

        ``effect_of_changes`` leaves out the effect of the policy that was in force from the start.
        """
        generator = np.random.default_rng([self.seed, number])
        panel = self.panel.sort_values(["fips", "year"], ignore_index=True)
        counties = panel.drop_duplicates("fips")
        histories = panel.groupby(["state", "year"])[self.law].first().unstack()
        state = histories.index.get_indexer(counties["state"])
        if self.regional:
            centres = pd.DataFrame(_miles(counties)).groupby(state).mean()
            covariance = np.exp(-((cdist(centres, centres) / REGION) ** 2))
            root = np.linalg.cholesky(covariance + 1e-6 * np.eye(len(centres)))
            ranks = (root @ generator.normal(size=len(centres))).argsort().argsort()
            donors = histories.sum(axis=1).to_numpy().argsort(kind="stable")[ranks]
        else:
            donors = generator.permutation(len(histories))
        policy = histories.to_numpy()[donors][state]

        effect = np.zeros(policy.shape)
        if self.multiplier:
            rates = Rates(self.kappa * PLANTED_RANGE**2, 0.0, 0.0, self.kappa)
            units = Units.on_sphere(counties["lat"], counties["lon"])
            response = units.evolve(rates, policy.T, histories.columns)
            effect = self.multiplier * self.kappa * response.T
        outcome = panel[self.outcome]
        if self.independent:
            rows = panel[outcome.notna()]
            noise = self._projection(rows).residualize(rows[self.outcome]).std()
            outcome = outcome.mask(outcome.notna(), generator.normal(0, noise, len(panel)))
        return panel.assign(
            false_law=policy.ravel(),
            effect=effect.ravel(),
            y=outcome + effect.ravel(),
            change=(policy - policy[:, :1]).ravel(),
            # The first year's effect is at rest, so it would have stayed as it was.
            effect_of_changes=(effect - effect[:, :1]).ravel(),
        )

    def _projection(self, rows: pd.DataFrame) -> Projection:
        return Projection(len(rows), rows[self.law], [rows["fips"], rows["year"]])

    def __call__(self, number: int) -> list[Row]:
        table = self.draw(number)
        rows = table[table["y"].notna()]
        treated, changed = rows["false_law"] != 0, rows["change"] != 0
        truths = {
            "treated": rows.loc[treated, "effect"].mean(),
            "untreated": rows.loc[~treated, "effect"].mean(),
            "changed": rows.loc[changed, "effect_of_changes"].mean(),
            "unchanged": rows.loc[~changed, "effect_of_changes"].mean(),
            "multiplier": self.multiplier,
            "range": PLANTED_RANGE if self.multiplier else np.nan,
        }
        found = list(self._two_way(rows)) if set(self.methods) != {"rings"} else []
        for method in self.methods:
            options: dict[str, Any] = COLUMNS | FITS[method]
            options |= {"outcome": "y", "source": "false_law", "controls": [self.law]}
            fitted = fit_rings(table, **options) if method == "rings" else fit(table, **options)
            terms = fitted.tidy().drop(columns="std_error")
            if method != "rings":
                terms = terms.loc[[*TERMS, *CHANGES] if method == "reassigned" else [*TERMS]]
            for name, term in terms.to_dict("index").items():
                found.append({"method": method, "quantity": name, **term})
            for name, p_value in fitted.tests()["p_value"].dropna().items():
                found.append({"method": method, "quantity": name, "p_value": p_value})
            doubted = any(warning.startswith("The checks reject") for warning in fitted.warnings)
            found.append({"method": method, "quantity": "checks", "doubted": float(doubted)})
        return [row | {"truth": truths.get(row["quantity"], np.nan)} for row in found]

    def _two_way(self, rows: pd.DataFrame) -> Iterator[Row]:
        """The usual regression's mean effects, with three kinds of interval."""
        site = pd.factorize(rows["fips"])[0]
        kernels = {
            "twfe county": cluster_kernel(site),
            "twfe conley": spatial_kernel(_miles(rows.drop_duplicates("fips")), sites=site),
            "twfe state": cluster_kernel(pd.factorize(rows["state"])[0]),
        }
        doses = {"treated": rows["false_law"]}
        if "reassigned" in self.methods:
            doses["changed"] = rows["change"]
        projection = self._projection(rows)
        for method, kernel in kernels.items():
            regression = regress(rows["y"], rows["false_law"], projection, kernel)
            for name, dose in doses.items():
                term = regression.term(np.array([dose[dose != 0].mean()]))
                ends = {"estimate": term.estimate, "ci_low": term.ci_low, "ci_high": term.ci_high}
                yield {"method": method, "quantity": name, **ends}


def _miles(counties: pd.DataFrame) -> Array:
    return flatten(counties["lat"].to_numpy(), counties["lon"].to_numpy())


def experiments(panel: pd.DataFrame, seed: int = 1) -> dict[tuple[str, str], FalseLaws]:
    """Return the book's experiments on the full county panel, by outcome and name.

    Randomisation inference meets other laws than the paper's estimator, and others again for the
    second outcome.
    """
    chosen: dict[tuple[str, str], FalseLaws] = {}
    # Pay is about a third as noisy as teen employment, so its planted effect is smaller.
    for at, (outcome, multiplier) in enumerate({"log_teen_emp": -1.0, "log_pay": -0.3}.items()):
        randomised = FalseLaws(panel, outcome, "log_mw_gap", seed=seed + FRESH + at)
        usual = replace(randomised, methods=("default",), seed=seed)
        designs = {
            "shuffled": randomised,
            "regional": replace(randomised, regional=True),
            "planted": replace(randomised, multiplier=multiplier),
            "shuffled, other errors": replace(usual, methods=("default", "clustered")),
            "independent": replace(usual, multiplier=multiplier, independent=True),
        }
        if outcome == "log_teen_emp":
            designs["gradual"] = replace(randomised, multiplier=multiplier, kappa=GRADUAL)
            designs["rings"] = replace(randomised, methods=("rings",))
        chosen |= {(outcome, name): design for name, design in designs.items()}
    return chosen


def run_experiments(
    chosen: Mapping[tuple[str, str], FalseLaws],
    replications: int,
    workers: int | None = None,
) -> pd.DataFrame:
    """Return the draws of each experiment, which has its `COUNTS` times ``replications``."""
    draws = {
        (outcome, name): run_replications(task, COUNTS[name] * replications, workers=workers)
        for (outcome, name), task in chosen.items()
    }
    keys = ["outcome", "experiment"]
    return pd.concat(draws, names=keys).reset_index(keys).reset_index(drop=True)


def on_full_panel(
    data: str, folder: Folder, save: bool, replications: int, seed: int, workers: int | None
) -> pd.DataFrame:
    """Return the draws of every experiment: the saved ones, unless ``data`` is "full"."""
    if not tables.is_full(data, "sample", save):
        return tables.saved("false_laws_full_draws")
    draws = run_experiments(
        experiments(datasets.full_panel(folder)[0], seed), replications, workers
    )
    if save:
        tables.save("false_laws_full_draws", draws, compress=True)
    return draws
