"""The one time loop, with the names that every simulation offers its user."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from types import TracebackType
from typing import Any, Self

from rimwave.schemes.scheme import Scheme
from rimwave.schemes.state import State
from rimwave.stepping.stepper import Stepper
from rimwave.support.errors import InputError, RimwaveError
from rimwave.support.network import doubt_about_network
from rimwave.support.parallel import (
    WORLD,
    Comm,
    end_all_ranks_on_uncaught_exception,
    refuse_foreign_launcher,
    warn,
)
from rimwave.system.system import System


class TimeLoop(ABC):
    system: System
    scheme: Scheme
    _stepper: Stepper

    def __init__(self, comm: Comm) -> None:
        refuse_foreign_launcher()
        if comm.size == WORLD.size > 1:
            end_all_ranks_on_uncaught_exception()
            if doubt := doubt_about_network():
                warn(comm, doubt)
        self.comm = comm

    @abstractmethod
    def _advance(self) -> None: ...

    def step(self) -> None:
        """Take one step. After a failure the state is the last good one."""
        if self.finished:
            raise InputError(
                f"the simulation has reached its end, t = {self.t:g}. Set a later time.end."
            )
        self._advance()

    def run(self, observers: Iterable[Callable[[Any], object]] = ()) -> Self:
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
