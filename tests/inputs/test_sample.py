from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from spillover.inputs.columns import as_table
from spillover.inputs.layout import flatten
from spillover.inputs.limits import LIMITS
from spillover.inputs.sample import Roles, read_sample
from spillover.solvers.units import Units

ROLES = Roles("y", "s", ["lat", "lon"], True, unit="fips", time="year", controls=["c"])


def read(table, **roles):
    return read_sample(table, replace(ROLES, **roles))


def with_cell(table, column, row, value):
    return table.assign(**{column: table[column].mask(table.index == row, value)})


def test_an_absent_policy_is_carried_forward_and_back(counties):
    table = counties.table.assign(s=np.arange(900.0)).drop([0, 1, 3, 11])
    sample = read(with_cell(table, "s", 8, np.nan))
    assert sample.policy[:, :2].T.tolist() == [[2, 2, 2, 2, 4, 5], [6, 7, 7, 9, 10, 10]]
    assert len(sample.outcome) == 895
    assert "'s' is empty in 1 row with an outcome" in sample.warnings[0]
    assert "unknown in 5 unit-periods of 2 units" in sample.warnings[-1]


def test_a_row_without_an_outcome_needs_no_controls_and_still_emits(counties):
    sample = read(with_cell(with_cell(counties.table, "y", 4, np.nan), "c", 4, np.nan))
    assert (len(sample.outcome), sample.warnings) == (899, [])
    np.testing.assert_array_equal(sample.policy, counties.policy)


@pytest.mark.parametrize(
    "term", ["region^year", "Region : year", "region#year", ("region", "year")]
)
def test_an_interaction_has_a_level_for_each_pair(term, counties):
    codes = list(read(counties.table, absorb=[term]).effects.values())[-1]
    np.testing.assert_array_equal(codes, counties.table.groupby(["region", "year"]).ngroup())


def test_a_unit_with_several_positions_is_several_cells(counties):
    table = pd.concat([counties.table.assign(alpha=alpha) for alpha in (0.7, 0.2)])
    layout = read(table, position="alpha").layout
    assert layout.units[:3] == ["1001", "1001", "1081"]
    assert layout.position[:3].tolist() == [0.2, 0.7, 0.2]


@pytest.mark.parametrize(
    ("change", "roles", "message"),
    [
        (lambda t: t.reindex([*t.index, 900]), {}, "1 blank row"),
        (lambda t: with_cell(t, "lat", 2, np.nan), {}, "other rows supply it"),
        (lambda t: with_cell(t.assign(w=1.0), "w", 2, 0), {"weights": "w"}, "zero in 1 row"),
        (lambda t: with_cell(t, "region", 2, None), {"cluster": "region"}, "empty in 1 row"),
        (lambda t: with_cell(t, "region", 2, "SOUTH"), {"absorb": ["region"]}, "only in case"),
        (lambda t: t, {"degrees": False}, "used as planar coordinates"),
    ],
)
def test_nothing_is_repaired_in_silence(change, roles, message, counties):
    (warning,) = read(change(counties.table), **roles).warnings
    assert message in warning


@pytest.mark.parametrize(
    ("change", "roles", "message"),
    [
        (lambda t: t, {"time": None}, "name the time column"),
        (lambda t: t[t["year"] == 2004], {}, "one period only"),
        (lambda t: t[:60], {}, "too few units: 10"),
        (lambda t: t[:0], {}, "no rows"),
        (lambda t: with_cell(t, "lat", 2, 45.0), {}, "unit '1001' moves"),
        (lambda t: with_cell(t, "fips", 2, np.nan), {}, "'fips' is empty in row 2"),
        (lambda t: t.assign(lat=t["lat"].mask(t["fips"] == 1081)), {}, "empty for '1081'"),
        (lambda t: t.assign(s=t["s"].mask(t["fips"] == 1081)), {}, "every unit needs a policy"),
        (lambda t: t.assign(lat=40.0, lon=-90.0), {}, "same place"),
        (lambda t: t.assign(lat=t["lat"] * 1e4), {}, "not degrees"),
        (lambda t: t.assign(y=np.nan), {}, "empty in every row"),
        (lambda t: t.assign(c=np.nan), {}, "'c' is empty in every row"),
        (lambda t: t.assign(y=1.0), {}, "'y' has no variation"),
        (lambda t: t, {"weights": "c"}, "negative in row"),
        (lambda t: t, {"controls": ["region"]}, "not a number"),
        (lambda t: t, {"cluster": ["region", "year"]}, "the name of a column, not a list"),
        (lambda t: t, {"controls": ["Y"]}, "also the source or a control"),
    ],
)
def test_a_table_that_cannot_be_used_is_explained(change, roles, message, counties):
    with pytest.raises(ValueError, match=message):
        read(change(counties.table), **roles)


@pytest.mark.parametrize("what", ["rows", "units", "periods", "units times periods", "controls"])
def test_each_limit_is_enforced(what, counties, monkeypatch):
    monkeypatch.setitem(LIMITS, what, 0)
    with pytest.raises(ValueError, match=f"too many {what}:"):
        read(counties.table)


def test_the_flat_map_keeps_distances_across_the_date_line():
    east, north = flatten(np.array([-1.0, 1, 0, 0]), np.array([180.0, 180, 179, -179])).T
    degree = 2 * np.pi * 3958.8 / 360
    np.testing.assert_allclose(east, [0, 0, -degree, degree], atol=1e-6)
    np.testing.assert_allclose(north, [-degree, degree, 0, 0], atol=1e-6)


def test_the_documented_limits_are_the_real_ones():
    page = (Path(__file__).parents[2] / "book" / "input.md").read_text(encoding="utf-8")
    assert all(f"| {what} | {limit:,} |" in page for what, limit in LIMITS.items())


@pytest.mark.parametrize("mark", ["NA", ".", "n/a", ".a"])
def test_a_mark_for_a_missing_group_is_an_empty_cell(mark, counties):
    marked, empty = (
        read(with_cell(counties.table, "region", 2, cell), cluster="region")
        for cell in (mark, None)
    )
    np.testing.assert_array_equal(marked.cluster, empty.cluster)
    assert f"{mark!r} is read as an empty cell" in marked.warnings[0]
    assert marked.warnings[1:] == empty.warnings


def test_namibia_is_a_country(counties):
    sample = read(counties.table.assign(country=["NA", "ZA", "BW"] * 300), cluster="country")
    assert np.bincount(sample.cluster).tolist() == [300] * 3
    assert "'NA' is read as a label" in sample.warnings[0]


@pytest.mark.parametrize("levels", [[1, 2, 5, 9], list("abcd")])
def test_a_categorical_control_is_absorbed(levels, counties):
    sample = read(counties.table.assign(k=pd.Categorical(levels * 225)), controls=["k", "c"])
    assert sample.control_names == ["c"] and sample.controls.shape == (900, 1)
    assert sample.effects["k"].tolist() == [0, 1, 2, 3] * 225
    assert "'k' is categorical" in sample.warnings[0]


@pytest.mark.parametrize(
    ("names", "shift", "scale", "warned"),
    [
        (["INTPTLON", "INTPTLAT"], 0, 1, True),
        (["X", "Y1"], 0, 1, True),
        (["centroid_lng", "Lat_DD"], [98, -36], 1, True),
        (["x1", "x2"], [98, -36], 1, False),
        (["lon_m", "lat_m"], 0, 1e5, False),
    ],
)
def test_degrees_are_told_by_name_or_by_value(names, shift, scale, warned, counties):
    table = counties.table.copy()
    table[names] = (table[["lon", "lat"]] + shift).to_numpy() * scale
    warnings = read(table, place=names, degrees=False).warnings
    assert ["look like degrees" in warning for warning in warnings] == [True] * warned


def test_the_notes_say_how_the_table_was_read(counties):
    time, place = read(counties.table).notes
    assert time.startswith("Time: 6 periods from 2001 to 2006, each of length 1;")
    assert "latitude 'lat' (36." in place and "miles" in place


def test_distances_on_the_earth_can_be_in_kilometres(counties):
    miles, km = read(counties.table), read(counties.table, distance_unit="km")
    np.testing.assert_allclose(km.layout.planar, 1.609344 * miles.layout.planar)
    assert "distances are in km" in km.notes[1]
    equator = Units.on_sphere([0, 0, 1], [0, 1, 0], radius=km.layout.radius).points
    assert np.linalg.norm(equator[0] - equator[1]) == pytest.approx(111.19, abs=0.01)
    with pytest.raises(ValueError, match="distance_unit must be 'miles' or 'km', not 'feet'"):
        read(counties.table, distance_unit="feet")
    with pytest.raises(ValueError, match="distance_unit needs lat and lon"):
        read(counties.table, distance_unit="km", degrees=False)


@pytest.mark.parametrize("codes", [(1, 2), (-1, 1), (7.25, 9.0)])
def test_a_source_that_is_never_zero_gets_a_warning(codes, counties):
    untreated, treated = codes
    table = counties.table.assign(s=np.where(counties.table["s"] > 0, treated, untreated))
    (warning,) = read(table).warnings
    assert f"'s' is never 0 (its least value is {untreated:g})" in warning


def test_text_as_a_control_is_called_a_category(counties):
    for cells in (["18-24", "25-64", "65+"], ["R1", "R2", "R3"]):
        with pytest.raises(ValueError, match="holds categories, name it in absorb"):
            read(counties.table.assign(c=cells * 300))


@pytest.mark.parametrize(
    ("usual", "slip", "warned"),
    [
        ("North", "North.", True),
        ("New York", "New  York", True),
        ("Ile-de-France", "Île de France", True),
        ("North", "Nroth", True),
        ("North", "South", False),
        ("A-", "A", False),
        ("1.5", "15", False),
        ("zone 11", "zone 12", False),
    ],
)
def test_labels_that_differ_by_a_slip_get_a_warning(usual, slip, warned, counties):
    table = with_cell(counties.table.assign(g=[usual, "East", "West"] * 300), "g", 3, slip)
    warnings = read(table, cluster="g").warnings
    assert [repr(slip) in warning for warning in warnings] == ([True] if warned else [])


@pytest.fixture
def sales():
    rng = np.random.default_rng(0)
    columns = {name: rng.uniform(0, 10, 200) for name in ("y", "km", "x1", "x2")}
    return pd.DataFrame(columns).assign(s=rng.integers(0, 2, 200))


def test_a_row_far_from_the_rest_is_named(sales, counties):
    decay, planar = Roles("y", "s", distance="km"), Roles("y", "s", ["x1", "x2"])
    assert read_sample(sales, decay).warnings == read_sample(sales, planar).warnings == []
    (warning,) = read_sample(with_cell(sales, "km", 7, 9999), decay).warnings
    assert "In row 7, 'km' is 9999, far from all the rest" in warning
    twice = with_cell(with_cell(sales, "x2", 9, -999), "x1", 30, 9999)
    assert "row 9" in (warning := read_sample(twice, planar).warnings[0]) and "2 such" in warning
    table = counties.table.copy()
    table.loc[table["fips"] == 1081, ["lat", "lon"]] = 0.0
    assert "In row 6, 'lat' is 0 and 'lon' is 0" in read(table).warnings[0]


@pytest.mark.parametrize("summary", ["sum", "mean"])
def test_a_row_of_sums_or_means_under_the_table_is_named(summary, sales):
    table = pd.concat([sales, sales.agg([summary, "max"]).round(2)], ignore_index=True)
    warnings = read_sample(table, Roles("y", "s", ["x1", "x2"])).warnings
    assert "sums or means of the rows above are in row 200" in warnings[0]


@pytest.mark.parametrize(
    ("crs", "scale", "message"),
    [
        (3857, 1, "multiplies distances here by 2.00 to 2.06"),  # 1 / cos(latitude)
        (3857, 1000, "Pseudo-Mercator"),
        (4326, 1, "look like degrees"),
        (32631, 1, None),
    ],
)
def test_a_frames_own_crs_is_read(crs, scale, message, sales):
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.points_from_xy(sales["x1"] / 10, 60 + sales["x2"] / 10, crs=4326)
    frame = geopandas.GeoDataFrame(sales, geometry=points).to_crs(crs)
    frame = frame.assign(x1=frame.geometry.x / scale, x2=frame.geometry.y / scale)
    warnings = read_sample(as_table(frame), Roles("y", "s", ["x1", "x2"])).warnings
    assert [message in warning for warning in warnings] == ([True] if message else [])
