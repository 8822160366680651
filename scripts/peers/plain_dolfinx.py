"""Revised IMEX on Example 1 as one writes it after the DOLFINx tutorials.

Each step assembles its forms again and makes two Jacobi-CG solves, started from the step before.
Usage: mpirun -n 2 python plain_dolfinx.py MESH.msh STEPS_TO_RUN STEPS_TO_THE_END
"""

import json
import sys
import time
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io import gmsh
from ufl import dot, grad, pi

comm, steps, tau = MPI.COMM_WORLD, int(sys.argv[2]), 0.8 / int(sys.argv[3])
mesh = gmsh.read_from_msh(sys.argv[1], comm, gdim=2).mesh
space = fem.functionspace(mesh, ("Lagrange", 2))
trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
(x, y), normal = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
dx, ds = (measure(metadata={"quadrature_degree": 6}) for measure in (ufl.dx, ufl.ds))
u, old_u, v, half, new_v = (fem.Function(space) for _ in range(5))
t = fem.Constant(mesh, 0.0)


def mass(a: Any, b: Any) -> Any:
    return a * b * dx + a * b * ds


def stiffness(a: Any, b: Any) -> Any:
    along_a, along_b = (grad(f) - dot(grad(f), normal) * normal for f in (a, b))
    return dot(grad(a), grad(b)) * dx + dot(along_a, along_b) * ds


def load(t: Any, u: Any) -> Any:
    s, s_t = ufl.sin(2 * pi * t) * x * y, 2 * pi * ufl.cos(2 * pi * t) * x * y
    bulk = abs(u) * u - (4 * pi**2 + abs(s)) * s + s_t / (1 + t)
    return bulk * test * dx + (u**3 + (6 - 4 * pi**2) * s - s**3) * test * ds


def problem(name: str, matrix: Any, rhs: Any, unknown: Any) -> LinearProblem:
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-8}
    options["ksp_initial_guess_nonzero"] = True
    return LinearProblem(matrix, rhs, u=unknown, petsc_options_prefix=name, petsc_options=options)


def norm(square: Any) -> float:
    return float(np.sqrt(comm.allreduce(fem.assemble_scalar(fem.form(square)))))


damping = trial * test / (1 + t + tau / 2) * dx
first_line = problem(
    "half_",
    mass(trial, test) + tau / 2 * damping + tau**2 / 4 * stiffness(trial, test),
    mass(v, test) - tau / 2 * stiffness(u, test) + tau / 2 * load(t, u),
    half,
)
third_line = problem(
    "full_",
    mass(trial, test),
    mass(2 * half - v, test) + tau / 2 * (load(t + tau, u) - load(t, old_u)),
    new_v,
)
v.interpolate(lambda points: 2 * pi * points[0] * points[1])

started = time.perf_counter()
for step in range(steps):
    t.value = step * tau
    first_line.solve()
    old_u.x.array[:] = u.x.array
    u.x.array[:] += tau * half.x.array
    third_line.solve()
    v.x.array[:] = new_v.x.array
seconds = time.perf_counter() - started

phase = 2 * pi * steps * tau
du, dv = u - np.sin(phase) * x * y, v - 2 * pi * np.cos(phase) * x * y
error = norm(mass(du, du) + stiffness(du, du)) + norm(mass(dv, dv))
if comm.rank == 0:
    dofs = space.dofmap.index_map.size_global
    print(json.dumps({"dofs": dofs, "step": seconds / steps, "error": error}))
