"""The one place where a solver is chosen."""

from __future__ import annotations

from ..errors import SolverError
from .banded.solver import BandedSolver
from .base import Solver, System
from .dense import DenseSolver
from .separable import SeparableSolver
from .toeplitz import ToeplitzSolver

SOLVERS: dict[str, Solver] = {
    solver.name: solver for solver in (DenseSolver(), ToeplitzSolver(), BandedSolver(), SeparableSolver())
}


def require_solver_name(name: str) -> None:
    if name != "auto" and name not in SOLVERS:
        raise SolverError(
            f"solver={name!r} is unknown. Use 'auto' or one of {', '.join(map(repr, SOLVERS))}."
        )


def choose_solver(system: System, name: str = "auto", queries: int = 0) -> Solver:
    """The solver named, or the cheapest that is exact for `system`, with predictions at `queries` points."""
    require_solver_name(name)
    if name == "auto":
        able = (solver for solver in SOLVERS.values() if solver.obstacle(system) is None)
        return min(able, key=lambda solver: solver.cost(system) + queries * solver.query_cost(system))
    if (obstacle := SOLVERS[name].obstacle(system)) is not None:
        raise SolverError(f"The {name} solver cannot solve this exactly: {obstacle}. Use solver='auto'.")
    return SOLVERS[name]
