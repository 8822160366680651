"""What the adjoint needs of a scheme."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from rimwave.adjoint.system import TapedSystem
from rimwave.adjoint.tape import Variable
from rimwave.schemes.state import State, Step
from rimwave.support.arrays import Floats


class Record(NamedTuple):
    """What is kept of a state: enough to step on from it, and to retrace the step to it."""

    state: State
    stages: Floats | None = None


class TapedState(NamedTuple):
    t: float
    u: Variable
    velocity: Callable[[], Variable]
    carried: list[Variable]  # all that the next step reads
    details: Any = None


class Twin(ABC):
    """A scheme's step on the tape."""

    def __init__(self, system: TapedSystem, scheme: Any) -> None:
        self.system, self.tape, self.scheme = system, system.tape, scheme

    @abstractmethod
    def vectors(self, with_velocity: bool) -> int:
        """How many a record has."""

    @abstractmethod
    def record(self, state: State, with_velocity: bool) -> Record: ...

    @abstractmethod
    def first(self, t: float, u: Variable, v: Variable) -> TapedState: ...

    @abstractmethod
    def leaves(self, record: Record) -> TapedState:
        """A later state, with the inputs of a step as `carried`."""

    @abstractmethod
    def step(self, state: TapedState, step: Step, after: Record) -> TapedState: ...

    def finish(self) -> None:  # noqa: B027  (optional)
        """Passes on what it has summed up."""
