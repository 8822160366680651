"""M u″ + B(t) u′ + K(t) u = F(t, u, v) from a user's forms, and the refusal of what cannot work."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from rimwave.case.tables import Time
from rimwave.fem.data import Datum
from rimwave.fem.space import as_variables
from rimwave.forms.assembly import Compiled, FormSource, Workspace
from rimwave.forms.reassembled import Reassembled
from rimwave.forms.separation import Separation
from rimwave.formula.expression import Expression, variable
from rimwave.solvers.matrices import assemble, empty_matrix
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError
from rimwave.support.parallel import together
from rimwave.system.cells import CellTable
from rimwave.system.loads import RightSide
from rimwave.system.operators import Use
from rimwave.system.system import System
from rimwave.system.varying import (
    IntegratedLoad,
    MatrixTerm,
    PrescribedValues,
    ScaledBlock,
    ScaledVector,
)

_ORDERS = {"stiffness": 0, "damping": 1, "mass": 2}
_SKEW_AND_MOVING = "stiffness holds t in a term that is not symmetric. Move it to load."


@dataclass(frozen=True)
class Forms:
    """As the user gave them."""

    u: Any
    v: Any
    t: Any
    by_name: dict[str, Any]  # mass, stiffness, and any damping and load
    bcs: list[Any]

    def check(self) -> None:
        if not all(isinstance(x, dolfinx.fem.Function) for x in (self.u, self.v)):
            raise InputError("u and v must be DOLFINx Functions. Give those of the initial state.")
        if self.u is self.v or self.u.function_space != self.v.function_space:
            raise InputError("u and v must be two Functions of one space. Make them so.")
        if self.u.x.array.dtype != np.float64:
            raise InputError("u must be real, in double precision. Make it with dtype=np.float64.")
        if not (
            self.t is None or (isinstance(self.t, dolfinx.fem.Constant) and not self.t.ufl_shape)
        ):
            raise InputError("t must be a scalar Constant. Give fem.Constant(mesh, 0.0).")
        for name, form in self.by_name.items():
            self._check_form(name, form)
        for index, bc in enumerate(self.bcs):
            space = self.u.function_space._cpp_object
            if not (
                isinstance(bc, dolfinx.fem.DirichletBC)
                and space.contains(_native(bc.function_space))
            ):
                raise InputError(f"bcs[{index}] must be a fem.dirichletbc on the space of u.")

    def _check_form(self, name: str, form: Any) -> None:
        kind, count = ("linear", 1) if name == "load" else ("bilinear", 2)
        spaces = (
            [x.ufl_function_space() for x in form.arguments()] if isinstance(form, ufl.Form) else []
        )
        if spaces != [self.u.function_space] * count:
            raise InputError(
                f"{name} must be a {kind} UFL form on the space of u. Give it before fem.form, "
                f"with {'no trial function' if count == 1 else 'a trial and a test function'}."
            )
        for letter in "uv" if count == 2 else "":
            if getattr(self, letter) in form.coefficients():
                raise InputError(
                    f"{name} holds {letter}, which only load may. Move that term there."
                )
        if name == "mass" and self.t is not None and self.t in form.constants():
            raise InputError(
                "mass holds t, and must be steady. Divide the equation by that factor."
            )

    def inputs(self) -> list[Floats]:
        """The values of all else that the forms hold."""
        forms = self.by_name.values()
        functions = [x for form in forms for x in form.coefficients() if x not in (self.u, self.v)]
        constants = [x for form in forms for x in form.constants() if x is not self.t]
        return [x.x.array for x in functions] + [x.value for x in constants]

    def fixed_values(self) -> Floats:
        """At all of this rank's unknowns, with NaN at the free ones."""
        values = np.full(len(self.u.x.array), np.nan)
        for bc in self.bcs:
            bc.set(values)
        return values


def _native(space: Any) -> Any:
    return getattr(space, "_cpp_object", space)


class FormProblem:
    def __init__(self, forms: Forms, time: Time) -> None:
        self._workspace = workspace = Workspace(forms.u.function_space)
        self._separation = Separation(workspace.t, list(workspace.solution.values()))
        self._some_times = [time.first + time.duration * x for x in (0.13, 0.57, 1)]
        own = {forms.u: workspace.solution["u"], forms.v: workspace.solution["v"]}
        own |= {} if forms.t is None else {forms.t: workspace.t}
        given = {name: ufl.replace(form, own) for name, form in forms.by_name.items()}
        right_side = RightSide()
        if "load" in given:
            self._add_loads(right_side, given.pop("load"))
        self._prescribe(right_side, forms.fixed_values())
        space, layout = workspace.space, workspace.layout
        size = space.dofmap.bs
        cells = space.dofmap.list[:, :, None] * size + np.arange(size)
        self.system = System(
            [x for name, form in given.items() for x in self._matrices(name, form)],
            right_side,
            CellTable(
                layout, cells.reshape(len(cells), cells.shape[1] * size), space.mesh.topology.dim
            ),
            [],
            np.ones(layout.size, dtype=bool),
            lambda **_: False,  # nothing is known of the signs in a form
            time.first,
            time.end,
        )
        _refuse_singular_mass(self.system)

    def _signals(self, name: str, form: Any) -> list[Datum]:
        points = as_variables(self._workspace.space.mesh.geometry.x)
        found = self._separation.signals(form)
        return [_Signal(name, x, points if x.variables - {"t"} else None) for x in found]

    def _matrices(self, name: str, form: Any) -> Iterator[tuple[Use, MatrixTerm]]:
        order, workspace = _ORDERS[name], self._workspace
        use = Use(order, True, "loss" if order == 1 else "energy", False, order > 0)
        for (pace, held), part in self._separation.by_pace(form).items():
            factor = Datum(name, pace)
            if held:
                term = Reassembled(factor, part, workspace, self._signals(name, part))
                if order == 0 and not all(term.at(t)[0].symmetric for t in self._some_times):
                    raise InputError(_SKEW_AND_MOVING)
                yield use, term
                continue
            block = workspace.block(matrix := Compiled(part, workspace).matrix())
            with together(workspace.comm):
                _refuse_infinities(name, matrix.data)
            if block.symmetric or order == 1:
                yield use, ScaledBlock(factor, block)
            elif order == 2:
                raise InputError("mass is not symmetric. Swap its two functions, and compare.")
            elif pace.variables:
                raise InputError(_SKEW_AND_MOVING)
            else:  # the skew part stores no energy
                for sign, own_use in ((1, use), (-1, use._replace(counts_as="loss"))):
                    half = workspace.block((matrix + sign * matrix.T).tocsr() / 2)
                    yield own_use, ScaledBlock(factor, half)

    def _add_loads(self, right_side: RightSide, form: Any) -> None:
        workspace = self._workspace
        for (pace, held), part in self._separation.by_pace(form).items():
            if held - {workspace.t}:
                source = FormSource(pace, part, workspace, self._signals("load", part))
                right_side.add_source(source)
            elif held:
                right_side.terms.append(self._reassembled_load(pace, part))
            else:
                values = Compiled(part, workspace).vector()
                with together(workspace.comm):
                    _refuse_infinities("load", values)
                right_side.terms.append(ScaledVector(Datum("load", pace), workspace.rows, values))

    def _reassembled_load(self, pace: Expression, form: Any) -> IntegratedLoad:
        workspace, compiled = self._workspace, Compiled(form, self._workspace)

        def vector(values: list[Floats]) -> Floats:
            workspace.set(float(values[0]))
            return values[1] * compiled.vector()

        data = [Datum("load", variable("t")), Datum("load", pace), *self._signals("load", form)]
        return IntegratedLoad(data, workspace.rows, vector)

    def _prescribe(self, right_side: RightSide, values: Floats) -> None:
        layout = self._workspace.layout
        is_fixed = ~np.isnan(values)
        # A rank may have been told only of the unknowns on its own facets.
        sums, counts = (layout.summed(x) for x in (np.nan_to_num(values), 1.0 * is_fixed))
        places = np.flatnonzero(counts)
        points: dict[str, Floats] = {"x": sums[places] / counts[places]}
        if layout.comm.allreduce(len(places)):
            right_side.prescribed.append(PrescribedValues("bcs", variable("x"), places, points))


class _Signal(Datum):
    """A part of a form, at the mesh's nodes. It may be singular there, as no rule has them."""

    def checked(self, sign: Any = "any", /, **variables: float | Floats) -> Floats:
        return self(**variables)


def _refuse_infinities(name: str, values: Floats) -> None:
    if not np.isfinite(values).all():
        raise InputError(f"{name} is not finite. Look for a division by zero, or a negative root.")


def _refuse_singular_mass(system: System) -> None:
    """Conjugate gradients reach any right side only if the matrix is positive definite."""
    is_regular = not system.comm.allreduce(int((~(system.lumped_mass > 0)).sum()))
    if is_regular and not system.mass.is_nodal:
        matrix, ksp = empty_matrix(system.layout), PETSc.KSP().create(system.comm)
        assemble(matrix, system.mass, system.fixed)
        x, b = matrix.createVecs()
        noise = np.random.default_rng(system.comm.rank).standard_normal(system.layout.size)
        b.array[:] = noise * system.lumped_mass**0.5
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=1e-7, max_it=2000)
        ksp.solve(b, x)
        growth = system.dot(x.array, system.lumped_mass * x.array) / system.dot(noise, noise)
        is_regular = ksp.getConvergedReason() > 0 and growth < 1e16
        for made in (ksp, matrix, x, b):
            made.destroy()
    if not is_regular:
        raise InputError(
            "mass is singular or not positive. Give every part of the space a positive mass, in "
            "all cells, with enough quadrature points. A constraint cannot be stepped."
        )
