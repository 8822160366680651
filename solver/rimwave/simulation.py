"""A case that can be stepped, and its fields."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import dolfinx
import numpy as np

from rimwave.case.model import Case
from rimwave.engine import Engine
from rimwave.fem.sampling import sample
from rimwave.forms.problem import Forms
from rimwave.forms.simulation import FormSimulation
from rimwave.mesh.borrowed import Borrowed
from rimwave.physics.terms import NAMED_FIELDS, Field
from rimwave.planning import with_choices
from rimwave.schemes.scheme import Scheme
from rimwave.stepping.time_loop import TimeLoop
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError
from rimwave.support.parallel import (
    WORLD,
    Comm,
    together,
    total,
)

type Observer = Callable[[Simulation], object]


class Simulation(TimeLoop):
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
        mesh: Any = None,
        cell_tags: Any = None,
        facet_tags: Any = None,
    ) -> None:
        """`scheme` replaces the case's own. `like` lends its mesh, if the two have the same.

        `mesh` is one of DOLFINx, whose tags' numbers are the groups.
        """
        if mesh is None and not (cell_tags is None and facet_tags is None):
            raise InputError("cell_tags and facet_tags go with a mesh. Give that too.")
        if not (mesh is None or isinstance(mesh, dolfinx.mesh.Mesh)):
            raise InputError("mesh must be a DOLFINx Mesh. Name a file in the case's mesh.file.")
        borrowed = None if mesh is None else Borrowed(mesh, cell_tags, facet_tags)
        super().__init__(comm if mesh is None else mesh.comm)
        self.case = case = case if borrowed else with_choices(case, self.comm)
        self._engine: Engine = Engine(
            case, scheme, self.comm, engine_of(like) if like else None, borrowed
        )
        self._problem, self._stepper = self._engine.problem, self._engine.stepper
        self.system, self.scheme = self._problem.system, self._stepper.scheme

    @staticmethod
    def from_forms(
        u: Any,
        v: Any,
        *,
        mass: Any,
        stiffness: Any,
        damping: Any = None,
        load: Any = None,
        t: Any = None,
        bcs: Iterable[Any] = (),
        time: Mapping[str, Any],
        solver: Mapping[str, Any] | None = None,
        scheme: type[Scheme] | None = None,
    ) -> FormSimulation:
        """M u″ + B(t) u′ + K(t) u = F(t, u, v) in UFL. u and v hold the state, now and later."""
        optional = {"damping": damping, "load": load}
        given = {"mass": mass, "stiffness": stiffness}
        given |= {name: form for name, form in optional.items() if form is not None}
        case = Case.from_dict({"time": time, "solver": solver or {}})
        return FormSimulation(Forms(u, v, t, given, list(bcs or ())), case, scheme)

    def _advance(self) -> None:
        self._engine.step()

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
        return self._engine.function(name, self._nodal(name))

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
