"""The system of ordinary differential equations: all that a time scheme may know."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from rimwave.algebra.blocks import Block
from rimwave.algebra.complex_operator import ComplexOperator
from rimwave.algebra.layout import Selection
from rimwave.algebra.operator import Operator, total_of
from rimwave.algebra.vectors import add_multiple
from rimwave.fem.data import Datum
from rimwave.formula.parser import VELOCITIES
from rimwave.support.arrays import Floats, Indices, Mask
from rimwave.support.errors import InputError
from rimwave.support.parallel import together, total
from rimwave.system.cells import CellTable
from rimwave.system.loads import RightSide
from rimwave.system.operators import Use
from rimwave.system.split import PARTS, Split, is_local
from rimwave.system.varying import MatrixTerm, ScaledBlock


class System:
    """M u'' + B(t) u' + K(t) u = F(t, u), with u prescribed at the unknowns `fixed`.

    `stiffness`, `physical_stiffness` and `split` are those of the time at which K is stiffest.

    Its energy is ½ vᵀM v over the physical fields, plus ½ uᵀ physical_stiffness u. It loses the
    power vᵀ(loss_damping(t) v + loss_stiffness u).

    Vectors are NumPy arrays of this rank's own unknowns. Every method is collective.
    """

    def __init__(
        self,
        matrices: list[tuple[Use, MatrixTerm]],
        loads: RightSide,
        cells: CellTable,
        auxiliary: list[str],
        holds_waves: Mask,
        is_passive: Callable[..., bool],
        start: float,
        end: float,
    ) -> None:
        """The `auxiliary` fields have no kinetic energy. The waves are in the named fields, outside
        of any layer."""
        self.holds_waves = holds_waves
        self.layout, self.comm = cells.layout, cells.layout.comm
        self.start, self.middle, self.end = start, (start + end) / 2, end
        self.cells, self.is_passive = cells, is_passive
        self._is_physical = 1.0 - self.layout.belonging_to(auxiliary) if auxiliary else None

        def terms(order: int, **wanted: object) -> list[MatrixTerm]:
            return [x for use, x in matrices if use.has(order=order, **wanted)]

        self.mass = self._sum(terms(2), end)
        self._stiffness, self._elastic = terms(0, in_equation=True), terms(0, counts_as="energy")
        timed = [x for term in terms(0) for x in term.data if "t" in x.variables]
        self.moving_stiffness_keys = list(dict.fromkeys(x.key for x in timed))
        self.stiffest_time = self._stiffest_time() if timed else end

        def steady(order: int, **wanted: object) -> Operator:
            return self._sum(terms(order, **wanted), self.stiffest_time)

        self.stiffness = steady(0, in_equation=True)
        self.physical_stiffness = steady(0, counts_as="energy")
        self.loss_stiffness = steady(0, counts_as="loss")
        self._damping, self._loss = terms(1, in_equation=True), terms(1, counts_as="loss")
        self.split = Split(**{name: steady(**wanted) for name, wanted in PARTS.items()})

        self._loads = loads.terms
        self.nonlinear_dampings = loads.nonlinear_dampings
        self.sources, self.dirichlet_values = loads.sources, loads.prescribed
        self.has_load = bool(loads.terms or loads.nonlinear_dampings)
        self.fixed: Indices = np.concatenate(
            [np.empty(0, int), *(x.places for x in loads.prescribed)]
        )
        self.fixed_values_move = any("t" in x.data[0].variables for x in loads.prescribed)

    def _stiffest_time(self) -> float:
        is_cheap = all(isinstance(term, ScaledBlock) for term in self._stiffness)
        times = np.linspace(self.start, self.end, 513 if is_cheap else 33).tolist()
        peaks = [
            (self._sum(self._stiffness, t).diagonal() / self.lumped_mass).max(initial=0)
            for t in times
        ]
        return times[np.nan_to_num(np.max(self.comm.allgather(peaks), axis=0), posinf=0).argmax()]

    @property
    def keeps_its_energy(self) -> bool:
        """Whether nothing does work or takes any."""
        is_driven = self.has_load or self.fixed_values_move or self.moving_stiffness_keys
        return not (is_driven or self.damping_blocks)

    @property
    def has_layer(self) -> bool:
        return bool(self.split.layer_damping.terms)

    @property
    def load_depends_on_solution(self) -> bool:
        return bool(self.sources or self.nonlinear_dampings)

    @property
    def is_linear(self) -> bool:
        return all(source.is_linear for source in self.sources + self.nonlinear_dampings)

    @property
    def data(self) -> list[Datum]:
        """Every formula that is evaluated as the run goes on."""
        data = [datum for term in self._damping + self._stiffness for datum in term.data]
        data += [datum for term in self._loads for datum in term.data]
        data += [datum for values in self.dirichlet_values for datum in values.data[:2]]
        data += [datum for source in self.nonlinear_dampings for datum in source.data]
        return data + [x.source for x in self.sources + self.nonlinear_dampings]

    def damping(self, t: float) -> Operator:
        """B(t)."""
        return self._steady[0] if self.has_steady_damping else self._sum(self._damping, t)

    def stiffness_at(self, t: float) -> Operator:
        """K(t)."""
        return self._sum(self._stiffness, t) if self.moving_stiffness_keys else self.stiffness

    def physical_stiffness_at(self, t: float) -> Operator:
        return (
            self._sum(self._elastic, t) if self.moving_stiffness_keys else self.physical_stiffness
        )

    def stiffness_rate(self, t: float) -> Operator:
        """K′(t)."""
        return self._sum([term.rate for term in self._stiffness], t)

    def physical_stiffness_rate(self, t: float) -> Operator:
        return self._sum([term.rate for term in self._elastic], t)

    def check_finite_at(self, t: float) -> None:
        for name, operator in (("damping", self.damping(t)), ("stiffness", self.stiffness_at(t))):
            if not np.isfinite(list(operator.terms.values())).all():
                raise InputError(f"the {name} is not finite at t = {t:g}. Give a later --time.")

    def loss_damping(self, t: float) -> Operator:
        """B(t) without the couplings that only pass energy on, and with any loss that is stated."""
        return self._steady[1] if self.has_steady_damping else self._sum(self._loss, t)

    def pencil(self, m: complex, b: complex, k: complex, t: float) -> ComplexOperator:
        """m M + b B(t) + k K."""
        return ComplexOperator.of((m, self.mass), (b, self.damping(t)), (k, self.stiffness_at(t)))

    @cached_property
    def has_steady_damping(self) -> bool:
        return not any("t" in datum.variables for term in self._damping for datum in term.data)

    @cached_property
    def _steady(self) -> list[Operator]:
        return [self._sum(terms, self.end) for terms in (self._damping, self._loss)]

    def _sum(self, terms: list[MatrixTerm], t: float) -> Operator:
        factors: dict[Block, float] = {}
        for term in terms:
            block, factor = term.at(t)
            factors[block] = factors.get(block, 0.0) + factor
        return Operator(self.layout, factors)

    @cached_property
    def damping_blocks(self) -> list[Block]:
        """Also those whose factor is 0 at times."""
        return [term.at(self.middle)[0] for term in self._damping]

    @cached_property
    def is_local(self) -> bool:
        """Whether an explicit scheme can solve for its implicit part node by node."""
        springs = self.split.implicit + self.split.layer_implicit
        blocks = [*self.mass.terms, *self.damping_blocks, *springs.terms]
        return is_local(Operator(self.layout, dict.fromkeys(blocks, 1.0)))

    @cached_property
    def budget_places(self) -> list[Selection]:
        """The unknowns whose velocity a power is taken with, and those on which a loss acts."""
        blocks = [term.at(self.middle)[0] for term in self._loss]
        blocks += self.damping_blocks * self.fixed_values_move
        rows = [x.rows for x in (*blocks, *self.loss_stiffness.terms)]
        rows += [x.rows for x in (*self._loads, *self.nonlinear_dampings)]
        return [self.layout.covering(x) for x in (rows, [x.columns for x in blocks])]

    @cached_property
    def lumped_mass(self) -> Floats:
        return self.mass.diagonal()

    def load(self, t: float, u: Floats) -> Floats:
        """F(t, u)."""
        if not self._loads:
            return np.zeros(len(u))
        local = self.layout.with_ghosts(u) if self.sources else u
        wide = next((x for x in self.sources if isinstance(x.rows, slice)), None)
        shares = [term.at(t, local) for term in self._loads if term is not wide]
        if wide is None or sum(isinstance(share[0], slice) for share in shares) > 1:
            return total_of(self.layout, shares + ([wide.at(t, local)] if wide else []))
        result = self.layout.new_local()
        result[: self.layout.u_start] = 0
        wide.write(result[wide.rows], t, local)
        for share in shares:
            add_multiple(result, *share)
        return self.layout.summed(result)

    @cached_property
    def has_source_potential(self) -> bool:
        return bool(self.sources) and all(source.is_conservative for source in self.sources)

    def source_potential(self, u: Floats) -> float:
        """The integral of −∫₀ᵘ f, which is the work that the sources in u alone would give back."""
        local = self.layout.with_ghosts(u)
        return float(total(self.comm, [sum(x.share_of_potential(local) for x in self.sources)])[0])

    def load_jacobian(self, t: float, u: Floats) -> Operator:
        """The derivative of F with respect to u."""
        local = self.layout.with_ghosts(u)
        blocks = [block for source in self.sources for block in source.jacobians(t, local).values()]
        return Operator(self.layout, dict.fromkeys(blocks, 1.0))

    def drag(self, t: float, u: Floats, v: Floats) -> Floats:
        """The terms of F that hold a velocity. `load` leaves them out."""
        local = self.layout.with_ghosts(u), self.layout.with_ghosts(v)
        return total_of(self.layout, [term.at(t, *local) for term in self.nonlinear_dampings])

    def nonlinear_damping_jacobian(
        self, t: float, u: Floats, v: Floats, by_u: float, by_v: float
    ) -> Operator:
        """Its derivatives with respect to u and to v, added with these factors."""
        local = self.layout.with_ghosts(u), self.layout.with_ghosts(v)
        found = [
            pair for term in self.nonlinear_dampings for pair in term.jacobians(t, *local).items()
        ]
        return Operator(self.layout, {x: by_v if name in VELOCITIES else by_u for name, x in found})

    def whole_load(self, t: float, u: Floats, v: Floats) -> Floats:
        """F(t, u) with the terms that hold a velocity."""
        if not self.nonlinear_dampings:
            return self.load(t, u)
        return self.load(t, u) + self.drag(t, u, v) if self._loads else self.drag(t, u, v)

    def frequency_of(self, t: float, v: Floats, momentum: Floats) -> float:
        """The root mean square of the angular frequencies in a velocity: Rayleigh's quotient."""
        v = self.physical(v)
        shares = [self.physical_stiffness_at(t).share_of_square(v), float(v @ momentum)]
        stiffness, mass = total(self.comm, shares).tolist()
        return max(stiffness / mass, 0) ** 0.5 if mass > 0 else 0.0

    def physical(self, vector: Floats) -> Floats:
        """Without the auxiliary fields."""
        return vector if self._is_physical is None else vector * self._is_physical

    def prescribed(self, t: float, derivative: int = 0) -> Floats:
        """u at the unknowns `fixed`, or its first or second derivative in time."""
        if not self.dirichlet_values:
            return np.empty(0)
        return np.concatenate([[], *(x.data[derivative](t=t) for x in self.dirichlet_values)])

    def dot(self, left: Floats, right: Floats) -> float:
        return float(total(self.comm, [float(np.vdot(left, right))])[0])

    def check_data(
        self, u: Floats, t: float, later: Iterable[float], v: Floats | None = None
    ) -> None:
        """Name the formula, if any, that is not finite for u at t, or for any u at later times."""
        local = self.layout.with_ghosts(u)
        local_v = None if v is None else self.layout.with_ghosts(v)
        data = [datum for load in self._loads for datum in load.data]
        data += [datum for term in self._stiffness for datum in term.data]
        data += [datum for values in self.dirichlet_values for datum in values.data[:2]]
        damping = [datum for term in self._damping for datum in term.data]
        with together(self.comm):
            for source in self.sources + self.nonlinear_dampings * (v is not None):
                source.source.checked(t=t, **source.arguments(local, local_v))
            for datum in data:
                datum.checked(t=t)
            for time in later:
                for datum in data + damping:
                    datum.checked(t=time)

    def check_damping_at_start(self) -> None:
        try:
            with together(self.comm):
                for datum in (datum for term in self._damping for datum in term.data):
                    datum.checked(t=self.start)
        except InputError as error:
            raise InputError(
                f"{error} This scheme needs the damping at the start; revised-imex and gauss do "
                "not. Use one of those, or a later time.start."
            ) from None
