"""Treatment effects that spread through space and economic networks.

Names load on first use, so importing the package costs nothing and compiles nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spillover.edges.fitting import fit
    from spillover.edges.result import Fit
    from spillover.edges.storage import load
    from spillover.model.parameters import Parameters
    from spillover.solvers.box import evolve, steady_state
    from spillover.solvers.grid import Box
    from spillover.solvers.paths import feynman_kac

__version__ = "0.1.0"
__all__ = ["Box", "Fit", "Parameters", "evolve", "feynman_kac", "fit", "load", "steady_state"]

_HOMES = {
    "Box": "solvers.grid",
    "Fit": "edges.result",
    "Parameters": "model.parameters",
    "evolve": "solvers.box",
    "feynman_kac": "solvers.paths",
    "fit": "edges.fitting",
    "load": "edges.storage",
    "steady_state": "solvers.box",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'spillover' has no attribute {name!r}")
    return getattr(import_module(f"spillover.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
