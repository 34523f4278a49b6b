from dataclasses import replace
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from spillover.inputs import networks
from spillover.inputs.limits import LIMITS
from spillover.inputs.sample import Roles, read_sample

UNITS = ["1001", "1003", "2005", "10007"]
LINKS = [(1001, 1003, 2.0), (1003, 1001, 1.0), (2005, 1001, 0.5), (10007, 2005, 3.0)]
MATRIX = np.array([[0, 2, 0, 0], [1, 0, 0, 0], [0.5, 0, 0, 0], [0, 0, 3, 0]])


def read_network(network, units, *more):
    warnings = []
    weights, note = networks.read_network(network, units, warnings, *more)
    return SimpleNamespace(weights=weights, notes=[note], warnings=warnings)


def read_links(network, table, roles):
    sample = replace(read_sample(table, roles), notes=[], warnings=[])
    weights = networks.read_links(network, sample, roles, table)
    return SimpleNamespace(weights=weights, notes=sample.notes, warnings=sample.warnings)


def graph():
    network = nx.DiGraph()
    network.add_weighted_edges_from(LINKS[::-1])
    return network


def pysal():
    from libpysal.weights import W

    neighbours, weights = ({f"{link[0]:05}": [] for link in LINKS[::-1]} for _ in range(2))
    for i, j, weight in LINKS:
        neighbours[f"{i:05}"].append(f"{j:05}")
        weights[f"{i:05}"].append(weight)
    return W(neighbours, weights, id_order=list(neighbours))


def pysal_graph():
    from libpysal.graph import Graph

    return Graph.from_W(pysal())


@pytest.mark.parametrize(
    "make",
    [
        lambda: LINKS,
        lambda: np.array(LINKS),
        lambda: pd.DataFrame([(f"{i:05}", float(j), str(w)) for i, j, w in LINKS]),
        lambda: MATRIX,
        lambda: sparse.csr_matrix(MATRIX),
        lambda: pd.DataFrame(MATRIX[::-1, ::-1], index=UNITS[::-1], columns=UNITS[::-1]),
        lambda: pd.DataFrame(MATRIX[::-1], index=UNITS[::-1], columns=UNITS),
        lambda: pl.DataFrame(LINKS, schema=["i", "j", "w"], orient="row"),
        lambda: pd.DataFrame(LINKS).set_index([0, 1]),
        graph,
        pysal,
        pysal_graph,
    ],
)
def test_every_form_gives_the_same_matrix(make):
    links = read_network(make(), UNITS)
    np.testing.assert_array_equal(links.weights.toarray(), MATRIX)
    assert links.warnings == []
    assert "4 links, 2 of them with their reverse" in links.notes[0]


def test_an_undirected_graph_links_both_ways():
    weights = read_network(nx.Graph([(1001, 2005)]), UNITS).weights
    assert weights[0, 2] == weights[2, 0] == 1


def test_what_is_left_out_or_merged_is_reported():
    links = read_network([(1001, 1003, 1), (1001, 1003, 2), (2005, 2005, 1)], UNITS)
    weights, warnings = links.weights, links.warnings
    assert (weights.nnz, weights[0, 1]) == (1, 3)
    for words in ("weights are added", "1 self-link", "one-way", "3 units to no other"):
        assert any(words in warning for warning in warnings)
    assert read_network([(1001, 1003)] * 2, UNITS).weights[0, 1] == 1


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ([*LINKS, (1001, 99999, 1.0)], "1 unknown unit: '99999'"),
        (nx.Graph([(0, 1)]), "2 unknown units"),
        ([(1001, 1003, -1.0)], "from '1001' to '1003' has weight -1"),
        ([(1001, 1003, None)], "lacks a weight in row 0"),
        ([(1001, None, 1.0)], "lacks a unit"),
        ([(1001, 1001)], "no link between two different units"),
        ([1001, 1003], "two columns"),
        (sparse.eye_array(5), "shape"),
        ("edges.csv", "not a str"),
    ],
)
def test_a_bad_network_is_explained(network, message):
    with pytest.raises(ValueError, match=message):
        read_network(network, UNITS)


@pytest.mark.parametrize(
    ("attributes", "weight", "warning"),
    [
        ({"trips": 3, "kind": "road"}, 3, "weighted by 'trips'"),
        ({"id": 3}, 1, "no use is made of 'id'"),
        ({"length": 3}, 1, "all weights are equal"),
        ({"flow": 3, "year": 2000}, 1, "'flow', 'year' and no attribute"),
    ],
)
def test_a_graphs_other_attributes_are_not_passed_over(attributes, weight, warning):
    links = read_network(nx.Graph([(1001, 1003, attributes), (2005, 10007, attributes)]), UNITS)
    assert links.weights[0, 1] == weight
    assert len(links.warnings) == 1 and warning in links.warnings[0]


@pytest.fixture
def scattered():
    values = np.random.default_rng(0).uniform(0, 100, (30, 4))
    return pd.DataFrame(values, columns=["x1", "x2", "s", "y"]).assign(id=range(30))


def links_of(network, table, unit="id"):
    roles = Roles("y", "s", ["x1", "x2"], unit=unit)
    return read_links(network, table, roles)


def test_default_ids_beside_a_sorted_table_get_a_warning(scattered):
    from libpysal.weights import KNN

    def nearest(table, **options):
        return KNN.from_array(table[["x1", "x2"]].to_numpy(), k=5, **options)

    right, table = links_of(nearest(scattered), scattered), scattered.sort_values("y")
    assert right.warnings == []
    assert "which is in another order" in links_of(nearest(table), table).warnings[0]
    renumbered = table.reset_index(drop=True)
    assert "ids are 0 to 29" in links_of(nearest(scattered), renumbered, None).warnings[0]
    remedied = links_of(nearest(table, ids=table["id"].tolist()), table)
    assert remedied.warnings == [] and (remedied.weights != right.weights).nnz == 0


def test_distances_without_a_name_are_noticed(scattered):
    points = scattered[["x1", "x2"]].to_numpy()
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    assert "A distance is no weight" in links_of(distances, scattered).warnings[0]
    assert links_of((1 - np.eye(30)) / (1 + distances), scattered).warnings == []


def test_a_columns_name_links_everyone_in_a_group(scattered):
    villages = [*"abc" * 9, "alone", None, "a"]
    table = scattered.assign(village=villages).sample(frac=1, random_state=0)
    roles = Roles("y", "s", unit="id")
    links = read_links("Village", table, roles)
    expected = [
        [i != j and first == second for j, second in enumerate(villages)]
        for i, first in enumerate(villages)
    ]
    np.testing.assert_array_equal(links.weights.toarray(), expected)
    assert links.weights.nnz == 10 * 9 + 2 * 9 * 8
    assert "is empty for 1 unit ('28')" in links.warnings[0]
    assert "group of one for 1 unit ('27')" in links.warnings[1]


def test_groups_that_make_no_network_are_refused(counties, monkeypatch):
    table, roles = counties.table, Roles("y", "s", unit="fips", time="year")
    once = table.assign(region=table["region"].where(table["year"] == table["year"].min()))
    whole, filled = (read_links("region", data, roles) for data in (table, once))
    assert (whole.weights != filled.weights).nnz == 0 and "other rows" in filled.warnings[0]
    monkeypatch.setitem(LIMITS, "links", 100)
    for name, message in [
        ("year", "changes group"),
        ("fips", "no two units share"),
        ("region", "the limit is 100; the largest group"),
        ("edges.csv", "no column 'edges.csv'"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_links(name, table, roles)


@pytest.mark.parametrize(("attributes", "weight"), [({}, 1), ({"weight": 2.0}, 4)])
def test_a_multigraph_reads_like_its_own_edge_lists(attributes, weight):
    pairs = [(1001, 1003), (1001, 1003), (1003, 1001), (2005, 1001), (10007, 2005)]
    multigraph = nx.MultiDiGraph([(i, j, attributes) for i, j in pairs])
    forms = [
        multigraph,
        list(multigraph.edges(data=True)),
        nx.to_pandas_edgelist(multigraph, edge_key="key"),
    ]
    for form in forms if attributes else [*forms, list(multigraph.edges)]:
        links = read_network(form, UNITS)
        assert (links.weights[0, 1], links.weights.nnz) == (weight, 4)
        assert "repeats a pair in 1 link" in links.warnings[-1]


@pytest.mark.parametrize("first", [0, 1])
def test_a_frames_default_labels_are_doubted_like_a_bare_matrix(first, scattered):
    ids = range(first, first + 30)
    ring = pd.DataFrame(np.roll(np.eye(30), 1, axis=0), ids, ids)
    ring, table = ring + ring.T, scattered.assign(id=ids)
    assert links_of(ring, table).warnings == []
    assert "in another order" in links_of(ring, table.sort_values("y")).warnings[0]
