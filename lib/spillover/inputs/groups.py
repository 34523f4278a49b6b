"""The groups among which a policy was assigned, and their strata."""

import numpy as np
import pandas as pd

from spillover.inputs.columns import counted, read_groups, some
from spillover.inputs.layout import Layout
from spillover.model.parameters import Index


def read_assignment(
    assigned_by: pd.Series,
    strata: pd.Series | None,
    layout: Layout,
    warnings: list[str],
) -> tuple[Index, list[str], Index]:
    """Return each unit's group (-1 for none), the groups' labels, and each group's stratum."""
    name, unit, units = assigned_by.name, layout.unit, layout.units
    in_row, groups = read_groups(assigned_by, warnings)
    if not groups:
        raise ValueError(f"assigned_by {name!r} is empty in every row")
    group, other = _codes_of(unit, len(units), in_row)
    if (changes := group != other).any():
        at = int(np.argmax(changes))
        raise ValueError(
            f"unit {units[at]!r} changes group: its {name!r} is {groups[other[at]]!r} and also "
            f"{groups[group[at]]!r}; assigned_by needs one group for each unit"
        )
    if blank := int(np.count_nonzero(in_row != group[unit])):
        warnings.append(
            f"Column {name!r} is empty in {counted(blank, 'row')}; the unit's other rows supply it."
        )
    if strata is None:
        return group, groups, np.zeros(len(groups), np.intp)

    eligible = group[unit] >= 0
    codes, labels = read_groups(strata[eligible], warnings)
    stratum, other = _codes_of(group[unit][eligible], len(groups), codes)
    if (lacking := stratum < 0).any():
        raise ValueError(
            f"strata {strata.name!r} is empty for {some(np.array(groups)[lacking])}; every group "
            f"of {name!r} needs a stratum (empty its {name!r} too if it was never eligible)"
        )
    if (spans := stratum != other).any():
        at = int(np.argmax(spans))
        raise ValueError(
            f"group {groups[at]!r} of {name!r} spans strata: its {strata.name!r} is "
            f"{labels[other[at]]!r} and also {labels[stratum[at]]!r}; each group must lie in one "
            "stratum (if labels repeat across strata, give each group its own)"
        )
    return group, groups, stratum


def _codes_of(owner: Index, owners: int, codes: Index) -> tuple[Index, Index]:
    """Return the highest and the lowest code among each owner's rows, or -1 if it has none."""
    high = np.full(owners, -1, np.intp)
    np.maximum.at(high, owner, codes)
    low, known = high.copy(), codes >= 0
    np.minimum.at(low, owner[known], codes[known])
    return high, low
