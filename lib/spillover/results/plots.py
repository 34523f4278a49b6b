"""The pictures of a fit. Users' words are drawn as they are, never as mathematics."""

from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from spillover.inputs.geometry import Curve
from spillover.model.closed_forms import decay_profile
from spillover.results.record import Record
from spillover.results.summary import ring_label, short

# Okabe and Ito's palette.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, GREY, BLACK = "#CC79A7", "#56B4E9", "#777777", "#000000"
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"

STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY]),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "figure.constrained_layout.use": True,
    "figure.dpi": 130,
    "figure.facecolor": "white",
    "figure.figsize": (7, 3.6),
    "font.size": 10,
    "image.cmap": SEQUENTIAL,
    "legend.frameon": False,
    "lines.linewidth": 1.8,
}

LEGEND: dict[str, Any] = dict(fontsize=8, ncols=2, frameon=True, edgecolor="none", framealpha=1)
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def _label(ax: Axes, title: str, x: str, y: str) -> None:
    ax.set_title(title, **LITERAL)
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)


def _effect_label(record: Record) -> str:
    return f"Effect on {short(record.description.outcome)}"


def _distance_unit(record: Record) -> str:
    along_links = record.kind == "model" and not record.geometry.mapped
    return "steps in the network" if along_links else short(record.distance_unit)


def _map(record: Record, ax: Axes) -> None:
    layout = record.geometry.layout
    period = layout.period[layout.used]
    shown = period == max(
        period[np.count_nonzero(record.policy, axis=1)[period] > 0], default=period.max()
    )
    unit, effect = layout.unit[layout.used][shown], record.estimate.fitted[shown]
    (x, y), size = layout.planar.T, float(np.clip(12_000 / len(layout.units), 1, 36))
    if len(silent := np.setdiff1d(np.arange(len(x)), unit)):
        ax.scatter(x[silent], y[silent], s=size / 2, c=GREY, marker="x", lw=0.4, label="No outcome")
        ax.legend(loc="lower left", fontsize=8, handletextpad=0, borderaxespad=0, markerscale=2)
    limit = float(np.abs(effect).max()) or 1.0
    dots = ax.scatter(
        x[unit], y[unit], c=effect, s=size, cmap=DIVERGING, vmin=-limit, vmax=limit,
        edgecolors=GREY, linewidths=0.15,
    )  # fmt: skip
    ax.figure.colorbar(dots, ax=ax, shrink=0.8).set_label(_effect_label(record), **LITERAL)
    ax.set_aspect("equal", adjustable="datalim")
    when = "" if layout.periods is None else f" in {layout.periods.labels[period[shown][0]]}"
    unit_name = "Miles" if layout.distance_unit == "miles" else "Kilometres"
    axes = (
        [f"{unit_name} east", f"{unit_name} north"] if layout.degrees else record.description.place
    )
    _label(ax, f"Fitted effect{when}", *map(short, axes))


def _data_and_model(
    ax: Axes, table: pd.DataFrame, level: float, split: float, model: pd.Series | None = None
) -> None:
    model = table["model"] if model is None else model
    errors = (table["ci_high"] - table["ci_low"]) / 2
    ax.axhline(0, color=GREY, lw=0.6)
    ax.axvline(split, color=GREY, lw=0.6, ls=":")
    ax.plot(model.index, model, color=ORANGE, label="Model")
    name = f"Data, {100 * level:g}% interval"
    ax.errorbar(table.index, table["estimate"], errors, fmt="o", ms=4, lw=1, c=BLUE, label=name)
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.15 * (high - low))
    ax.legend(loc="upper left", **LEGEND)


def _decay(record: Record, curve: Curve, ax: Axes) -> None:
    source, model = record.policy[0, record.geometry.layout.used], None
    # With several strengths there is no one curve, and the line joins the rings' fitted means.
    if len(strengths := np.unique(source[source != 0])) == 1:
        reached = curve.distance[source != 0]
        grid = np.linspace(reached.min(), reached.max(), 200)
        amplitude, reach = (record.estimate.terms[name].estimate for name in ("amplitude", "range"))
        effect = strengths[0] * amplitude * decay_profile(grid, reach, curve.geometry)[0]
        model = pd.Series(effect, grid)
    _data_and_model(ax, record.table("distance"), record.estimate.level, 0, model)
    away = f"Distance from the source ({_distance_unit(record)})"
    _label(ax, "The curve over ring means", away, _effect_label(record))


def _distance(record: Record, ax: Axes) -> None:
    if record.geometry.curve is not None:
        return _decay(record, record.geometry.curve, ax)
    _data_and_model(ax, record.table("distance"), record.estimate.level, 0)
    if not record.geometry.mapped:
        ax.set_xticks(record.table("distance").index.round())
    side = "higher-policy" if (record.policy != 0).all() else "treated"
    across = f"Distance across the border\n({_distance_unit(record)}; {side} side positive)"
    _label(
        ax,
        f"Effect by {'distance' if record.geometry.mapped else 'number of steps'}",
        across,
        _effect_label(record),
    )


def _rings(record: Record, ax: Axes) -> None:
    table = record.table("rings")
    at = np.arange(len(table))
    values = table.drop(columns=["std_error", "inner", "outer"]).to_numpy()
    seen = np.append(values[np.isfinite(values)], 0)
    low, high = seen.min() - 0.1 * np.ptp(seen), seen.max() + 0.25 * np.ptp(seen)
    ax.axhline(0, color=GREY, lw=0.6)
    # An unbounded interval runs off the picture.
    ax.vlines(at, table["ci_low"].clip(lower=low), table["ci_high"].clip(upper=high), BLUE, lw=1.2)
    label = f"Data, {100 * record.estimate.level:g}% interval"
    ax.plot(at, table["estimate"], "o", c=BLUE, ms=5, label=label)
    if "model" in table:
        ax.plot(at + 0.1, table["model"], "X", c=ORANGE, ms=7, label="Model")
    ax.set(xlim=(-0.5, len(table) - 0.5), ylim=(low, high))
    labels = ["\n".join(ring_label(record, name).rsplit(" ", 1)) for name in table.index]
    ax.set_xticks(at, labels, fontsize=9)
    ax.legend(loc="upper right", **LEGEND)
    across = f"Rings ({short(record.distance_unit)})" if table["outer"].notna().any() else ""
    title = f"Effect by {'ring' if across else 'step'}, per unit of exposure"
    _label(ax, title, across, _effect_label(record))


def _event_time(record: Record, ax: Axes) -> None:
    table = record.table("event_time")
    _data_and_model(ax, table, record.estimate.level, -0.5)
    ax.set_xticks(table.index)
    since = "Periods since the policy changed\n(the ends pool all beyond them)"
    _label(ax, "Event time, per unit of policy", since, _effect_label(record))


def _profile(record: Record, ax: Axes) -> None:
    table = record.table("profile")
    table = table[table.index > 0]
    critical = table["critical_value"].iloc[0]
    ax.plot(table.index, table["rise"].clip(lower=0), color=BLUE, marker="o", ms=3)
    ax.axhline(critical, color=ORANGE, ls="--", lw=1.2, label="Interval: below this")
    edge, name = record.description.extent, "Size of the map"
    if record.geometry.curve is not None:
        edge, name = record.geometry.curve.distance.max(), "Furthest row"
    elif record.estimate.max_range is not None:
        edge, name = record.estimate.max_range, "max_range"
    ax.axvline(edge, color=GREY, ls=":", lw=1.2, label=name)
    ax.set_xscale("log")
    top = max(table["rise"].max(), critical)
    if top > 40:
        ax.set_yscale("symlog", linthresh=10)
    ax.set_ylim(0, (4 if top > 40 else 1.3) * top)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:,g}")
    ax.tick_params(which="minor", labelbottom=False)
    ax.legend(loc="upper left", **LEGEND)
    _label(
        ax, "Profile of the objective", f"Range ({_distance_unit(record)})", "Rise (chi-squared)"
    )


KINDS: dict[str, tuple[Callable[[Record, Axes], None], str]] = {
    "map": (_map, "it needs units with coordinates"),
    "distance": (_distance, "in no period does the policy have a border"),
    "rings": (_rings, "no ring's exposure varies, or the fit was saved before version 0.3"),
    "event_time": (_event_time, "it needs a panel in which the rows' own policy changes"),
    "profile": (_profile, "the model has no spatial channel, or the estimator traces no profile"),
}


def _has(record: Record, kind: str) -> bool:
    if kind == "map":
        return record.geometry.mapped and record.kind == "model"
    return bool(len(record.table(kind)))


def available(record: Record) -> list[str]:
    """Return the kinds of plot that ``record`` has."""
    return [kind for kind in KINDS if _has(record, kind)]


def plot(record: Record, kind: str | None, ax: Axes | None, new_figure: Any = None) -> Figure:
    """Draw as `Fit.plot` describes. ``new_figure`` stands in for pyplot's, to open no window."""
    if kind is not None and kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")
    if kind is None and ax is not None:
        raise ValueError("to draw on ax, name one kind of plot")
    if kind is not None and not _has(record, kind):
        raise ValueError(f"this fit has no {kind} plot: {KINDS[kind][1]}")
    kinds = available(record) if kind is None else [kind]
    if new_figure is None and ax is None:
        from matplotlib import pyplot

        # A notebook's backend must load outside rc_context, which would undo its settings.
        mpl.get_backend()
        new_figure = pyplot.figure
    with mpl.rc_context(STYLE):
        axes = [ax]
        if ax is None:
            rows, columns = (len(kinds) + 1) // 2, min(len(kinds), 2)
            figure = new_figure(figsize=(9 if columns == 2 else 6.5, 3.5 * rows))
            figure.get_layout_engine().set(hspace=0.06, wspace=0.06)
            axes = [figure.add_subplot(rows, columns, at + 1) for at in range(len(kinds))]
        for name, panel in zip(kinds, axes, strict=True):
            assert panel is not None
            KINDS[name][0](record, panel)
    return figure if ax is None else ax.figure.figure
