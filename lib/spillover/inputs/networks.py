"""Turning an edge list, a matrix, a networkx graph or libpysal weights into one sparse matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.inputs import edges
from spillover.inputs.columns import as_pandas, counted, label, some
from spillover.inputs.layout import Layout, group_of_units
from spillover.inputs.limits import LIMITS, check_size
from spillover.inputs.sample import Observations, Roles
from spillover.model.parameters import Index


def read_links(
    network: Any, sample: Observations, roles: Roles, data: pd.DataFrame
) -> sparse.csr_array:
    """Return the weights between the sample's units: entry (i, j) is the exposure of i to j.

    ``network`` may name a column of ``data``: everyone in a group is then linked. How it was read
    goes into the sample's notes, and what was doubtful into its warnings.
    """
    layout, warnings = sample.layout, sample.warnings
    owner, names = np.arange(len(layout.units)), np.array(layout.units, dtype=object)
    if roles.unit is not None:
        owner, names = pd.factorize(names)
    if isinstance(network, str):
        column = layout.column(data, network)
        weights, note = _link_groups(column, owner[layout.unit], names.tolist(), warnings)
    elif len(set(names)) < len(names) and not _is_matrix(network):
        raise ValueError("the table's index repeats labels, so the network needs a unit column")
    else:
        in_table = names[pd.unique(owner[layout.unit][np.argsort(layout.rows)])].tolist()
        weights, note = read_network(network, names.tolist(), warnings, in_table, roles.unit)
    sample.notes.append(note)
    if len(names) == len(owner):
        warnings += _distance_warnings(weights, layout)
        return weights
    # A link between two units exposes each cell of the first to the mean cell of the second.
    cells = np.bincount(owner)
    check_size("links", int(cells @ ((weights != 0) @ cells)))
    member = sparse.eye_array(len(names), format="csr")[owner]
    return sparse.csr_array(member @ weights @ sparse.diags_array(1 / cells) @ member.T)


def _link_groups(
    column: pd.Series, unit: Index, units: Sequence[str], warnings: list[str]
) -> tuple[sparse.csr_array, str]:
    """Link each unit to every other of its group. ``unit`` is the unit of each row."""
    name = column.name
    remedy = "the network cannot change over time, so give each unit one group, such as its first"
    group, groups = group_of_units(column, unit, units, remedy, warnings)
    known = np.flatnonzero(group >= 0)
    # One row for each unit, and one column for each group.
    member = sparse.csr_array(
        (np.ones(len(known)), (known, group[known])), (len(units), len(groups))
    )
    sizes = np.bincount(group[known])
    if not (pairs := int(sizes @ (sizes - 1))):
        raise ValueError(f"no two units share a value of {name!r}, so the network has no link")
    if pairs > LIMITS["links"]:
        raise ValueError(
            f"linking everyone in a group of {name!r} takes {pairs:,} links, and the limit is "
            f"{LIMITS['links']:,}; the largest group, {groups[sizes.argmax()]!r}, has "
            f"{sizes.max():,} units. Use smaller groups, or aggregate the units"
        )
    for state, alone in [
        ("is empty", group < 0),
        ("gives a group of one", member @ sizes == 1),
    ]:
        if alone.any():
            warnings.append(
                f"Column {name!r} {state} for {counted(int(alone.sum()), 'unit')} "
                f"({some(np.array(units)[alone])}); they stay in the fit, linked to no other."
            )
    note = (
        f"Network: everyone with the same {name!r} is linked, with equal weights. It has "
        f"{counted(len(groups), 'group')} of {sizes.min():,} to {sizes.max():,} units, and "
        f"{counted(pairs, 'link')}."
    )
    weights = sparse.csr_array(member @ member.T - sparse.diags_array(member.sum(axis=1)))
    return weights.sorted_indices(), note


def read_network(
    network: Any,
    units: list[str],
    warnings: list[str],
    in_table: list[str] | None = None,
    unit: str | None = None,
) -> tuple[sparse.csr_array, str]:
    """Return the network between ``units``, and a note on how it was read.

    A matrix without labels is taken to be in their order. ``in_table`` has them in the order of
    the table's rows, and ``unit`` names their column.
    """
    links, how, ids = _read_any(network, units, warnings)
    check_size("links", links.nnz)
    if (bad := ~(np.isfinite(links.data) & (links.data >= 0))).any():
        at = bad.argmax()
        raise ValueError(
            f"the link from {units[links.row[at]]!r} to {units[links.col[at]]!r} has weight "
            f"{links.data[at]}; weights must be finite and not negative"
        )
    if loops := np.count_nonzero(links.diagonal()):
        warnings.append(f"The network has {counted(loops, 'self-link')}, left out of the fit.")
    weights = sparse.csr_array(links - sparse.diags_array(links.diagonal()))
    if not weights.nnz:
        raise ValueError("the network has no link between two different units")
    if not (mutual := (weights != 0).multiply(weights.T != 0).nnz):
        warnings.append(
            "No link has its reverse, so the network is read as one-way: the first unit of a pair "
            "is exposed to the second. If links are mutual, list them in both directions."
        )
    if len(islands := np.array(units)[weights.sum(axis=1) == 0]):
        warnings.append(
            f"The network exposes {counted(len(islands), 'unit')} to no other ({some(islands)}); "
            "they stay in the fit as islands."
        )
    if in_table and _is_matrix(network) and in_table != units:
        warnings.append(
            "The network matrix is taken to be in the order of the sorted units, which is not the "
            "order of the table. An edge list leaves no doubt."
        )
    elif in_table and ids:
        warnings += _numbering_warnings([*map(label, ids)], in_table, unit)
    reverse = "each with its" if mutual == weights.nnz else f"{mutual:,} of them with their"
    note = f"Network: {how}. It has {counted(weights.nnz, 'link')}, {reverse} reverse."
    return weights, note


def _is_matrix(network: Any) -> bool:
    """Whether ``network`` is a matrix without labels. An array of 2 or 3 columns lists edges."""
    dense = isinstance(network, np.ndarray) and network.ndim == 2 and network.shape[1] > 3
    return dense or sparse.issparse(network)


def _read_any(network: Any, units: list[str], warnings: list[str]) -> edges.Reading:
    if _is_matrix(network):
        if network.shape != (len(units), len(units)):
            raise ValueError(
                f"the network matrix has shape {network.shape} and the data have "
                f"{counted(len(units), 'unit')}; it needs a row and a column for each"
            )
        how = f"a matrix in the order {some(units, 3)}; rows are exposed to columns"
        return sparse.coo_array(network, dtype=float), how, []
    if hasattr(network, "is_directed"):
        return _read_graph(network, units, warnings)
    for name in ("id_order", "unique_ids"):  # libpysal's weights, and its graph
        if hasattr(type(network), name):
            ids = list(getattr(network, name))
            how = "libpysal weights; a unit is exposed to its neighbours"
            return edges.relabel(network.sparse, ids, ids, units), how, ids
    if isinstance(network, np.ndarray | list | tuple):
        network = edges.number_columns(pd.DataFrame(network))
    if (table := as_pandas(network, "links")) is None:
        raise ValueError(
            "network must be an edge list, a sparse matrix, a networkx graph, libpysal weights "
            f"or the name of a column, not a {type(network).__name__}"
        )
    return edges.read_table(table, units, warnings)


def _read_graph(graph: Any, units: list[str], warnings: list[str]) -> edges.Reading:
    """Read a networkx graph as its own edge list, in both directions unless it is directed."""
    links = list(graph.to_directed(as_view=True).edges(data=True))
    table = pd.DataFrame([link[:2] for link in links], columns=["start", "end"])
    attributes = pd.DataFrame([link[2] for link in links])
    numeric = ["weight"] if "weight" in attributes else list(attributes.select_dtypes("number"))
    if len(numeric) == 1 and not edges.is_distance(numeric[0]):
        values = attributes[numeric[0]]
        table[numeric[0]] = values.fillna(1)
        if lacking := values.isna().sum():
            warnings.append(
                f"The graph has {counted(lacking, 'link')} without {values.name!r}, taken as 1."
            )
    elif numeric:
        warnings.append(
            f"The graph's links have {some(numeric)} and no attribute 'weight', so all weights "
            "are equal. Set 'weight' to choose."
        )
    edges.positions(graph, units)  # Nodes without links must be units too.
    weights, how, _ = edges.read_edges(table, units, warnings)
    kind = "a directed" if graph.is_directed() else "an undirected"
    return weights, f"{kind} graph, read as {how}", list(graph)


def _numbering_warnings(ids: list[str], in_table: list[str], unit: str | None) -> list[str]:
    """Warn where a network's ids may count the table's rows, which are in another order."""
    # Without identifiers, a table that was sorted and then numbered afresh shows no trace of it.
    if not (edges.counts_up(ids) or edges.counts_up(ids, 1)) or (unit and ids == in_table):
        return []
    column = "the table's index" if unit is None else f"the column {unit!r}"
    order = "" if ids == in_table else ", which is in another order"
    return [
        f"The network's ids are {ids[0]} to {ids[-1]}, as they are by default, and are matched "
        f"with {column}{order}. If they count rows in some other order, its links join the "
        "wrong units: build it with the identifiers (ids= in libpysal), and name the unit column."
    ]


def _distance_warnings(weights: sparse.csr_array, layout: Layout) -> list[str]:
    """Warn if the weights are the links' lengths, as the third column of a GWT file is."""
    if not layout.place.size or weights.nnz < 10:  # Fewer links may line up by chance.
        return []
    links, points = weights.tocoo(), layout.planar
    lengths = np.linalg.norm(points[links.row] - points[links.col], axis=1)
    varying = min(np.ptp(values) / values.max(initial=1e-300) for values in (links.data, lengths))
    if varying < 1e-6 or np.corrcoef(links.data, lengths)[0, 1] < 0.9:
        return []
    return [
        "The network's weights grow in step with the distance between its units, so far links "
        "count most. A distance is no weight: drop it, or use, say, 1 / distance."
    ]
