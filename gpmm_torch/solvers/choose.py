"""The one place where a solver is chosen."""

from __future__ import annotations

from ..errors import SolverError
from .banded.solver import BandedSolver
from .base import Solver, System
from .bordered import BorderedSolver
from .dense import DenseSolver
from .long_rows import Split
from .recursive import RecursiveSolver
from .separable import SeparableSolver
from .sweep.solver import SweepSolver
from .toeplitz import ToeplitzSolver

SOLVERS: dict[str, Solver] = {
    solver.name: solver for solver in (DenseSolver(), ToeplitzSolver(), BandedSolver(), SeparableSolver())
}


def _otherwise(system: System) -> Solver:
    return _cheapest(list(SOLVERS.values()), system, "auto", system.windows.count)


#: Second ways to use a band and a Toeplitz matrix, which only "auto" takes.
SWEEP, RECURSIVE = SweepSolver(_otherwise), RecursiveSolver(_otherwise)


def require_solver_name(name: str) -> None:
    if name != "auto" and name not in SOLVERS:
        raise SolverError(
            f"solver={name!r} is unknown. Use 'auto' or one of {', '.join(map(repr, SOLVERS))}."
        )


def choose_solver(system: System, name: str = "auto", queries: int = 0) -> Solver:
    """The solver named, or the cheapest that is exact for `system`, with predictions at `queries` points."""
    require_solver_name(name)
    solvers = [*SOLVERS.values(), SWEEP, RECURSIVE] if name == "auto" else [SOLVERS[name]]
    return _cheapest(solvers, system, name, queries)


def _cheapest(solvers: list[Solver], system: System, name: str, queries: int) -> Solver:
    if system.border is not None:
        solvers = [BorderedSolver(solver) for solver in solvers]
    elif name in ("auto", "banded") and Split.of(system.windows) is not None:
        solvers.append(BorderedSolver(SOLVERS["banded"]))
    if not (able := [solver for solver in solvers if solver.obstacle(system) is None]):
        obstacle = solvers[0].obstacle(system)
        raise SolverError(f"The {name} solver cannot solve this exactly: {obstacle}. Use solver='auto'.")
    if len(able) == 1:
        return able[0]
    return min(able, key=lambda solver: solver.cost(system) + queries * solver.query_cost(system))
