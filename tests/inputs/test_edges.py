"""Network files as other programs write them, whatever the units are called."""

from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from spillover.cli.files import Reader
from spillover.inputs import networks

NAMES = {
    "from 0": [*map(str, range(60))],
    "from 1": [*map(str, range(1, 61))],
    "codes": [*map(str, range(1001, 1121, 2))],
    "words": [first + second for first in "ABCDEF" for second in "abcdefghij"],
}


def read_network(network, units, *more):
    warnings = []
    weights, note = networks.read_network(network, units, warnings, *more)
    return SimpleNamespace(weights=weights, notes=[note], warnings=warnings)


@pytest.fixture(params=NAMES)
def network(request):
    """Its whole weights could pass for units that are numbered from 0 or 1."""
    rng, units = np.random.default_rng(0), NAMES[request.param]
    matrix = (
        rng.integers(1, 9, (60, 60)) * (rng.random((60, 60)) < 0.1) * (1 - np.eye(60, dtype=int))
    )
    i, j = matrix.nonzero()
    edges = pd.DataFrame({"i": np.array(units)[i], "j": np.array(units)[j], "flow": matrix[i, j]})
    return units, pd.DataFrame(matrix, index=units, columns=units), edges


def csv(table, **options):
    return table.to_csv(index=False, **options)


def graph_lines(edges, data):
    graph = nx.from_pandas_edgelist(edges, "i", "j", "flow", nx.DiGraph)
    return "# made by networkx\n" + "\n".join(nx.generate_edgelist(graph, data=data))


EDGE_LISTS = {
    "no header": lambda e: csv(e, header=False),
    "index": lambda e: e.to_csv(),
    "index and no header": lambda e: e.to_csv(header=False),
    "index and no names": lambda e: e.set_axis([0, 1, 2], axis=1).to_csv(),
    "index read back": lambda e: csv(e.sample(frac=1, random_state=0).reset_index()),
    "R's table": lambda e: e.to_csv(sep=" ", index_label=False, quoting=1),
    "title": lambda e: "Commuters, 2000\n\n" + csv(e.astype({"flow": float}), sep=";", decimal=","),
    "decimal commas": lambda e: csv(e.astype({"flow": float}), sep=";", decimal=",", header=False),
    "spaces": lambda e: csv(e, sep=" ", header=False),
    "aligned": lambda e: e.to_string(index=False),
    "GWT": lambda e: "0 60 counties POLY_ID\n" + csv(e, sep=" ", header=False),
    "old GWT": lambda e: "60\n" + csv(e, sep=" ", header=False),
    "networkx": lambda e: graph_lines(e, True),
    "networkx, weighted": lambda e: graph_lines(e, ["flow"]),
    "weight first": lambda e: csv(e[["flow", "i", "j"]]),
    "weight first, no header": lambda e: csv(e[["flow", "i", "j"]], header=False),
    "names between": lambda e: csv(e.assign(name="a place")[["i", "name", "j", "flow"]]),
    "distance and weight": lambda e: csv(e.assign(km=2.5)[["i", "j", "km", "flow"]]),
}
MATRICES = {
    "labelled": lambda m: m.iloc[::-1].to_csv(),
    "named corner": lambda m: m.iloc[:, ::-1].to_csv(index_label="id"),
    "header only": lambda m: csv(m.iloc[::-1, ::-1]),
    "rows only": lambda m: m.iloc[::-1, ::-1].to_csv(header=False),
    "R's names": lambda m: m.iloc[::-1, ::-1].add_prefix("X").to_csv(),
    "R's table": lambda m: m.to_csv(sep=" ", index_label=False),
    "bare": lambda m: csv(m.map("{:.6e}".format), header=False, sep=" "),
    "empty zeros": lambda m: m.mask(m == 0).to_csv(),
}


def read(text, units, tmp_path):
    (tmp_path / "links.txt").write_text(text)
    return read_network(Reader().read(tmp_path / "links.txt"), units)


@pytest.mark.parametrize("kind", EDGE_LISTS)
def test_an_edge_list_gives_the_matrix(kind, network, tmp_path):
    units, matrix, edges = network
    links = read(EDGE_LISTS[kind](edges), units, tmp_path)
    np.testing.assert_array_equal(links.weights.toarray(), matrix)


@pytest.mark.parametrize("kind", ["no header", "index", "index and no names", "spaces", "networkx"])
def test_an_edge_list_without_weights(kind, network, tmp_path):
    units, matrix, edges = network
    pairs = edges[["i", "j"]]
    special = {
        "index and no names": pd.DataFrame(pairs.to_numpy()).to_csv(),
        "networkx": "\n".join(nx.generate_edgelist(nx.DiGraph(pairs.to_numpy().tolist()))),
    }
    links = read(special.get(kind) or EDGE_LISTS[kind](pairs), units, tmp_path)
    np.testing.assert_array_equal(links.weights.toarray(), matrix > 0)
    assert "with equal weights" in links.notes[0] and not links.warnings


@pytest.mark.parametrize("kind", MATRICES)
def test_a_matrix_file_gives_the_matrix(kind, network, tmp_path):
    units, matrix, _ = network
    links = read(MATRICES[kind](matrix), units, tmp_path)
    np.testing.assert_array_equal(links.weights.toarray(), matrix)
    assert len(links.warnings) == (kind in ("bare", "empty zeros"))


@pytest.mark.parametrize("what", [1, 2])
def test_a_file_that_pandas_read_back(what, network, tmp_path):
    network[what].to_csv(tmp_path / "links.csv")
    links = read_network(pd.read_csv(tmp_path / "links.csv"), network[0])
    np.testing.assert_array_equal(links.weights.toarray(), network[1])


def test_a_first_link_is_not_lost_as_a_header(network, tmp_path):
    units, matrix, edges = network
    edges.iloc[::-1].to_csv(tmp_path / "links.csv", header=False, index=False)
    links = read_network(pd.read_csv(tmp_path / "links.csv"), units)
    np.testing.assert_array_equal(links.weights.toarray(), matrix)


@pytest.mark.parametrize("name", ["distance", "dist_km", "Miles", "travelMinutes"])
def test_a_distance_is_no_weight(name, network):
    units, matrix, edges = network
    with pytest.raises(ValueError, match=f"column '{name}' looks like a distance"):
        read_network(edges.rename(columns={"flow": name}), units)
    links = read_network(edges.rename(columns={"flow": f"inv_{name}"}), units)
    np.testing.assert_array_equal(links.weights.toarray(), matrix)


def test_columns_in_an_unusual_order_get_a_warning(network):
    units, matrix, edges = network
    links = read_network(edges[["flow", "j", "i"]], units)
    np.testing.assert_array_equal(links.weights.toarray(), matrix.T)
    assert "'j' is exposed to 'i', because it comes first" in links.warnings[0]


def test_an_unknown_unit_does_not_turn_weights_into_units(network):
    units, _, edges = network
    for column in ("i", "j"):
        with pytest.raises(ValueError, match="1 unknown unit: '999'"):
            read_network(edges.assign(**{column: ["999", *edges[column][1:]]}), units)


def test_a_matrix_of_other_units_is_refused(network, tmp_path):
    units, matrix, _ = network
    with pytest.raises(ValueError, match="a matrix of 50 units, and the data have 60"):
        read(csv(matrix.iloc[:50, :50], header=False), units, tmp_path)


NO_WEIGHTS = {
    "a serial number": lambda e, units: {"Id": range(len(e))},
    "shuffled row numbers": lambda e, units: {"n": np.random.default_rng(0).permutation(len(e))},
    "row numbers with gaps": lambda e, units: {"line": 7 + 3 * np.arange(len(e))},
    "a link's own id": lambda e, units: {"edgeID": np.arange(len(e)) * 37 % 1009},
    "a year": lambda e, units: {"year": 2000 + e["flow"]},
    "a multigraph's key": lambda e, units: {"k": 0},
    "units": lambda e, units: {"via": np.resize(units, len(e))},
}


@pytest.mark.parametrize("kind", NO_WEIGHTS)
def test_a_column_that_labels_or_counts_is_no_weight(kind, network, tmp_path):
    units, matrix, edges = network
    extra = NO_WEIGHTS[kind](edges, units)
    edges = edges.assign(**extra)
    links = read(csv(edges.drop(columns="flow")), units, tmp_path)
    np.testing.assert_array_equal(links.weights.toarray(), matrix > 0)
    assert f"no use is made of {next(iter(extra))!r}" in links.warnings[0]
    weighted = read(csv(edges[["i", "j", *extra, "flow"]]), units, tmp_path)
    np.testing.assert_array_equal(weighted.weights.toarray(), matrix)


def test_a_weight_under_an_unknown_name_is_named(network):
    units, matrix, edges = network
    links = read_network(edges.rename(columns={"flow": "calls"}), units)
    np.testing.assert_array_equal(links.weights.toarray(), matrix)
    assert "weighted by 'calls'" in links.warnings[0]


@pytest.mark.parametrize(
    ("text", "first", "expected", "reading"),
    [
        ("0,1\n1,2\n2,1\n2,0\n", 0, 1, "as a link"),
        ("0,1,2\n1,2,5\n2,1,5\n0,1,5\n2,0,5\n", 0, 5, "as a header"),
        ("0,1\n1,2\n2,1\n3,1\n", 1, 1, None),
    ],
)
def test_pandas_default_header_is_never_a_link_in_silence(text, first, expected, reading, tmp_path):
    links = read(text, [str(first + at) for at in range(3)], tmp_path)
    assert links.weights[0, 1] == expected
    assert [reading in warning for warning in links.warnings] == ([True] if reading else [])


@pytest.mark.parametrize("kind", ["graphml", "gexf", "gml", "pajek"])
def test_graph_formats_are_read_by_their_content(kind, network, tmp_path):
    units, matrix, _ = network
    graph = nx.from_pandas_adjacency(matrix, nx.DiGraph)
    getattr(nx, f"write_{kind}")(graph, tmp_path / "links.txt")
    links = read_network(Reader().read(tmp_path / "links.txt"), units)
    np.testing.assert_array_equal(links.weights.toarray(), matrix)


def test_a_gal_file_lists_neighbours(tmp_path):
    (tmp_path / "links.gal").write_text("3\na 1\nb\nb 2\na c\nc 1\nb\n")
    links = read_network(Reader().read(tmp_path / "links.gal"), ["c", "a", "b"])
    assert links.weights.toarray().tolist() == [[0, 0, 1], [0, 0, 1], [1, 1, 0]]
