"""The runs behind the paper's figures. Each is recorded as it ends, and never done twice."""

import math
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from paper.authors import TARGET
from paper.variants import VARIANTS
from rimwave import Case, Simulation
from rimwave.output.tables import csv_text, read_rows
from rimwave.shipped_files import shipped_cases

END = 0.8
WORLD = MPI.COMM_WORLD


@dataclass(frozen=True)
class Size:
    order: int
    divisions: dict[str, int]  # of the coarse and the fine five-patch mesh

    def settings(self, mesh: str) -> dict[str, Any]:
        return {"mesh.divisions": self.divisions[mesh], "mesh.order": self.order}


SIZES = {
    "quick": Size(order=4, divisions={"coarse": 10, "fine": 14}),
    "paper": Size(order=2, divisions={"coarse": 128, "fine": 256}),
}


@dataclass(frozen=True)
class Experiment:
    mesh: str
    eta: str  # "none" for γ = 0
    scheme: str
    form: str = "printed"  # or "variant"


@dataclass(frozen=True)
class Run:
    steps: int
    dofs: int
    error: float
    seconds: float

    @property
    def step(self) -> float:
        return END / self.steps


class Laboratory:
    def __init__(self, size: Size, table: Path) -> None:
        self.size = size
        self._table = table
        self._latest: Simulation | None = None
        rows = read_rows(table) if WORLD.rank == 0 and table.exists() else []
        self._done = {
            (Experiment(x["mesh"], x["eta"], x["scheme"], x["form"]), int(x["steps"])): Run(
                int(x["steps"]), int(x["dofs"]), float(x["error"]), float(x["seconds"])
            )
            for x in WORLD.bcast(rows)
        }

    def _simulation(self, experiment: Experiment, steps: int | None) -> Simulation:
        damped = experiment.eta != "none"
        eta = float(experiment.eta) if damped else 0.0
        settings = self.size.settings(experiment.mesh) | {
            "parameters.r1": float(damped),
            "parameters.eta": eta,
            "time.scheme": experiment.scheme,
            "time.step": steps and END / steps,
            "probes": None,
        }
        scheme = None
        if experiment.form == "variant":
            scheme = VARIANTS[experiment.scheme](lambda t: damped * (1 + t) ** eta)
        case = Case.load(shipped_cases()["example1"], settings)
        self._latest = Simulation(case, scheme=scheme, like=self._latest)
        return self._latest

    def run(self, experiment: Experiment, steps: int) -> Run:
        if (experiment, steps) not in self._done:
            with self._simulation(experiment, steps) as simulation:
                started = time.perf_counter()
                simulation.run()
                seconds = WORLD.bcast(round(time.perf_counter() - started, 2))
            run = Run(steps, simulation.dofs, float(f"{simulation.error:.5e}"), seconds)
            self._done[experiment, steps] = run
            if WORLD.rank == 0:
                print(*asdict(experiment).values(), run, flush=True)
                rows = [asdict(key) | asdict(done) for (key, _), done in self._done.items()]
                self._table.with_suffix(".draft").write_text(csv_text(rows))
                self._table.with_suffix(".draft").replace(self._table)
        return self._done[experiment, steps]

    def curve(self, experiment: Experiment, steps: list[int]) -> list[Run]:
        return [self.run(experiment, count) for count in steps]

    def stability_limit(self) -> float:
        """Of Runge-Kutta on the coarse mesh."""
        with self._simulation(Experiment("coarse", "-1", "rk4"), None) as simulation:
            return simulation.scheme.stability_limit(END)

    def to_target(self, experiment: Experiment, last: Run) -> Run:
        """A run that reaches the paper's error, with few more steps than that takes."""
        order = 1 if experiment.form == "variant" else 2
        if experiment.scheme == "rk4" and last.error <= TARGET:  # stability sets its step
            return last
        while not 0.85 * TARGET < last.error <= TARGET:
            steps = last.steps * (last.error / (0.95 * TARGET)) ** (1 / order)
            if steps > 1e5:
                raise ArithmeticError(f"{experiment} levels off above {TARGET}: refine the mesh")
            last = self.run(experiment, 10 * math.ceil(steps / 10))
        return last
