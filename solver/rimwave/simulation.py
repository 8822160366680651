"""The one time loop."""

from collections.abc import Callable, Iterable
from types import TracebackType
from typing import Any, Self

import numpy as np

from rimwave.case.model import Case
from rimwave.engine import Engine
from rimwave.fem.sampling import sample
from rimwave.physics.terms import NAMED_FIELDS, Field
from rimwave.schemes.scheme import Scheme
from rimwave.schemes.state import State
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError, RimwaveError
from rimwave.support.network import doubt_about_network
from rimwave.support.parallel import (
    WORLD,
    Comm,
    end_all_ranks_on_uncaught_exception,
    refuse_foreign_launcher,
    together,
    total,
    warn,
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
            if doubt := doubt_about_network():
                warn(comm, doubt)
        self.case = case
        self.comm = comm
        self._engine: Engine = Engine(case, scheme, comm, engine_of(like) if like else None)
        self._problem, self._stepper = self._engine.problem, self._engine.stepper
        self.system, self.scheme = self._problem.system, self._stepper.scheme

    def set_initial(self, **fields: Any) -> None:
        """Replace the first u, v, w or w_t by values at `points`, or by a function of x, y, z."""
        if self.steps:
            raise InputError("set_initial must come before the first step. Make a new Simulation.")
        u, v = vectors = self.state.u.copy(), self.state.v.copy()
        changed: list[Field] = []
        for name, given in fields.items():
            field, order = self._place_of(name)
            with together(self.comm):
                values = _at_nodes(name, given, self.points)
            self._problem.overwrite(vectors[order], field.name, values)
            changed += [field] * (order == 0)
        self._engine.start_again(u, v, changed)
        self._stepper = self._engine.stepper
        self.scheme = self._stepper.scheme

    def at(self, points: Any, name: str = "u") -> Floats:
        """A field at rows of coordinates, alike on all ranks. It is NaN outside the mesh."""
        space, places = self._problem.space, np.atleast_2d(np.asarray(points, float))
        if places.shape[1:] != (space.domain.dimension,):
            raise InputError(f"points: give rows of {space.domain.dimension} coordinates.")
        nodal, values = self._nodal(name), np.full(len(places), np.nan)
        for region in self._problem.regions_of(self._place_of(name)[0]):
            samples = sample(region, places)
            found = total(self.comm, samples.weights @ nodal[region.nodes])
            values = np.where(samples.found, found, values)
        return values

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
    def errors(self) -> dict[str, float] | None:
        """Its parts, as `bulk_l2` and `wall_h1`."""
        return self._problem.errors(self.t, self.state.u, self.state.v)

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
        field, order = self._place_of(name)
        return self._problem.nodal(self.state.v if order else self.state.u, field.name)

    @staticmethod
    def _place_of(name: str) -> tuple[Field, int]:
        """The field, and how often it is differentiated in time."""
        known = {n: (x, k) for x in NAMED_FIELDS for k, n in enumerate((x.name, x.velocity))}
        if name not in known:
            raise InputError(f"there is no field {name!r}. Choose from: {', '.join(known)}.")
        return known[name]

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


def _at_nodes(name: str, given: Any, points: Floats) -> Floats:
    values = np.asarray(given(*points.T) if callable(given) else given)
    is_real = values.dtype.kind in "biuf"
    if not is_real or values.shape not in ((), (len(points),)) or not np.isfinite(values).all():
        raise InputError(
            f"{name}: give one finite real number for each of the {len(points)} points."
        )
    return values + np.zeros(len(points))


def engine_of(simulation: Simulation) -> Engine:
    """For rimwave's own modules. It is no attribute, as each of those is a promise to users."""
    return simulation._engine  # noqa: SLF001
