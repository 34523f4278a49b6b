"""Numbers and labels as the book prints them."""

import re
from typing import Any

import pandas as pd

SYMBOLS = {
    "nu_s": "νₛ",
    "nu_n": "νₙ",
    "lam": "λ",
    "lambda": "λ",
    "kappa": "κ",
    "beta": "β",
    "alpha": "α",
    "rho": "ρ",
    "omega": "ω",
    "theta": "ϑ",
    "x1": "x₁",
}
ENDS = ["estimate", "ci_low", "ci_high"]
_NAMES = re.compile(rf"\b({'|'.join(SYMBOLS)})\b")
_WORDS = ["none", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten"]


def in_symbols(text: str) -> str:
    """Return ``text`` with the notation's symbols in place of their names."""
    return _NAMES.sub(lambda name: SYMBOLS[name[0]], text)


def with_symbols(table: pd.DataFrame) -> pd.DataFrame:
    """Return ``table`` with the notation's symbols in its labels, in place of names in code."""

    def spelt(label: Any) -> Any:
        return with_minus_signs(in_symbols(label)) if isinstance(label, str) else label

    return table.rename(index=spelt, columns=spelt).rename_axis(index=spelt, columns=spelt)


def with_minus_signs(text: str) -> str:
    """Turn each hyphen that starts a number into a minus sign, except between backticks."""
    return re.sub(r"(`[^`]*`)|(?<![^\s(])-(?=\d)", lambda found: found[1] or "−", text)


def as_markdown(text: str) -> str:
    """Return Markdown that shows ``text`` as it is, with true minus signs."""
    return re.sub(r"([\\`*_$|<>\[\]{}&])", r"\\\1", with_minus_signs(text))


def in_words(count: int) -> str:
    """Spell out a count of up to ten."""
    return _WORDS[count] if 0 <= count < len(_WORDS) else f"{count:,}"


def p_value(p: float) -> str:
    """Print a p-value, never as zero, and as a dash if the test could not be run."""
    return "–" if pd.isna(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"


def span(values: Any, digits: int = 0, scale: float = 100) -> str:
    """Print the least and the greatest of some shares in per cent, or one if they round alike."""
    percentages = scale * pd.Series(values, dtype=float)
    if percentages.isna().all():
        return "(not run)"
    low, high = (f"{end:z.{digits}f}%" for end in (percentages.min(), percentages.max()))
    return with_minus_signs(low if low == high else f"{low} to {high}")


def with_interval(row: Any, scale: float = 1, digits: int = 1) -> str:
    """Print a row's estimate, with its interval in brackets."""
    ends = (f"{scale * row[end]:z,.{digits}f}" for end in ENDS)
    return "{} ({} to {})".format(*ends).replace("-", "−").replace("inf", "∞")
