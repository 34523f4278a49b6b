"""Where the modules of earlier releases live now, so that downloaded notebooks keep running."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Names are relative to `spillover`, except those in `spillover_book`.
MOVED = {
    "compiled": "numerics",
    "edges": "spillover_book",
    "edges.chapter": "spillover_book.chapter",
    "edges.cli": "cli",
    "edges.columns": "inputs.columns",
    "edges.datasets": "spillover_book.datasets",
    "edges.design": "inputs.geometry",
    "edges.effects": "results.effects",
    "edges.evidence": "results.diagnostics",
    "edges.files": "cli.files",
    "edges.fitting": "fitting.fit",
    "edges.layout": "inputs.layout",
    "edges.limits": "inputs.limits",
    "edges.networks": "inputs.networks",
    "edges.periods": "inputs.periods",
    "edges.places": "inputs.layout",
    "edges.plots": "results.plots",
    "edges.report": "results.report",
    "edges.reproduce": "replication.command",
    "edges.result": "results.result",
    "edges.sample": "inputs.sample",
    "edges.storage": "results.result",
    "edges.style": "spillover_book.style",
    "edges.summary": "results.summary",
    "edges.tables": "spillover_book.tables",
    "edges.typeset": "spillover_book.typeset",
    "estimation.conventional": "replication.conventional",
    "estimation.conventional.did": "replication.conventional.propensity",
    "estimation.conventional.effects": "replication.conventional",
    "estimation.conventional.gps": "replication.conventional.propensity",
    "estimation.conventional.network_iv": "replication.conventional.regressions",
    "estimation.conventional.propensity": "replication.conventional.propensity",
    "estimation.conventional.spatial_rd": "replication.conventional.regressions",
    "estimation.conventional.twfe": "replication.conventional.regressions",
    "estimation.inference": "estimation.intervals",
    "estimation.objective": "estimation.moments",
    "estimation.options": "estimation.regression",
    "estimation.profile": "estimation.intervals",
    "estimation.reassignment": "estimation.randomisation",
    "estimation.reassignment.draws": "spillover_book.released",
    "estimation.terms": "estimation.status",
    "estimation.whitening": "estimation.projection",
    "experiments": "replication",
    "experiments.checkpoints": "replication.checkpoints",
    "experiments.design": "replication.design",
    "experiments.event_study": "spillover_book.studies.event_study",
    "experiments.monte_carlo": "replication.monte_carlo",
    "experiments.printed": "replication.printed",
    "experiments.recovery": "spillover_book.studies.recovery",
    "experiments.runner": "replication.runner",
    "experiments.stress": "spillover_book.studies.stress",
    "fitting.cautions": "inputs.geometry",
    "fitting.report": "results.report",
    "fitting.result": "results.result",
    "fitting.storage": "results.result",
    "inputs.dates": "inputs.periods",
    "inputs.groups": "inputs.assignments",
    "inputs.places": "inputs.layout",
    "inputs.roles": "inputs.sample",
    "inputs.tables": "inputs.columns",
    "notebook": "spillover_book",
    "notebook.cases": "spillover_book.cases",
    "notebook.chapter": "spillover_book.chapter",
    "notebook.claims": "spillover_book.claims",
    "notebook.datasets": "spillover_book.datasets",
    "notebook.edits": "spillover_book.edits",
    "notebook.originals": "spillover_book.originals",
    "notebook.scorecard": "spillover_book.scorecard",
    "notebook.style": "spillover_book.style",
    "notebook.tables": "spillover_book.tables",
    "notebook.typeset": "spillover_book.typeset",
    "replication.conventional.did": "replication.conventional.propensity",
    "replication.conventional.effects": "replication.conventional",
    "replication.conventional.gps": "replication.conventional.propensity",
    "replication.conventional.network_iv": "replication.conventional.regressions",
    "replication.conventional.spatial_rd": "replication.conventional.regressions",
    "replication.conventional.twfe": "replication.conventional.regressions",
    "replication.event_study": "spillover_book.studies.event_study",
    "replication.false_laws": "spillover_book.studies.false_laws",
    "replication.fingerprint": "replication.checkpoints",
    "replication.recovery": "spillover_book.studies.recovery",
    "replication.stress": "spillover_book.studies.stress",
    "solvers.averaging": "solvers.box.sources",
    "solvers.box.averaging": "solvers.box.sources",
    "solvers.box.dynamics": "solvers.box",
    "solvers.box.scattered": "solvers.box.sources",
    "solvers.box.solve": "solvers.box",
    "solvers.box_operator": "solvers.box.operator",
    "solvers.box_response": "solvers.box.response",
    "solvers.cells": "solvers.units.cells",
    "solvers.dynamics": "solvers.box",
    "solvers.field": "solvers.box.field",
    "solvers.grid": "solvers.box.grid",
    "solvers.network": "solvers.units",
    "solvers.paths.average": "solvers.paths",
    "solvers.refinement": "solvers.box.field",
    "solvers.reflection": "solvers.paths.reflection",
    "solvers.scattered": "solvers.box.sources",
    "solvers.sources": "solvers.box.sources",
    "solvers.units.filters": "spillover_book.released",
    "solvers.units.map": "solvers.units",
    "solvers.units.response": "solvers.units",
    "solvers.units.schedule": "solvers.schedule",
    "solvers.units_krylov": "solvers.units.krylov",
    "solvers.units_resolvent": "solvers.units.resolvent",
    "solvers.units_response": "solvers.units",
    "solvers.units_schedule": "solvers.schedule",
    "solvers.units_spectral": "solvers.units.spectral",
    "threads": "numerics",
}


def new_name(old: str) -> str:
    """Return the full name of the module that took the place of ``spillover.<old>``."""
    new = MOVED[old]
    return new if new.startswith("spillover_book") else f"spillover.{new}"


class _Forwarder:
    """Answers an import of an old name with the module that took its place."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "spillover" or old not in MOVED:
            return None
        is_folder = any(other.startswith(f"{old}.") for other in MOVED)
        loader: Any = self
        return ModuleSpec(name, loader, is_package=is_folder)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        # An old folder stays an empty package, because its modules went to several places.
        if not hasattr(module, "__path__"):
            old = module.__name__.removeprefix("spillover.")
            sys.modules[module.__name__] = import_module(new_name(old))


def install() -> None:
    """Make the old names importable."""
    sys.meta_path.insert(0, _Forwarder())
