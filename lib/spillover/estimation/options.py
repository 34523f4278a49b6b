"""Checks of the options that several estimators share."""

import math


def check_level(level: float) -> None:
    """Refuse a confidence level that is no probability."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}")


def check_beta(beta: float | None) -> None:
    """Refuse a value at which the source's scale cannot be fixed."""
    if beta is not None and not 0 < abs(beta) < math.inf:
        raise ValueError(f"beta must be finite and not zero, not {beta}")
