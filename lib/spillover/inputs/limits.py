"""The largest inputs accepted. Each is checked before the work that it would make slow."""

import math
from numbers import Integral
from typing import Any

LIMITS = {
    "bytes in a file": 2_000_000_000,
    "rows": 5_000_000,
    "units": 200_000,
    "periods": 1_000,
    "units times periods": 10_000_000,
    "links": 20_000_000,
    "controls": 200,
}


def check_size(what: str, count: int, *, counting: bool = False) -> None:
    """Refuse ``count`` of ``what``, a key of `LIMITS`, if that is too many.

    ``counting`` says that more may follow.
    """
    if count > LIMITS[what]:
        found = f"{count:,} so far" if counting else f"{count:,}"
        raise ValueError(
            f"too many {what}: {found}, and the limit is {LIMITS[what]:,}; "
            "aggregate the data or fit a part of them"
        )


def is_count(value: Any, least: int, most: float = math.inf) -> bool:
    """Whether ``value`` is a whole number between these limits. True and False are not."""
    return (
        isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most
    )
