"""Saved fits: a zip archive of one JSON manifest and plain NumPy arrays. Loading runs no code."""

import io
import json
import math
import os
import zipfile
import zlib
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillover import __version__
from spillover.atomic import write_atomically
from spillover.estimation.estimate import Estimate, JointTest, Term
from spillover.estimation.randomisation.accepted import AcceptedSet
from spillover.inputs.columns import label
from spillover.inputs.geometry import Curve, Geometry
from spillover.inputs.layout import Layout
from spillover.inputs.limits import check_size
from spillover.inputs.periods import Periods
from spillover.model.parameters import Rates
from spillover.results.record import Description, Record
from spillover.solvers.box.grid import Box

FORMAT, VERSION = "spillover-fit", 3


def write(record: Record, path: str | os.PathLike[str]) -> None:
    """Write ``record`` to ``path``, replacing any file there in one step."""
    network = record.geometry.network
    content = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "description": record.description,
        "estimate": record.estimate,
        "layout": record.geometry.layout,
        "box": record.geometry.box,
        "curve": record.geometry.curve,
        "network": None if network is None else [network.data, network.indices, network.indptr],
        "policy": record.policy,
        "tables": {name: record.table(name) for name in record.tables},
    }
    arrays: dict[str, Any] = {}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("manifest.json", json.dumps(_encode(content, "", arrays), allow_nan=False))
        for name, array in arrays.items():
            with archive.open(name, "w") as member:
                np.save(member, array, allow_pickle=False)
    write_atomically(path, buffer.getvalue())


def _encode(value: Any, name: str, arrays: dict[str, Any]) -> Any:
    """Return ``value`` as strict JSON, moving its arrays to ``arrays``."""
    if isinstance(value, pd.DataFrame):
        value = {"index": list(value.index.names), "columns": value.reset_index().to_dict("list")}
    elif isinstance(value, pd.Index):
        whole = pd.api.types.is_integer_dtype(value) and not value.hasnans
        value = value.to_numpy(np.int64) if whole else [label(item) for item in value]
    elif is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    elif isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray):
        arrays[f"{name[1:]}.npy"] = value
        return {"$array": f"{name[1:]}.npy"}
    if isinstance(value, dict):
        return {key: _encode(item, f"{name}.{key}", arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item, f"{name}.{at}", arrays) for at, item in enumerate(value)]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$number": str(value)}
    return value


def read(path: str | os.PathLike[str]) -> Record:
    """Open a file written by `write`."""
    try:
        with zipfile.ZipFile(path) as archive:
            check_size("bytes in a file", sum(member.file_size for member in archive.infolist()))
            manifest = archive.read("manifest.json")
            header = json.loads(manifest)
            if header["format"] != FORMAT:
                raise ValueError(f"its format is {header['format']!r}")
            if header["version"] in range(1, VERSION + 1):
                content = json.loads(manifest, object_hook=lambda entry: _decode(entry, archive))
                return _assemble(_from_version_1(content) if header["version"] == 1 else content)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a saved fit, or is damaged ({error})") from error
    raise ValueError(
        f"{path} has format version {header['version']}, and spillover {__version__} reads "
        f"versions up to {VERSION}; upgrade spillover"
    )


def _decode(entry: dict[str, Any], archive: zipfile.ZipFile) -> Any:
    if "$array" in entry:
        return np.load(io.BytesIO(archive.read(entry["$array"])), allow_pickle=False)
    return float(entry["$number"]) if "$number" in entry else entry


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Add what version 1 lacks. Its statuses stay as they were, with no verdict of the checks."""
    content["curve"] = None
    content["tables"]["verdict"] = {"index": ["term"], "columns": {"term": [], "warning": []}}
    estimate = content["estimate"]
    if estimate["j_test"] and estimate["j_test"]["p_value"] < 1 - estimate["level"]:
        rejects = "The J test rejects the model, which every status and interval assumes."
        estimate["warnings"].append(rejects)
    return content


def _assemble(content: dict[str, Any]) -> Record:
    estimate, layout = content["estimate"], content["layout"]
    for group in ("terms", "ratios"):
        estimate[group] = {name: Term(**term) for name, term in estimate[group].items()}
    estimate["rates"] = Rates(*estimate["rates"])
    estimate["j_test"] = estimate["j_test"] and JointTest(**estimate["j_test"])
    for name in ("warnings", "alerts"):
        estimate[name] = tuple(estimate.get(name, ()))
    if estimate.get("accepted"):
        estimate["accepted"] = AcceptedSet(**estimate["accepted"])
    layout["index"] = pd.Index(layout["index"])
    layout["periods"] = layout["periods"] and Periods(**layout["periods"])
    network = None
    if content["network"] is not None:
        network = sparse.csr_array(tuple(content["network"]), shape=(len(layout["units"]),) * 2)
        network.check_format()
    box, curve = content["box"], content["curve"]
    geometry = Geometry(Layout(**layout), network, box and Box(**box), curve and Curve(**curve))
    tables: dict[str, Any] = {
        name: pd.DataFrame(stored["columns"]).set_index(stored["index"])
        for name, stored in content["tables"].items()
    }
    if (
        "conventional" not in tables
        and "conventional" in tables.get("workflow", pd.DataFrame()).index
    ):
        tables["conventional"] = tables["workflow"].loc["conventional"].drop("effect")
    description = Description(**content["description"])
    return Record(Estimate(**estimate), description, geometry, content["policy"], tables)
