"""A fitted model, and all that can be asked of it."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spillover.inputs.assignments import by_row
from spillover.inputs.columns import counted, find_column, read_numbers
from spillover.inputs.geometry import Policy
from spillover.model.parameters import Index
from spillover.results import storage
from spillover.results.effects import averager, mean_effects
from spillover.results.long_summary import sections
from spillover.results.record import Record
from spillover.results.summary import as_text, short_summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Fit:
    """The result of `fit`, `fit_decay`, `fit_rings` or `load`.

    Tests, plots and the decomposition are computed when first asked for.

    Examples
    --------
    >>> import numpy as np, pandas as pd, spillover as sp
    >>> km = np.linspace(0, 10, 200)
    >>> noise = np.random.default_rng(0).normal(0, 0.01, 200)
    >>> sales = pd.DataFrame({"km": km, "price": 5 - np.exp(-km / 2) + noise})
    >>> fit = sp.fit_decay(sales, outcome="price", distance="km")
    >>> fit.tidy()["status"].to_dict()
    {'amplitude': 'ok', 'range': 'ok'}
    >>> fit.counterfactual(2, by="all")["estimate"].round(1).item()  # twice the source
    -0.4
    """

    def __init__(self, record: Record, data: pd.DataFrame | None = None) -> None:
        self._record, self._data = record, data
        self._geometry, self._description = record.geometry, record.description

    def __repr__(self) -> str:
        rows, warnings = len(self._geometry.layout.used), len(self.warnings)
        return (
            f"<Fit of {self._description.outcome!r} on {counted(rows, 'row')}, "
            f"with {counted(warnings, 'warning')}: see summary()>"
        )

    @property
    def warnings(self) -> list[str]:
        """What was left out or filled in, and every reason to doubt a term."""
        return self._record.warnings

    @property
    def ridge(self) -> bool:
        """Whether the fit stays as good while the range runs to the size of the map."""
        return bool(self._record.estimate.ridge)

    def tidy(self) -> pd.DataFrame:
        """Return the estimates, indexed by term.

        The terms are those that apply among the rates ``nu_s``, ``nu_n``, ``lam`` and ``kappa``,
        ``beta``, ``multiplier`` (beta / kappa), ``local``, ``range`` (the root of nu_s / kappa),
        ``direct`` (the mean long-run effect on treated rows without spillovers), ``border`` (the
        mean effect just inside the treated side), and ``treated`` and ``untreated`` (the mean
        effect on such rows with an outcome, at the sample's dates). A panel also has ``changed``
        and ``unchanged``: the mean effect of the policy's changes since the first period, on rows
        whose own source differs from its first value, and on the rest. `fit_decay` has
        ``amplitude`` and ``range``, and `fit_rings` has ``own``, ``ring1``, ... and ``step1``, ....

        The columns are ``estimate``, ``std_error``, ``ci_low``, ``ci_high`` and ``status``, which
        is "ok", "boundary", "weak" or "fixed". An end that the data do not bound is infinite. No
        term is "ok" if the checks among `tests`, taken together, reject.
        """
        return self._record.terms

    def ratios(self) -> pd.DataFrame:
        """Return the rates over kappa: all that a cross-section without ``beta`` identifies.

        The columns are those of `tidy`. The table is empty where `tidy` has the rates themselves.
        """
        return self._record.ratios

    def tests(self) -> pd.DataFrame:
        """Return the tests, each with ``statistic``, ``df``, ``p_value`` and a ``note``.

        ``any_effect`` and ``spillover`` look for an effect. ``j``, ``pre_trend``, ``placebo``,
        ``jump`` and ``correlation`` check what the intervals assume, as ``shape`` does for
        `fit_decay` and ``design`` for randomisation inference. A test that cannot be run has no
        p-value, and its note says why.
        """
        return self._record.table("tests").copy()

    def workflow(self) -> pd.DataFrame:
        """Return the conventional, exposure and structural estimates, indexed by method and term.

        The term ``effect`` is comparable across them: the mean effect of the policy on the
        treated rows of the sample. The other terms are regression coefficients.
        """
        return self._of_policy("workflow").copy()

    def decomposition(self, rows: str = "treated") -> pd.DataFrame:
        """Split the mean effect into direct, spatial, network and interaction parts.

        The direct part is the effect with no diffusion. The spatial and network parts are what
        each channel adds to that alone, and the interaction is the rest of the total. In a panel
        these are effects at the sample's dates, not in the long run. Intervals are as in
        `counterfactual`.

        Parameters
        ----------
        rows : str
            Average over the "treated", the "untreated" or "all" rows with an outcome.
        """
        table = self._of_policy("decomposition")
        if rows not in (groups := list(table.index.unique("rows"))):
            raise ValueError(f"rows must be one of {groups}, not {rows!r}")
        return table.loc[rows].copy()

    def counterfactual(self, new_source: Any, *, by: Any = None) -> pd.DataFrame:
        """Return the effect of another policy, against no policy at all, without a refit.

        The model is linear, so to compare two policies pass their difference. Intervals use the
        delta method. If a term is weak or on the boundary, they are widened to take in the effect
        at each end of every profile interval. With a design, they are read from the same accepted
        set as those of `tidy`.

        Parameters
        ----------
        new_source : object
            A value for each row of the data, a number, or the name of a column. On a box it may
            also be a function of ``(x1, x2, alpha)`` and perhaps ``t``.
        by : object, optional
            Average over "all" rows, by "unit", by "time", or by a label for each row (given like
            ``new_source``). Rows without an outcome count too, except after `fit_decay`.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``std_error``, ``ci_low`` and ``ci_high``; without ``by``, one row for
            each row of the data.
        """
        if self._record.kind == "rings":
            raise ValueError("rings have no model by which to predict another policy: use fit")
        layout = self._geometry.layout
        groups, index = self._groups(by)
        rows = np.arange(len(layout.rows))
        if self._geometry.curve is not None:  # Only the used rows are sure to have a distance.
            rows = layout.used
            present, groups = np.unique(groups[rows], return_inverse=True)
            index = index[present]
        policy = self._new_policy(new_source)
        response = self._geometry.response(policy, rows)
        if unknown := sorted(set(response.channels) - set(self._description.channels)):
            raise ValueError(
                f"the effect of this policy depends on {' and '.join(unknown)}, which the fitted "
                "policy could not reveal: it did not vary along that axis"
            )
        dose = np.nanmax(np.abs(self._geometry.at_units(policy)))
        return mean_effects(self._record.estimate, response, averager(groups), dose).set_axis(index)

    def summary(self, full: bool = False) -> str:
        """Return the effects, what they show and what to do next, in at most 30 lines.

        With ``full``, add every estimate, what is identified, the checks and every warning.
        """
        return as_text(sections(self._record)) if full else short_summary(self._record)

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the fit, and return the figure.

        Parameters
        ----------
        kind : str, optional
            "map", "distance", "rings", "event_time" or "profile"; by default all that apply.
        ax : matplotlib.axes.Axes, optional
            Where to draw a single ``kind``.
        """
        from spillover.results.plots import plot  # Matplotlib is slow to load.

        return plot(self._record, kind, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its tests and plots, to a file that `spillover.load` opens."""
        storage.write(self._record, path)

    def _of_policy(self, name: str) -> pd.DataFrame:
        if (kind := self._record.kind) != "model":
            what = "a decay curve" if kind == "decay" else "a regression on rings"
            raise ValueError(f"{what} has no {name}: see tidy() and plot()")
        return self._record.table(name)

    def _by_row(self, values: Any, what: str) -> pd.Series:
        """Return a column, or values given like one, in the order of the layout's rows."""
        if isinstance(values, pd.DataFrame) and what == "new_source" and self._description.source:
            values = values.iloc[:, find_column(values.columns, self._description.source)]
        if isinstance(values, str):
            if self._data is None:
                raise ValueError(f"a saved fit has no column {values!r}: pass its values")
            values = self._data.iloc[:, find_column(self._data.columns, values)]
        return by_row(self._geometry.layout, values, what)

    def _new_policy(self, source: Any) -> Policy:
        if callable(source):
            if self._geometry.box is None:
                raise ValueError("this fit is on units, so new_source needs a value for each row")
            return source
        layout = self._geometry.layout
        if isinstance(source, int | float | np.number):
            source = np.full(len(layout.index), source)
        policy = layout.spread(read_numbers([self._by_row(source, "new_source")])[0])
        unknown = np.isnan(policy[0])
        if self._geometry.curve is not None:
            unknown &= np.isin(layout.unit, layout.used)
        if unknown.any():
            raise ValueError(f"new_source is empty for unit {layout.units[np.argmax(unknown)]!r}")
        return policy

    def _groups(self, by: Any) -> tuple[Index, pd.Index]:
        layout = self._geometry.layout
        name = by if isinstance(by, str) else None
        if by is None:
            order = np.sort(layout.rows)
            return np.searchsorted(order, layout.rows), layout.index[order]
        if name == "all":
            return np.zeros_like(layout.unit), pd.Index(["all"])
        if name == "unit":
            codes, units = pd.factorize(np.array(layout.units, dtype=object))
            return codes[layout.unit], pd.Index(units, name="unit")
        if name == "time":
            if layout.periods is None:
                raise ValueError("a cross-section has no time to average by")
            return layout.period, pd.Index(layout.periods.labels, name="time")
        column = self._by_row(by, "by")
        codes, labels = pd.factorize(column, sort=True, use_na_sentinel=False)
        return codes, pd.Index(labels, name=column.name)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit written by `Fit.save`, in this or an earlier format.

    Examples
    --------
    >>> import tempfile, numpy as np, pandas as pd, spillover as sp
    >>> rod = pd.DataFrame({"cm": [1, 2, 4, 8, 16], "heat": [8.2, 6.7, 4.5, 2.0, 0.4]})
    >>> fit = sp.fit_decay(rod, outcome="heat", distance="cm")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/rod.fit")
    ...     sp.load(f"{folder}/rod.fit").tidy().equals(fit.tidy())
    True
    """
    return Fit(storage.read(path))
