import numpy as np
import pandas as pd
import pytest

from spillover.inputs.assignments import read_assignment
from spillover.inputs.sample import Roles, read_sample

ROLES = dict(outcome="y", source="s", unit="id", time="t")


@pytest.fixture
def table():
    """Units 0-23 in six states of two regions; units 24-27 were never eligible."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.repeat(np.arange(28), 3), "t": np.tile([1, 2, 3], 28)})
    table["state"] = [[*"abcdef", None][unit // 4] for unit in table.id]
    table["region"] = [["north", "south", None][unit // 12] for unit in table.id]
    return table.assign(y=rng.normal(size=84), s=rng.random(84)).sample(frac=1, random_state=0)


def read(table, assigned_by=None, strata=None):
    """Return the sample, each unit's group, the groups' labels and their strata."""
    stages = [assigned_by] if assigned_by else []
    sample = read_sample(table, Roles(**ROLES, assigned_by=stages, strata=strata))
    columns = [name and sample.layout.column(table, name) for name in (assigned_by, strata)]
    return sample, *read_assignment(*columns, sample.layout, sample.warnings)


def test_units_without_a_group_keep_their_outcomes(table):
    sample, group, groups, stratum = read(table, assigned_by="state", strata="region")
    assert group.tolist() == np.repeat([0, 1, 2, 3, 4, 5, -1], 4).tolist()
    assert groups == list("abcdef")
    assert stratum.tolist() == [0, 0, 0, 1, 1, 1]
    assert len(sample.outcome) == 84 and not sample.warnings
    assert sample.layout.place.shape == (28, 0)


def test_each_unit_may_be_its_own_group(table):
    _, group, _, stratum = read(table, assigned_by="id")
    assert group.tolist() == list(range(28)) and not stratum.any()


def test_other_rows_supply_a_missing_group(table):
    table.loc[0, "state"] = None
    sample, group, *_ = read(table, assigned_by="state")
    assert group[0] == 0 and "other rows supply it" in sample.warnings[0]


@pytest.mark.parametrize(
    ("rows", "column", "value", "message"),
    [
        ([0], "state", "b", "unit '0' changes group: its 'state' is 'a' and also 'b'"),
        ([0, 1, 2], "region", "south", "group 'a' of 'state' spans strata"),
        (range(12), "region", None, "strata 'region' is empty for 'a'"),
        (range(84), "state", None, "empty in every row"),
    ],
)
def test_an_impossible_assignment_is_refused(table, rows, column, value, message):
    table.loc[rows, column] = value
    with pytest.raises(ValueError, match=message):
        read(table, assigned_by="state", strata="region")


def test_strata_need_groups(table):
    with pytest.raises(ValueError, match="strata needs assigned_by"):
        read(table, strata="region")


def test_distances_need_no_source_no_place_and_few_rows():
    table = pd.DataFrame({"y": [3, 2, 1, 0.5], "d": [1, 2, None, 4], "after": [1, None, 1, 0]})
    assert read_sample(table, Roles("y", distance="d")).distance.tolist() == [1, 2, 4]
    sample = read_sample(table, Roles("y", "after", distance="d"))
    assert sample.policy[0, sample.layout.used].tolist() == [1, 0]
    assert len(sample.warnings) == 2 and "emit" not in " ".join(sample.warnings)
    with pytest.raises(ValueError, match="'d' is negative in row 0"):
        read_sample(table.assign(d=-table.d), Roles("y", distance="d"))
