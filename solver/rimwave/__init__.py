"""Bulk-surface finite elements for semilinear wave equations with dynamic boundaries."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rimwave.support.errors import ComputationError, InputError, RimwaveError
from rimwave.support.loading import load_mpi_before_dolfinx
from rimwave.support.network import choose_network
from rimwave.version import __version__

if TYPE_CHECKING:
    from rimwave.case.model import Case
    from rimwave.commands.converge import converge
    from rimwave.commands.dry_run import dry_run
    from rimwave.commands.export import export
    from rimwave.commands.gradient import gradient
    from rimwave.commands.harmonic import harmonic
    from rimwave.commands.modes import modes
    from rimwave.commands.optimize import optimize
    from rimwave.commands.report import report
    from rimwave.commands.response import response
    from rimwave.commands.run import run
    from rimwave.commands.sweep import sweep
    from rimwave.pictures import plot
    from rimwave.schemes.scheme import Scheme
    from rimwave.schemes.state import State
    from rimwave.simulation import Simulation

__all__ = [
    "Case",
    "ComputationError",
    "InputError",
    "RimwaveError",
    "Scheme",
    "Simulation",
    "State",
    "__version__",
    "converge",
    "dry_run",
    "export",
    "gradient",
    "harmonic",
    "modes",
    "optimize",
    "plot",
    "report",
    "response",
    "run",
    "sweep",
]

choose_network()
load_mpi_before_dolfinx()

# Loaded on first use, so that `rimwave --help` starts neither MPI nor DOLFINx.
_HOMES = {
    "Case": "case.model",
    "Scheme": "schemes.scheme",
    "Simulation": "simulation",
    "State": "schemes.state",
    "converge": "commands.converge",
    "export": "commands.export",
    "gradient": "commands.gradient",
    "harmonic": "commands.harmonic",
    "optimize": "commands.optimize",
    "dry_run": "commands.dry_run",
    "report": "commands.report",
    "modes": "commands.modes",
    "plot": "pictures",
    "response": "commands.response",
    "run": "commands.run",
    "sweep": "commands.sweep",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rimwave' has no attribute '{name}'")
    return getattr(import_module(f"rimwave.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
