"""Revised IMEX on Example 1 as a skilled user of NGSolve writes it, on two threads.

Nodal loads, no mass solve, and Jacobi-CG from an extrapolated guess. It makes its own disc, with
about as many unknowns as the paper's. Usage: python tuned_ngsolve.py STEPS_TO_RUN STEPS_TO_THE_END
"""

import json
import sys
import time
from typing import Any

import ngsolve
import numpy as np
from netgen.geom2d import SplineGeometry
from ngsolve import grad
from ngsolve.la import CGSolver
from numpy import pi

EXTRAPOLATION = {1: [1], 2: [2, -1], 3: [3, -3, 1]}


def values(vector: Any) -> np.ndarray:
    return vector.FV().NumPy()


class Example1:
    def __init__(self) -> None:
        disc = SplineGeometry()
        disc.AddCircle((0, 0), 1)
        mesh = ngsolve.Mesh(disc.GenerateMesh(maxh=0.0065))
        mesh.Curve(2)
        self.space = ngsolve.H1(mesh, order=2)
        u, w = self.space.TnT()
        dx, ds = ngsolve.dx(bonus_intorder=2), ngsolve.ds(bonus_intorder=2)
        stiffness = grad(u) * grad(w) * dx + grad(u).Trace() * grad(w).Trace() * ds
        self.bulk_mass, rim_mass, self.M, self.K = (
            ngsolve.BilinearForm(form).Assemble().mat
            for form in (u * w * dx, u * w * ds, u * w * dx + u * w * ds, stiffness)
        )
        self.rim_mass = rim_mass.DeleteZeroElements(1e-13)
        self.rim = np.flatnonzero(list(self.space.GetDofs(mesh.Boundaries(".*"))))
        self.vertices = mesh.nv
        self.ends = np.array([[v.nr for v in edge.vertices] for edge in mesh.edges]).T.copy()
        self.xy = ngsolve.GridFunction(self.space)
        self.xy.Set(ngsolve.x * ngsolve.y, dual=True)
        self.nodal_xy = self.nodal(values(self.xy.vec))
        self.scratch = self.M.CreateColVector(), self.M.CreateColVector()

    # The basis is hierarchical: an edge's function is −1/8 at the middle of that edge.
    def nodal(self, modes: np.ndarray) -> np.ndarray:
        means = (modes[self.ends[0]] + modes[self.ends[1]]) / 2
        return np.concatenate([modes[: self.vertices], means - modes[self.vertices :] / 8])

    def modal(self, nodal: np.ndarray) -> np.ndarray:
        sums = nodal[self.ends[0]] + nodal[self.ends[1]]
        return np.concatenate([nodal[: self.vertices], 4 * sums - 8 * nodal[self.vertices :]])

    def load(self, t: float, vector: Any, result: Any) -> None:
        u, s, rim = self.nodal(values(vector)), np.sin(2 * pi * t) * self.nodal_xy, self.rim
        friction = 2 * pi * np.cos(2 * pi * t) / (1 + t) * self.nodal_xy
        on_rim = np.zeros_like(u)
        on_rim[rim] = u[rim] ** 3 + (6 - 4 * pi**2) * s[rim] - s[rim] ** 3
        f1, f2 = self.scratch
        values(f1)[:] = self.modal(abs(u) * u - (4 * pi**2 + abs(s)) * s + friction)
        values(f2)[:] = self.modal(on_rim)
        result.data = self.bulk_mass * f1 + self.rim_mass * f2


def main(steps: int, tau: float) -> None:
    problem = Example1()
    M, K, xy, free = problem.M, problem.K, problem.xy.vec, problem.space.FreeDofs()
    u, half, momentum, load, next_load, residual, change = (M.CreateColVector() for _ in range(7))
    u[:] = 0
    half.data = 2 * pi * xy
    momentum.data = M * half
    problem.load(0, u, load)
    Q = M.CreateMatrix()
    Q.AsVector().data = M.AsVector() + tau**2 / 4 * K.AsVector()
    jacobi, earlier, gamma_in_Q = Q.CreateSmoother(free), [values(half).copy()], 0.0

    started = time.perf_counter()
    for step in range(steps):
        gamma = 1 / (1 + (step + 0.5) * tau)
        Q.AsVector().data += tau / 2 * (gamma - gamma_in_Q) * problem.bulk_mass.AsVector()
        gamma_in_Q = gamma
        weights = EXTRAPOLATION[len(earlier)]
        values(half)[:] = sum(c * x for c, x in zip(weights, earlier, strict=True))
        residual.data = momentum - tau / 2 * (K * u) + tau / 2 * load
        goal = 1e-8 * residual.Norm()
        residual.data -= Q * half
        reduction = min(0.5, goal / residual.Norm())
        change.data = CGSolver(Q, jacobi, tol=reduction, maxiter=500, printrates=False) * residual
        half.data += change
        earlier = [values(half).copy(), *(earlier[:2] if step else [])]
        u.data += tau * half
        problem.load((step + 1) * tau, u, next_load)
        momentum *= -1
        momentum.data += 2 * (M * half) + tau / 2 * next_load - tau / 2 * load
        load, next_load = next_load, load
    seconds = time.perf_counter() - started

    v, phase = half, 2 * pi * steps * tau
    v.data = (
        CGSolver(M, M.CreateSmoother(free), tol=1e-13, maxiter=999, printrates=False) * momentum
    )
    u.data -= float(np.sin(phase)) * xy
    v.data -= float(2 * pi * np.cos(phase)) * xy
    squares = [ngsolve.InnerProduct(x, (A * x).Evaluate()) for A, x in ((K, u), (M, u), (M, v))]
    error = np.sqrt(squares[0] + squares[1]) + np.sqrt(squares[2])
    print(json.dumps({"dofs": problem.space.ndof, "step": seconds / steps, "error": error}))


if __name__ == "__main__":
    ngsolve.SetNumThreads(2)
    with ngsolve.TaskManager():
        main(int(sys.argv[1]), 0.8 / int(sys.argv[2]))
