"""The chapters draw in the colours and style of the library's own plots."""

import matplotlib as mpl

from spillover.results.plots import (
    BLACK,
    BLUE,
    DIVERGING,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    SEQUENTIAL,
    SKY,
    STYLE,
)

__all__ = [
    "BLACK",
    "BLUE",
    "DIVERGING",
    "GREEN",
    "GREY",
    "ORANGE",
    "PURPLE",
    "RED",
    "SEQUENTIAL",
    "SKY",
    "STYLE",
    "use_style",
]


def use_style() -> None:
    """Apply the book's style to every later figure."""
    # The notebook backend resets the figure size when it loads, so load it first.
    mpl.get_backend()
    mpl.rcParams.update(STYLE)
