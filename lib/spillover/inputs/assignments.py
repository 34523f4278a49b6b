"""From the design that a user states to the assignments that it might have given."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.estimation.randomisation.scores import (
    Assignments,
    shuffle,
    shuffle_in_two_stages,
)
from spillover.inputs.columns import counted, label, read_groups, read_numbers, some
from spillover.inputs.geometry import Geometry
from spillover.inputs.layout import Layout, extreme_codes, group_of_units
from spillover.inputs.limits import is_count
from spillover.inputs.sample import Observations, Roles
from spillover.model.parameters import Array, Index

# With the real assignment these make round numbers, so that a test at 5% has exactly that size.
DRAWS, FEWEST_DRAWS = 999, 199
# By default the draws hold this many numbers at most, 200 MB, unless that leaves too few. A user
# may ask for up to four gigabytes.
DEFAULT_NUMBERS, MOST_NUMBERS = 50_000_000, 1_000_000_000
# Units with the same data are told apart by those this many links away. Any that still tie keep
# their order, which can move a draw but not its law.
REFINEMENTS = 3


def read_design(
    data: pd.DataFrame,
    roles: Roles,
    sample: Observations,
    geometry: Geometry,
    assignments: Any,
    draws: Any,
    seed: Any,
) -> Assignments | None:
    """Return the assignments that might have been; None if no design was stated."""
    stated = bool(roles.assigned_by) or assignments is not None
    for name, value, least in (("draws", draws, 1), ("seed", seed, 0)):
        if value is not None and not stated:
            raise ValueError(
                f"{name} is for the reassignments, so it needs assigned_by or assignments"
            )
        if value is not None and not is_count(value, least):
            raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if not stated:
        return None
    if roles.assigned_by and assignments is not None:
        raise ValueError("give assigned_by or assignments, not both: each states the design")
    if geometry.box is not None or sample.policy is None:
        raise ValueError(
            "a design needs a source column solved on the units as they come, so it cannot go "
            "with a domain or a position"
        )
    if assignments is not None:
        return _drawn(sample, assignments, draws, seed)
    return _shuffled(data, roles, sample, geometry.network, draws, seed)


def _shuffled(
    data: pd.DataFrame,
    roles: Roles,
    sample: Observations,
    network: sparse.csr_array | None,
    draws: int | None,
    seed: int | None,
) -> Assignments:
    """Reassign the policy among the sample's groups, and then within them in a second stage."""
    layout, policy, warnings = sample.layout, np.asarray(sample.policy), sample.warnings
    first_stage, *second_stage = (layout.column(data, name) for name in roles.assigned_by)
    within = None if roles.strata is None else layout.column(data, roles.strata)
    cluster, groups, strata = read_assignment(first_stage, within, layout, warnings)
    among = counted(len(groups), "group")
    if within is not None:
        count = len(np.unique(strata))
        among += f" within {count:,} {'stratum' if count == 1 else 'strata'}"
    group, labels = cluster, np.array(groups)[cluster]
    if second_stage:
        member, names, _ = read_assignment(second_stage[0], None, layout, warnings)
        # Members' labels may start again in each group.
        group = np.where((cluster >= 0) & (member >= 0), cluster * len(names) + member, -1)
        labels, among = np.array(names)[member], f"{among}, and then within each"
        if (group < 0).all():
            raise ValueError(f"no unit has both a group and a value of {roles.assigned_by[1]!r}")
    if len(kept := np.flatnonzero((group < 0) & policy.any(axis=0))):
        warnings.append(
            f"The column of assigned_by is empty for {counted(int(np.sum(group < 0)), 'unit')}, "
            f"{len(kept):,} of them treated ({some(layout.units[at] for at in kept)}). They count "
            "as never eligible, and keep their policy in every draw. If they were assigned, fill "
            "in their group."
        )

    # Number strata, groups and members by their data, so that no name or order moves a draw.
    partitions = [np.where(group >= 0, codes, -1) for codes in (strata[cluster], cluster, group)]
    order = np.argsort(_ranks(sample, network, partitions), kind="stable")
    stratum, cluster, group = (_numbered(codes, order) for codes in partitions)
    group = _numbered(group, order[np.argsort(cluster[order], kind="stable")])
    first = _first_of(group)
    histories = _shared_histories(layout, policy, group, first, labels, not second_stage)
    of_group, of_cluster = cluster[first], stratum[_first_of(cluster)]

    draws, rng = _number_of_draws(draws, histories.size), np.random.default_rng(seed or 0)
    if not second_stage:
        given = shuffle(of_cluster, draws, rng)
    else:
        given = shuffle_in_two_stages(histories, of_group, of_cluster, draws, rng)
    shares = pd.DataFrame(histories).groupby(of_group).mean()
    expected = shares.groupby(of_cluster).transform("mean").to_numpy()[of_group]
    description = f"{draws:,} reassignments of the policy among {among}"
    return Assignments(histories, given, expected, group, cluster, description)


def _drawn(
    sample: Observations, assignments: Callable[..., Any] | Any, draws: int | None, seed: int | None
) -> Assignments:
    """Read the draws of a user's own design: a function of a generator, or a table of them."""
    assert sample.policy is not None
    layout, rng = sample.layout, np.random.default_rng(seed or 0)
    if callable(assignments):
        columns = (assignments(rng) for _ in range(_number_of_draws(draws, sample.policy.size)))
    elif np.ndim(assignments) != 2 or not np.shape(assignments)[1]:
        raise ValueError(
            "assignments must be a function that takes a generator and returns the source column "
            "as it might have been, or a table with a column for each draw"
        )
    elif draws is not None or seed is not None:
        raise ValueError("a table of assignments holds its own draws: leave out draws and seed")
    elif isinstance(assignments, pd.DataFrame):
        columns = (column for _, column in assignments.items())
    else:
        columns = (column for column in np.transpose(assignments))
    policies = [sample.policy]
    for number, values in enumerate(columns, 1):
        what = f"draw {number} of assignments"
        policies.append(layout.spread(read_numbers([by_row(layout, values, what)])[0]))
        if (unknown := np.isnan(policies[-1][0]) & ~np.isnan(sample.policy[0])).any():
            raise ValueError(f"{what} is empty for unit {layout.units[np.argmax(unknown)]!r}")
    by_unit = np.nan_to_num(np.transpose(policies, (2, 0, 1))) + 0.0  # Zero has no sign.
    varies = (by_unit != by_unit[:, :1]).any(axis=(1, 2))
    if not varies.any():
        raise ValueError("every draw of assignments repeats the real source, so nothing was drawn")
    # Units whose policy is the same in every draw were assigned together.
    keys = [unit.tobytes() if moves else None for unit, moves in zip(by_unit, varies, strict=True)]
    group = pd.factorize(np.array(keys, dtype=object))[0]
    histories = by_unit[_first_of(group)].swapaxes(0, 1)
    given = np.arange(histories[..., 0].size).reshape(histories.shape[:2])
    description = f"{len(policies) - 1:,} reassignments of the policy from the design given"
    flat = histories.reshape(given.size, -1)
    return Assignments(flat, given, histories.mean(axis=0), group, group, description)


def by_row(layout: Layout, values: Any, what: str) -> pd.Series:
    """Return values that are given like a column of the data, in the order of the layout."""
    index = layout.index
    if np.shape(values) != (len(index),):
        raise ValueError(
            f"{what} needs one value for each of the data's {counted(len(index), 'row')}, "
            f"and has shape {np.shape(values)}"
        )
    if not isinstance(values, pd.Series):
        values = pd.Series(values, index=index, name=what)
    elif not values.index.equals(index):
        ours, theirs = (pd.Index([*map(label, each)]) for each in (index, values.index))
        if not ours.equals(theirs):
            if not (ours.is_unique and ours.isin(theirs).all()):
                raise ValueError(
                    f"the index of {what} does not match the data's; if it is in the data's "
                    "order, pass its values"
                )
            values = values.iloc[theirs.get_indexer(ours)]
    return values.iloc[layout.rows]


def _number_of_draws(draws: int | None, size: int) -> int:
    if draws is None:
        return int(np.clip(DEFAULT_NUMBERS // size - 1, FEWEST_DRAWS, DRAWS))
    if draws > FEWEST_DRAWS and draws * size > MOST_NUMBERS:
        raise ValueError(
            f"too many draws: {draws:,} of {size:,} values each would not fit in memory; the most "
            f"for this design is {max(MOST_NUMBERS // size, FEWEST_DRAWS):,}"
        )
    return draws


def _ranks(
    sample: Observations, network: sparse.csr_array | None, partitions: list[Index]
) -> Index:
    """Rank the units by their own data, and break ties by that of their links and groups."""
    layout, count = sample.layout, len(sample.layout.units)
    unit = layout.unit[layout.used]
    values = [sample.outcome, *sample.controls.T, np.ones(len(unit))]
    values += [extra for extra in (sample.weights, sample.distance) if extra is not None]
    sums = [np.bincount(unit, each, count) for each in values]
    rank = np.unique(
        np.column_stack([layout.place, *sums, np.asarray(sample.policy).T]),
        axis=0,
        return_inverse=True,
    )[1]
    # Sums of whole numbers are exact in any order.
    codes = np.random.default_rng(0).integers(2**30, size=count)
    for _ in range(REFINEMENTS):
        around = [np.bincount(part + 1, codes[rank])[part + 1] for part in partitions]
        if network is not None:
            around += [(network != 0) @ codes[rank], (network.T != 0) @ codes[rank]]
        rank = np.unique(np.column_stack([rank, *around]), axis=0, return_inverse=True)[1]
    return rank


def _numbered(codes: Index, order: Index) -> Index:
    """Number the codes as they are met in ``order``. The code -1 stays."""
    numbers = np.full(len(codes), -1)
    order = order[codes[order] >= 0]
    numbers[order] = pd.factorize(codes[order])[0]
    return numbers


def _first_of(codes: Index) -> Index:
    distinct, first = np.unique(codes, return_index=True)
    return first[distinct >= 0]


def _shared_histories(
    layout: Layout, policy: Array, group: Index, first: Index, labels: Array, one_stage: bool
) -> Array:
    """Return each group's policy as (groups, periods), which its units must agree on."""
    # The slack lets through values that were once stored in single precision.
    differs = np.abs(policy - policy[:, first[group]]) > 1e-6 * np.nanmax(np.abs(policy))
    if (differs := differs & (group >= 0)).any():
        period, other = np.argwhere(differs)[0]
        one = first[group[other]]
        when = "" if layout.periods is None else f" in period {layout.periods.labels[period]}"
        remedy = ". If they were drawn within it, give assigned_by two columns" if one_stage else ""
        raise ValueError(
            f"the source varies within group {str(labels[one])!r}{when}: it is "
            f"{policy[period, one]:g} for unit {layout.units[one]!r} and {policy[period, other]:g} "
            f"for {layout.units[other]!r}; the units of a group must share one policy{remedy}"
        )
    return np.nan_to_num(policy[:, first].T)


def read_assignment(
    assigned_by: pd.Series,
    strata: pd.Series | None,
    layout: Layout,
    warnings: list[str],
) -> tuple[Index, list[str], Index]:
    """Return each unit's group (-1 for none), the groups' labels, and each group's stratum."""
    name, unit, remedy = assigned_by.name, layout.unit, "assigned_by needs one group for each unit"
    group, groups = group_of_units(assigned_by, unit, layout.units, remedy, warnings)
    if not groups:
        raise ValueError(f"assigned_by {name!r} is empty in every row")
    if strata is None:
        return group, groups, np.zeros(len(groups), np.intp)

    eligible = group[unit] >= 0
    codes, labels = read_groups(strata[eligible], warnings)
    stratum, other = extreme_codes(group[unit][eligible], len(groups), codes)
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
