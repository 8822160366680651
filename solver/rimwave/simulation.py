"""The one time loop."""

from collections.abc import Callable, Iterable
from types import TracebackType
from typing import Any, Self

from rimwave.case.model import Case
from rimwave.engine import Engine
from rimwave.schemes.scheme import Scheme
from rimwave.schemes.state import State
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError, RimwaveError
from rimwave.support.parallel import (
    WORLD,
    Comm,
    end_all_ranks_on_uncaught_exception,
    refuse_foreign_launcher,
)

type Observer = Callable[[Simulation], object]


class Simulation:
    """A case, assembled and ready to step. It writes no files; `rimwave.run` does.

    Under MPI every rank makes the same calls and reads the same attributes, in the same order.
    Each name without an underscore is a promise to users.
    """

    def __init__(
        self,
        case: Case,
        *,
        scheme: type[Scheme] | None = None,
        comm: Comm = WORLD,
        like: "Simulation | None" = None,
    ) -> None:
        """`scheme` replaces the case's own. `like` lends its mesh, if the two have the same."""
        refuse_foreign_launcher()
        if comm.size == WORLD.size > 1:
            end_all_ranks_on_uncaught_exception()
        self.case = case
        self.comm = comm
        self._engine: Engine = Engine(case, scheme, comm, engine_of(like) if like else None)
        self._problem, self._stepper = self._engine.problem, self._engine.stepper
        self.system, self.scheme = self._problem.system, self._stepper.scheme

    def step(self) -> None:
        """Take one step. After a failure the state is the last good one."""
        if self.finished:
            raise InputError(f"the simulation has reached time.end = {self.t:g}. Set a later end.")
        self._engine.step()

    def run(self, observers: Iterable[Observer] = ()) -> Self:
        """Step to the end, calling each observer with the simulation after every step."""
        observers = list(observers)
        while not self.finished:
            self.step()
            for observer in observers:
                observer(self)
        return self

    @property
    def state(self) -> State:
        return self._stepper.state

    @property
    def t(self) -> float:
        return self.state.t

    @property
    def steps(self) -> int:
        return self._stepper.steps

    @property
    def finished(self) -> bool:
        return self._stepper.finished

    @property
    def step_size(self) -> float:
        """The case's step, or the one that rimwave has chosen."""
        return self._stepper.step_size

    @property
    def dofs(self) -> int:
        return self.system.layout.global_size

    @property
    def energy(self) -> float:
        return self.state.energy

    @property
    def error(self) -> float | None:
        """The paper's E, if the case has an exact solution."""
        return self._problem.error(self.t, self.state.u, self.state.v)

    @property
    def probes(self) -> dict[str, dict[str, float]]:
        return self._engine.probes.values(self.state.u, self.state.v)

    @property
    def points(self) -> Floats:
        """The coordinates of this rank's own nodes, to go with `array`."""
        return self._problem.space.whole.coordinates[: self._problem.space.owned]

    def array(self, name: str = "u") -> Floats:
        """u, v, w or w_t at this rank's own nodes. Off the acoustic walls w and w_t are 0."""
        return self._nodal(name)[: self._problem.space.owned].copy()

    def function(self, name: str = "u") -> Any:
        """The same as a DOLFINx function."""
        return self._problem.function(name, self._nodal(name))

    def _nodal(self, name: str) -> Floats:
        if name not in ("u", "v", "w", "w_t"):
            raise InputError(f"there is no field {name!r}. Choose from: u, v, w, w_t.")
        vector = self.state.u if name in ("u", "w") else self.state.v
        return self._problem.nodal(vector, "w" if name.startswith("w") else "u")

    def close(self) -> None:
        """Free the PETSc solvers, on all ranks together. The results stay readable."""
        self._stepper.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        # Any other exception may be on this rank alone, and closing would wait for the others.
        if error is None or isinstance(error, RimwaveError):
            self.close()


def engine_of(simulation: Simulation) -> Engine:
    """For rimwave's own modules. It is no attribute, as each of those is a promise to users."""
    return simulation._engine  # noqa: SLF001
