"""The runs behind the paper's figures. Each is recorded as it ends, and never done twice."""

import time
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from paper.variants import VARIANTS
from rimwave import Case, Simulation
from rimwave.output.tables import csv_text, read_rows
from rimwave.support.parallel import WORLD
from rimwave.support.shipped_files import shipped_cases

END = 0.8
STEPS = [20, 40, 80, 200, 400, 800]  # τ from 0.04 to 0.001
NAMES = {
    "crank-nicolson": "Crank–Nicolson",
    "rk4": "Runge–Kutta",
    "vanilla-imex": "vanilla IMEX",
    "revised-imex": "revised IMEX",
}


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

    @property
    def label(self) -> str:
        return f"{NAMES[self.scheme]}, {self.form}"


@dataclass(frozen=True)
class Run:
    steps: int
    dofs: int
    error: float
    seconds: float  # assembly and stepping; neither meshing nor E
    ranks: int

    @property
    def step(self) -> float:
        return END / self.steps


type Curves = dict[Experiment, list[Run]]


class Laboratory:
    def __init__(self, size: Size, table: Path) -> None:
        self.size = size
        self._table = table
        self._lenders: dict[str, Simulation] = {}  # of each mesh
        rows = read_rows(table) if WORLD.rank == 0 and table.exists() else []
        self._done: dict[tuple[Experiment, int], Run] = {}
        for row in WORLD.bcast(rows):
            experiment, run = _from_row(Experiment, row), _from_row(Run, row)
            self._done[experiment, run.steps] = run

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
        return Simulation(case, scheme=scheme, like=self._lenders.get(experiment.mesh))

    def run(self, experiment: Experiment, steps: int) -> Run:
        if (experiment, steps) not in self._done:
            self._done[experiment, steps] = run = self._measure(experiment, steps)
            if WORLD.rank == 0:
                print(*asdict(experiment).values(), run, flush=True)
                rows = [asdict(key) | asdict(done) for (key, _), done in self._done.items()]
                self._table.with_suffix(".draft").write_text(csv_text(rows))
                self._table.with_suffix(".draft").replace(self._table)
        return self._done[experiment, steps]

    def _measure(self, experiment: Experiment, steps: int) -> Run:
        if experiment.mesh not in self._lenders:  # so that no run is charged for the meshing
            with self._simulation(Experiment(experiment.mesh, "none", "vanilla-imex"), 1) as lender:
                self._lenders[experiment.mesh] = lender
        started = time.perf_counter()
        with self._simulation(experiment, steps) as simulation:
            simulation.run()
            seconds = WORLD.bcast(round(time.perf_counter() - started, 2))
        return Run(steps, simulation.dofs, float(f"{simulation.error:.5e}"), seconds, WORLD.size)

    def curve(self, experiment: Experiment, steps: list[int] = STEPS) -> list[Run]:
        return [self.run(experiment, count) for count in steps]

    def stability_limit(self) -> float:
        """Of Runge-Kutta on the coarse mesh."""
        with self._simulation(Experiment("coarse", "-1", "rk4"), None) as simulation:
            return simulation.scheme.stability_limit(END)


def _from_row[T](kind: type[T], row: dict[str, str]) -> T:
    return kind(*(field.type(row[field.name]) for field in fields(kind)))
