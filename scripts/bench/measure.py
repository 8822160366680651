"""Single measurements. Each runs in a process of its own, under MPI, and prints one JSON line."""

import json
import math
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

from mpi4py import MPI

import dolfinx
import ufl

import rimwave
from peers import banded_scipy, direct_slepc, petsc_ts
from rimwave import Case, Simulation
from rimwave.mesh.build import build_domain
from rimwave.output.folder import Folder
from rimwave.output.recorder import Recorder
from rimwave.schemes.revised_imex import RevisedImex
from rimwave.simulation import engine_of
from rimwave.solvers.linearised import Linearised
from rimwave.solvers.matrices import assemble, empty_matrix
from rimwave.solvers.modes import nearest_modes
from rimwave.support.errors import LOG
from rimwave.support.machine import peak_memory
from rimwave.support.shipped_files import shipped_cases
from rimwave.system.problem import Problem

WORLD = MPI.COMM_WORLD
TURNS = 15

type Settings = dict[str, Any]


def _case(name: str, settings: Settings) -> Case:
    return Case.load(shipped_cases()[name], {"output": None} | settings)


class _MatMultClock:
    """Times PETSc's product with the step matrix between steps, as the machine's speed drifts."""

    def __init__(self) -> None:
        self.spent, self._samples, self._matrix = 0.0, [], None

    def __call__(self, simulation: Simulation) -> None:
        started, system = time.perf_counter(), simulation.system
        if self._matrix is None:
            self._matrix = empty_matrix(system.layout)
            operator = system.mass + simulation.step_size**2 / 4 * system.stiffness
            assemble(self._matrix, operator, system.fixed)
            self._vectors = self._matrix.createVecs()
            self._vectors[0].set(1)
        if simulation.steps % 20 == 0:
            WORLD.barrier()
            first = time.perf_counter()
            for _ in range(20):
                self._matrix.mult(*self._vectors)
            self._samples.append((time.perf_counter() - first) / 20)
        self.spent += time.perf_counter() - started

    @property
    def mean(self) -> float:
        return sum(self._samples) / len(self._samples)


def stepping(name: str, settings: Settings) -> Settings:
    """A whole run with the default output."""
    clock, in_steps, step = _MatMultClock(), [], Simulation.step

    def timed_step(simulation: Simulation) -> None:
        started = time.perf_counter()
        step(simulation)
        in_steps.append(time.perf_counter() - started)

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Simulation, "step", timed_step):
        summary = rimwave.run(_case(name, settings), folder, observers=[clock]).summary
    total = summary["seconds"]["stepping"] - clock.spent
    peak = WORLD.allreduce(peak_memory())
    return {
        "dofs": summary["dofs"],
        "error": summary["error"],
        "step": sum(in_steps) / len(in_steps),
        "matmult": clock.mean,
        "output": total / sum(in_steps) - 1,
        "setup": summary["seconds"]["setup"],
        "stepping": total,
        "bytes": peak / summary["dofs"],
    }


def explicit(name: str, settings: Settings) -> Settings:
    """A whole run with the default output. `each` is the seconds for an unknown and a step."""
    with tempfile.TemporaryDirectory() as folder:
        summary = rimwave.run(_case(name, settings), WORLD.bcast(folder)).summary
    peak = WORLD.allreduce(peak_memory())
    dofs, seconds = summary["dofs"], summary["seconds"]
    each = seconds["stepping"] / summary["steps"] / dofs
    return seconds | {"dofs": dofs, "step": summary["step"], "each": each, "bytes": peak / dofs}


def _in_turns(runs: list[Iterator[None]]) -> list[float]:
    """The seconds of each. They take turns, so that a drift in the machine hits all alike."""
    seconds = [0.0] * len(runs)
    for _ in range(TURNS):
        for index, run in enumerate(runs):
            started = time.perf_counter()
            next(run)
            seconds[index] += time.perf_counter() - started
            turn = WORLD.Ibarrier()
            while not turn.Test():  # a rank that spun would take from the one that works
                time.sleep(0.001)
    return seconds


def _stretches(simulation: Simulation | None, record: Any = lambda before: None) -> Iterator[None]:
    start = simulation and simulation.t
    for turn in range(1, TURNS + 1):
        while (
            simulation
            and simulation.t < start + (simulation.case.time.end - start) * turn / TURNS - 1e-12
        ):
            before = simulation.t
            simulation.step()
            record(before)
        yield


def side_by_side(runs: list[tuple[str, Settings, int]]) -> list[Settings]:
    """Whole runs with the default output, each on so many ranks."""
    with ExitStack() as stack:
        simulations, stretches = [], []
        for name, settings, ranks in runs:
            comm, simulation, record = WORLD if ranks > 1 else MPI.COMM_SELF, None, None
            if WORLD.rank < ranks:
                simulation = stack.enter_context(Simulation(_case(name, settings), comm=comm))
                engine, path = (
                    engine_of(simulation),
                    stack.enter_context(tempfile.TemporaryDirectory()),
                )
                folder = Folder(Path(comm.bcast(path)))
                record = Recorder(
                    engine.problem, engine.probes, engine.stepper, folder, None
                ).record
            simulations.append(simulation)
            stretches.append(_stretches(simulation, record))
        WORLD.barrier()
        return [
            {"dofs": x.dofs, "step": x.step_size, "stepping": s, "each": s / x.steps / x.dofs}
            for x, s in zip(simulations, _in_turns(stretches), strict=True)
            if x
        ]


def steady_step(name: str, runs: list[Settings]) -> list[Settings]:
    """The time of a step, once the first quarter of a run has set its solver up."""
    with ExitStack() as stack:
        simulations = [stack.enter_context(Simulation(_case(name, x))) for x in runs]
        for simulation in simulations:
            while simulation.t < simulation.case.time.end / 4:
                simulation.step()
        first = simulations[0].steps
        seconds = _in_turns(list(map(_stretches, simulations)))
    return [
        {"dofs": x.dofs, "step": s / (x.steps - first)}
        for x, s in zip(simulations, seconds, strict=True)
    ]


def whole_runs(tables: Settings, runs: list[Settings]) -> list[float]:
    """The seconds of each with its set-up, once a step of it on a coarser mesh has compiled."""
    coarser = {"time.end": tables["time"]["step"], "mesh.size": 2 * tables["mesh"]["size"]}
    seconds = []
    for extra in (coarser | {"solver.operators": "kernels"}, {}):
        for settings in runs:
            started = time.perf_counter()
            with Simulation(Case.from_dict(tables, settings | extra)) as simulation:
                simulation.run()
            seconds.append(time.perf_counter() - started)
    return seconds[len(runs) :]


def example1_as_forms(settings: Settings, steps: int) -> Settings:
    """With the forms of peers/plain_dolfinx.py, for some of the case's steps."""
    case = _case("example1", settings)
    mesh = build_domain(case, WORLD).mesh
    space, t = dolfinx.fem.functionspace(mesh, ("Lagrange", 2)), dolfinx.fem.Constant(mesh, 0.0)
    a, b, (x, y) = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    dx, ds = (measure(metadata={"quadrature_degree": 6}) for measure in (ufl.dx, ufl.ds))
    u, v, n, pi = (
        dolfinx.fem.Function(space),
        dolfinx.fem.Function(space),
        ufl.FacetNormal(mesh),
        math.pi,
    )
    v.interpolate(lambda points: 2 * pi * points[0] * points[1])
    s, s_t = ufl.sin(2 * pi * t) * x * y, 2 * pi * ufl.cos(2 * pi * t) * x * y

    def mass(a: Any, b: Any) -> Any:
        return a * b * dx + a * b * ds

    def stiffness(a: Any, b: Any) -> Any:
        along = (ufl.grad(f) - ufl.dot(ufl.grad(f), n) * n for f in (a, b))
        return ufl.dot(ufl.grad(a), ufl.grad(b)) * dx + ufl.dot(*along) * ds

    load = (abs(u) * u - (4 * pi**2 + abs(s)) * s + s_t / (1 + t)) * b * dx
    load += (u**3 + (6 - 4 * pi**2) * s - s**3) * b * ds
    forms = {"mass": mass(a, b), "stiffness": stiffness(a, b), "damping": a * b / (1 + t) * dx}
    span = {"step": case.time.step, "end": steps * case.time.step}
    with Simulation.from_forms(u, v, **forms, load=load, t=t, time=span) as simulation:
        started = time.perf_counter()
        simulation.run()
        step = (time.perf_counter() - started) / steps
    squares = mass(u - s, u - s) + stiffness(u - s, u - s), mass(v - s_t, v - s_t)
    norms = (WORLD.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(x))) for x in squares)
    return {"dofs": simulation.dofs, "step": step, "error": sum(map(math.sqrt, norms))}


def string(unknowns: int, tau: float, steps: int) -> Settings:
    """Seconds for a step on an interval, here and in a SciPy loop."""
    settings = {"mesh.size": 1 / (unknowns + 1), "mesh.order": 1, "time.scheme": "revised-imex"}
    settings |= {"boundary": [{"type": "dirichlet"}], "time.step": tau, "time.end": steps * tau}
    turns = [
        (
            steady_step("dashpot-string", [settings])[0]["step"],
            banded_scipy.seconds_a_step(unknowns, tau, steps),
        )
        for _ in range(3)
    ]
    return dict(zip(("ours", "script"), map(min, zip(*turns, strict=True)), strict=True))


def modes(name: str, settings: Settings) -> Settings:
    """Seconds for 20 modes, from the same blocks."""
    case = _case(name, settings)
    problem = Problem(case, build_domain(case, WORLD))
    started = time.perf_counter()
    nearest_modes(Linearised(problem.system, 0.0, *problem.initial_values()), 20, 0.0, str)
    between = time.perf_counter()
    direct_slepc.roots(problem.system, 20)
    return {"ours": between - started, "script": time.perf_counter() - between}


def room_modes(settings: Settings) -> Settings:
    """Seconds for ten modes, from the case on, with rigid walls and with an absorption table."""
    room = {"mesh": {"shape": "box", "lengths": [5, 4, 3]}, "time": {"end": 1, "step": 1}}
    room["bulk"] = {"mass": "1.2/343^2", "stiffness": 1.2}
    table = {"125": 0.15, "250": 0.25, "500": 0.4, "1000": 0.5, "2000": 0.55}
    walls = {"rigid": [], "absorbing": [{"type": "impedance", "absorption": table}]}
    seconds: dict[str, list[float]] = {name: [] for name in walls}
    for name in [*walls] * 4:  # the first turn compiles
        started = time.perf_counter()
        rimwave.modes(Case.from_dict(room | {"boundary": walls[name]}, settings), 10)
        seconds[name].append(time.perf_counter() - started)
    return {name: statistics.median(x[1:]) for name, x in seconds.items()}


def work_and_precision(name: str, runs: list[Settings]) -> list[Settings]:
    """Runs on one mesh. `peer` names a PETSc TS method to use in place of the scheme."""
    results, earlier = [], None
    for settings in runs:
        peer = settings.pop("peer", None)
        case = _case(name, settings)
        scheme = _Unprepared if case.time.scheme == "revised-imex" else None
        with Simulation(case, like=earlier, scheme=scheme) as earlier:
            started, end = time.perf_counter(), earlier.case.time.end
            if peer:
                u, v = getattr(petsc_ts, peer)(earlier)
            else:
                state = earlier.run().state
                u, v = state.u, state.v
            seconds = time.perf_counter() - started
        setups = earlier.scheme.solver.preconditioner.setups
        error = engine_of(earlier).problem.error(end, u, v)
        results.append(
            {"seconds": seconds, "error": error, "steps": earlier.steps, "setups": setups}
        )
    return results


class _Unprepared(RevisedImex):
    """Leaves the solver's set-up to the first step, where it is timed."""

    def prepare(self, tau: float) -> None:
        pass


def choice(name: str, settings: Settings, steps: list[float]) -> list[Settings]:
    """Fifty steps by each method. One that falls behind the best so far is cut short."""
    results, earlier = [], None
    for step in steps:
        seconds, used, best = {}, {}, math.inf
        for method in ("auto", "direct", "krylov", "multigrid"):
            changes = {"time.step": step, "time.end": 50 * step, "solver.method": method}
            with Simulation(
                _case(name, settings | changes), like=earlier, scheme=_Unprepared
            ) as earlier:
                started, spent = time.perf_counter(), 0.0
                while not earlier.finished and spent < best:
                    earlier.step()
                    spent = WORLD.bcast(time.perf_counter() - started)
            seconds[method] = spent if earlier.finished else math.inf
            used[method] = earlier.scheme.solver.preconditioner.method
            best = best if method == "auto" else min(best, seconds[method])
        fastest = min(seconds.keys() - {"auto"}, key=seconds.get)
        results.append({"chosen": used["auto"], "best": fastest, "ratio": seconds["auto"] / best})
    return [row | {"dofs": earlier.dofs} for row in results]


def memory_growth(name: str, settings: Settings) -> Settings:
    """Resident bytes over all ranks, a tenth of the way through a run and at its end."""
    sizes = []

    def look(simulation: Simulation) -> None:
        if simulation.steps % 2000 == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            sizes.append(WORLD.allreduce(pages * resource.getpagesize()))

    with tempfile.TemporaryDirectory() as folder:
        rimwave.run(_case(name, settings), folder, observers=[look])
    return {"early": sizes[0], "late": sizes[-1]}


if __name__ == "__main__":
    LOG.setLevel("ERROR")  # some meshes are coarse on purpose
    result = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    if WORLD.rank == 0:
        print(json.dumps(result))
