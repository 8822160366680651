"""Finds the cell that holds an explicit step far below what the others would allow."""

import math

import numpy as np

from rimwave.equations.problem import Problem
from rimwave.stepping.stepper import Stepper
from rimwave.support.errors import point_text
from rimwave.support.parallel import warn

_FAR = 5.0


def warn_of_small_cells(problem: Problem, stepper: Stepper) -> None:
    if math.isinf(stepper.limit):
        return
    system, space = problem.system, problem.space
    squares = np.abs(system.stiffness.diagonal()) / system.mass.diagonal()
    squares[system.fixed] = 0
    rates = np.sqrt(problem.nodal(squares))
    by_cell = rates[space.whole.cell_unknowns].max(axis=1)
    worst: tuple[float, list[float]] = 0.0, []
    if len(by_cell):
        corners = space.whole.cell_coordinates(np.flatnonzero(by_cell == by_cell.max()), True)
        spreads = np.linalg.svd(corners - corners.mean(axis=1, keepdims=True), compute_uv=False)
        worst = by_cell.max(), corners[spreads[:, -1].argmin()].mean(axis=0).tolist()
    fastest, centre = max(space.comm.allgather(worst))
    stride = 1 + space.comm.allreduce(len(by_cell)) // 10_000
    usual = np.quantile(np.concatenate(space.comm.allgather(by_cell[::stride])), 0.7)
    if fastest > _FAR * usual > 0:
        warn(
            space.comm,
            f"A small or thin cell near {point_text(centre)} makes the explicit step about "
            f"{fastest / usual:.0f} times shorter than most cells need. Mend the mesh there, or "
            "use revised-imex, whose step no cell limits.",
        )
