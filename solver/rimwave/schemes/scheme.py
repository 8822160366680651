"""What a method of time stepping must provide."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Self

from rimwave.case.tables import Time
from rimwave.schemes.state import State
from rimwave.solvers.linear import LinearSolver
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError
from rimwave.system.system import System


class Memory(NamedTuple):
    """What a scheme carries from step to step beside u and v."""

    vectors: list[Floats]
    numbers: list[float]


class Scheme(ABC):
    """A one-step method for M u'' + B(t) u' + K u = F(t, u). Give it an `order` and a `step`."""

    order: ClassVar[int]
    solves_per_step: ClassVar[int] = 1  # roughly; it guides the choice of linear solver
    needs_damping_at_start: ClassVar[bool] = False
    explicit_in_source: ClassVar[bool] = False  # if so, a step too long for ∂f/∂u is warned of
    takes_drag: ClassVar[bool] = False  # whether it adds system.drag, the terms of F that hold v
    takes_moving_stiffness: ClassVar[bool] = False  # whether it asks for system.stiffness_at(t)
    has_numerical_loss: ClassVar[bool] = False  # whether it adds to state.numerical_loss
    phase_error: ClassVar[float | None] = None  # a frequency is too low by this times (ωτ)^order

    def __init__(self, system: System, solver: LinearSolver) -> None:
        if self.needs_damping_at_start:
            system.check_damping_at_start()
        if system.nonlinear_dampings and not self.takes_drag:
            key, name = system.nonlinear_dampings[0].source.key, type(self).__name__
            raise InputError(
                f"{key} holds a velocity, and {name} cannot take that. Use a built-in scheme, or "
                "add system.drag to its forces and set takes_drag."
            )
        if system.moving_stiffness_keys and not self.takes_moving_stiffness:
            raise InputError(
                f"{system.moving_stiffness_keys[0]} holds t, and {type(self).__name__} does not "
                "say that it can take that. Use a built-in scheme, or take K from "
                "system.stiffness_at(t) and set takes_moving_stiffness."
            )
        self.system = system
        self.solver = solver

    @classmethod
    def configured(cls, time: Time) -> type[Self]:
        """With any keys of its own from the case's [time]."""
        return cls

    @abstractmethod
    def step(self, state: State, tau: float) -> State:
        """The state at state.t + tau, made by `state.advanced`."""

    def prepare(self, tau: float) -> None:  # noqa: B027  (optional)
        """Do once what the first step of this length would otherwise begin with."""

    def stability_limit(self, end: float) -> float:
        """The largest step that is stable up to `end`."""
        return math.inf

    def order_at(self, tau: float) -> int:
        """The order that steps of about this length show in this problem."""
        return self.order

    def memory(self, state: State) -> Memory | None:
        """What a checkpoint must hold of a state, beside u and v, for an exact restart."""
        return None

    def recall(self, state: State, memory: Memory) -> State:
        """The state with its memory back."""
        return state


def is_built_in(kind: type[Scheme]) -> bool:
    return kind.__module__.startswith(Scheme.__module__.rpartition(".")[0])


class ExplicitScheme(Scheme):
    """One whose step the fastest waves limit."""

    stable_angle: ClassVar[float]  # τ ω, at most

    @property
    def limit_by_stiffness(self) -> float:
        """The step that K allows. A case may ask for it, even if other terms need a shorter one."""
        return self.stable_angle / max(self.solver.spectrum.frequency_beside_small_cells, 1e-300)

    def stability_limit(self, end: float) -> float:
        return self.limit_by_stiffness
