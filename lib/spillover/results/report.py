"""A fit as strict JSON, and as one HTML page that needs no other file and runs no script."""

import base64
import io
import json
import math
from html import escape
from typing import Any

import pandas as pd

from spillover import __version__
from spillover.results.long_summary import decomposition_section, sections
from spillover.results.record import Record
from spillover.results.summary import Block

JSON_VERSION = 3
CAPTIONS = {
    "map": "The fitted effect at each unit, in the last period that has a treated unit.",
    "distance": "The fitted effect by distance from the other side or the source (line), and "
    "the same plus the residual (points). Points far from the line are a poor fit.",
    "rings": "A regression on rings and steps (points), and the same regression run on the "
    "fitted effect, if there is a model (crosses). A cross outside its interval is a poor fit.",
    "event_time": "One event-study regression, run on the outcome (points) and on the fitted "
    "effect (line). Points that leave the line before the change are a pre-trend.",
    "profile": "How much worse the fit gets with the range held at each value. A curve that stays "
    "below the dashed line out to the size of the map is a ridge: the range is not identified.",
}
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 48rem; margin: 2rem auto; padding: 0 1rem;
       color: #1a1a1a; background: #fff; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ccc }
.table { overflow-x: auto } img { max-width: 100% } figure { margin: 1.5rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
tbody th { text-align: left; font-weight: normal; vertical-align: top }
figcaption, footer { color: #555; font-size: .9rem }
"""


def as_json(record: Record) -> str:
    """Return the results as JSON, with null for a number that is undefined or infinite."""
    layout, workflow = record.geometry.layout, record.table("workflow")
    content = {
        "version": JSON_VERSION,
        "terms": _records(record.terms),
        "ratios": _records(record.ratios),
        "tests": _records(record.table("tests")),
        "workflow": {name: _records(workflow.loc[name]) for name in workflow.index.unique(0)},
        "rings": _records(record.table("rings")[["inner", "outer"]])
        if record.kind == "rings"
        else {},
        "distance_unit": layout.distance_unit if layout.degrees else None,
        "ridge": bool(record.estimate.ridge),
        "max_range": record.estimate.max_range,
        "level": record.estimate.level,
        "sample": {
            "rows": len(layout.rows),
            "rows_used": len(layout.used),
            "units": len(layout.units),
            "periods": len(record.policy),
        },
        "notes": record.description.notes,
        "warnings": record.warnings,
    }
    return json.dumps(content, indent=2, allow_nan=False)


def _records(table: pd.DataFrame) -> dict[str, Any]:
    return {
        str(name): {
            key: None if isinstance(value, float) and not math.isfinite(value) else value
            for key, value in row.items()
        }
        for name, row in table.to_dict("index").items()
    }


def as_html(record: Record) -> str:
    """Return the summary, the decomposition and the plots as one page."""
    from spillover.results.plots import available

    content = sections(record)
    if record.kind == "model":
        content["Decomposition"] = decomposition_section(record)
    body = [
        f"<h2>{escape(heading)}</h2>\n" + "\n".join(map(_block, blocks))
        for heading, blocks in content.items()
    ]
    body += ["<h2>Plots</h2>", *(_figure(record, kind) for kind in available(record))]
    title = escape(f"Spillovers in {record.description.outcome}")
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            '<meta http-equiv="Content-Security-Policy" '
            "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
            f"<title>{title}</title>\n<style>{STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
            *body,
            f"<footer>Written by spillover {__version__}.</footer>\n</body>\n</html>\n",
        ]
    )


def _block(block: Block) -> str:
    if isinstance(block, str):
        return f"<p>{escape(block)}</p>"
    if isinstance(block, list):
        return "<ul>" + "".join(f"<li>{escape(item)}</li>" for item in block) + "</ul>"
    return f'<div class="table">{block.to_html(border=0, escape=True)}</div>'


def _figure(record: Record, kind: str) -> str:
    from matplotlib.figure import Figure

    from spillover.results.plots import plot

    picture = io.BytesIO()
    plot(record, kind, None, Figure).savefig(picture, format="png", metadata={"Software": None})
    data, caption = base64.b64encode(picture.getvalue()).decode(), escape(CAPTIONS[kind])
    return (
        f'<figure><img alt="{caption}" src="data:image/png;base64,{data}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )
