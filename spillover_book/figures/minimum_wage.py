"""Figures of the chapter on minimum wages."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from spillover.model.parameters import Array
from spillover.results.result import Fit
from spillover_book import datasets, style
from spillover_book.studies.minimum_wage import LIMITS
from spillover_book.typeset import ENDS


def project(degrees: Array) -> Array:
    """Take rows of (longitude, latitude) to an equal-area conic map of the contiguous states."""
    lon, lat = np.radians(degrees).T
    radius, angle = np.sqrt(1.351 - 1.206 * np.sin(lat)), 0.603 * (lon + np.radians(96))
    return np.column_stack([radius * np.sin(angle), -radius * np.cos(angle)])


@cache
def _outlines(level: str) -> tuple[list[str], list[Array]]:
    shapes = datasets.outlines(level)
    codes = [code for code, rings in shapes.items() for _ in rings]
    return codes, [project(ring) for rings in shapes.values() for ring in rings]


def shade(ax: Axes, values: pd.Series, level: str, **options: Any) -> PolyCollection:
    """Colour each "county" or "state" by its value. The index holds their FIPS codes."""
    codes, rings = _outlines(level)
    shapes = PolyCollection(rings, array=values[codes], edgecolors="face", lw=0.15, **options)
    ax.add_collection(shapes)
    ax.add_collection(LineCollection(_outlines("state")[1], color=style.BLACK, lw=0.3))
    ax.set(aspect="equal", xmargin=0.01, ymargin=0.01)
    ax.autoscale()
    ax.set_axis_off()
    return shapes


def adoption(panel: pd.DataFrame) -> None:
    """Map the year in which each state went above the federal minimum, and the sampled counties."""
    years = panel.groupby("fips")["above_federal"].sum()
    labels = ["Not by 2007", "2007", "2006", "2005", "2004", "2003 or before"]
    shades = [(0.94, 0.94, 0.94, 1), *plt.colormaps[style.SEQUENTIAL](np.linspace(0.98, 0.3, 5))]
    figure, ax = plt.subplots(figsize=(6.4, 4.4))
    by_state = years.groupby(years.index.str[:2]).first()
    shade(ax, by_state, "state", cmap=ListedColormap(shades), clim=(0, 5))
    sampled = panel.dropna().drop_duplicates("fips")
    x, y = project(sampled[["lon", "lat"]].to_numpy()).T
    ax.scatter(x, y, s=3, color=style.BLACK, lw=0)
    keys = [Patch(fc=c, ec=style.GREY, label=text) for c, text in zip(shades, labels, strict=True)]
    figure.legend(handles=keys[::-1], ncols=3, loc="outside lower center")
    plt.show()


def merging(estimates: pd.DataFrame, truth: float) -> None:
    """Draw the estimates of spatial diffusion. Each column is for units of one width."""
    mean, (low, high) = estimates.mean(), estimates.quantile([0.05, 0.95]).to_numpy()
    _, ax = plt.subplots(figsize=(6, 3.2))
    ax.axhline(truth, color=style.GREY, ls="--", lw=1.2, label="Truth")
    ax.plot(mean, "o-", color=style.BLUE, label="Mean estimate")
    ax.vlines(mean.index, low, high, color=style.BLUE)
    ax.set(xlabel="Width of a unit (miles)", ylabel=r"$\nu_s$ (sq. miles per quarter)")
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.legend(loc="lower right")
    plt.show()


def limits(results: pd.DataFrame) -> None:
    """Draw one outcome's mean effects, in per cent, against the limit on the range."""
    _, ax = plt.subplots(figsize=(6, 3.4))
    ax.axhline(0, color=style.GREY, lw=0.8)
    terms = {"changed": ("With a rise", -0.1, "o"), "unchanged": ("Without", 0.1, "s")}
    for term, (label, shift, marker) in terms.items():
        keys = [(f"Up to {miles} miles", term) for miles in LIMITS]
        estimate, low, high = 100 * results.loc[keys, ENDS].to_numpy().T
        at = np.arange(len(LIMITS)) + shift
        (dots,) = ax.plot(at, estimate, marker, ms=5, label=label)
        ax.vlines(at, low, high, dots.get_color())
    ax.set_xticks(range(len(LIMITS)), [f"{miles:,}" for miles in LIMITS])
    ax.set(xlabel="Longest range allowed (miles)", ylabel="Mean effect (%)")
    ax.legend(loc="lower left")
    plt.show()


def profile(fit: Fit) -> None:
    """Draw how much worse the best fit is at each range."""
    _, ax = plt.subplots(figsize=(6, 3.2))
    fit.plot("profile", ax=ax)
    plt.show()


def fields(effects: Mapping[str, pd.Series]) -> None:
    """Map long-run effects by county, side by side."""
    figure, axes = plt.subplots(1, len(effects), figsize=(6.4, 2.9))
    for ax, (title, effect) in zip(axes, effects.items(), strict=True):
        shapes = shade(ax, effect, "county", clim=(0, 1))
        ax.set_title(title)
    label = "Share of the effect without spillovers"
    figure.colorbar(shapes, ax=axes, location="bottom", shrink=0.5, label=label)
    plt.show()


def ranges(results: pd.DataFrame, quoted: float, extent: float) -> None:
    """Draw the interval for the range under each specification, beside the paper's range."""
    groups = results.xs("range", level="term").groupby("outcome", sort=False)
    figure, axes = plt.subplots(
        groups.ngroups, sharex=True, figsize=(6.4, 3.8), height_ratios=groups.size() + 0.5
    )
    edge = 2.2 * extent
    for ax, (outcome, rows) in zip(axes, groups, strict=True):
        y, unbounded = np.arange(len(rows)), np.isinf(rows["ci_high"].to_numpy())
        ax.hlines(y, rows["ci_low"], rows["ci_high"].clip(upper=edge), color=style.BLUE)
        ax.plot(np.full(unbounded.sum(), edge), y[unbounded], ">", color=style.BLUE)
        ax.plot(rows["estimate"], y, "o", color=style.BLACK, ms=5)
        ax.axvline(quoted, color=style.ORANGE, ls="--", lw=1.2, label="The paper's range")
        ax.axvline(extent, color=style.GREY, ls=":", lw=1.2, label="Size of the map")
        ax.set_yticks(y, rows.index.get_level_values("specification"))
        ax.set(title=outcome, ylim=(y[-1] + 0.6, -0.6))
    ax.set_xscale("symlog", linthresh=10, linscale=0.4)
    ax.set(xlim=(-2, 1.3 * edge), xlabel="Range (miles)")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    figure.legend(*ax.get_legend_handles_labels(), ncols=2, loc="outside lower right")
    plt.show()
