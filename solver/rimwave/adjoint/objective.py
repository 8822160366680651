"""The objective: its value along a run, and its derivative with respect to each state."""

import numpy as np

from rimwave.adjoint.measured import measured_traces
from rimwave.adjoint.pullback import Totals
from rimwave.adjoint.system import TapedSystem
from rimwave.adjoint.twin import TapedState
from rimwave.algebra.operator import Multiplied, total_of
from rimwave.case.model import bound
from rimwave.fem.forms import product
from rimwave.formula.calculus import derivative
from rimwave.formula.expression import Expression
from rimwave.formula.parser import GRADIENT, SOLUTION, VELOCITIES
from rimwave.keys.values import Formula, symbolic
from rimwave.output.probes import Probes
from rimwave.physics.terms import U
from rimwave.schemes.state import State
from rimwave.support.arrays import Floats
from rimwave.support.parallel import on_root, together, total
from rimwave.system.gradient_source import GradientSource
from rimwave.system.loads import source_at
from rimwave.system.problem import Problem
from rimwave.system.varying import NodalSource

_SLIVER = 0.3  # of a step; a time that is closer to another would make the weights wild


def time_weights(times: Floats, order: int) -> Floats:
    """Each step integrates the polynomial through `order` times round it."""
    weights, spans = np.zeros(len(times)), np.diff(times)
    stencils: dict[int, list[list[int]]] = {}
    for k, span in enumerate(spans.tolist()):
        found, ahead, behind = [k, k + 1], k + 2, k - 1
        while len(found) < order and (behind >= 0 or ahead < len(times)):
            goes_back = behind >= 0 and (ahead == len(times) or 2 * (len(found) % 2) == 0)
            index, edge = (behind, min(found)) if goes_back else (ahead, max(found))
            behind, ahead = behind - goes_back, ahead + (not goes_back)
            found += [index] * bool(abs(times[index] - times[edge]) > _SLIVER * span)
        stencils.setdefault(len(found), []).append(found)
    for count, rows in stencils.items():
        places, powers = np.array(rows), np.arange(count)
        start, span = times[places[:, :1]], spans[places[:, :1]]
        # A short step between long ones has far points. Scaling by the farthest keeps them apart.
        reach = np.abs(times[places] - start).max(axis=1, keepdims=True)
        matrices = ((times[places] - start) / reach)[:, None, :] ** powers[:, None]
        moments = span * (span / reach) ** powers / (powers + 1)
        np.add.at(weights, places, np.linalg.solve(matrices, moments[..., None])[..., 0])
    return weights


class _Integrand:
    """∫ f over the bulk is what the source f does to the test function 1."""

    def __init__(self, formula: Formula, problem: Problem, totals: Totals) -> None:
        layout, maker, whole = problem.layout, problem.maker, problem.space.whole
        rule, self._layout = maker.rule(whole, product), layout
        mass = maker.block(whole, product, [1.0], layout.u, layout.u)[0]

        def source(f: Expression) -> NodalSource:
            if rule.is_at_nodes or formula.symbolic.variables & set(GRADIENT):
                return source_at(formula.key, f, whole, mass, U.name, layout, maker)
            fields = dict.fromkeys(formula.symbolic.variables & SOLUTION, layout.u.places)
            return GradientSource(formula.key, f, rule, layout, mass, fields, U.name)

        self._source = source(formula.symbolic)
        self._weights = self._source.weights(Multiplied(layout, np.ones(layout.size)))
        points = self._source.source.points
        self._value = self._source.source.part(bound(problem.case, formula.symbolic))
        names = sorted(formula.symbolic.variables & SOLUTION)
        self._slopes = {
            x: self._value.part(derivative(self._value.expression, x, smoothed=False))
            for x in names
        }
        self._pullback = totals.pullback(formula.key, formula.symbolic, points)
        self.holds_v = bool(formula.symbolic.variables & VELOCITIES)

    def share(self, state: State) -> float:
        local = [
            self._layout.with_ghosts(x) for x in ([state.u, state.v] if self.holds_v else [state.u])
        ]
        arguments = self._source.arguments(*local)
        with together(self._layout.comm):
            return float(self._weights @ self._value.checked(t=state.t, **arguments))

    def pull(self, weight: float, state: TapedState) -> None:
        variables = [state.u, state.velocity()] if self.holds_v else [state.u]
        arguments, weights = (
            self._source.arguments(*(x.local for x in variables)),
            weight * self._weights,
        )
        self._pullback.add(weights, state.t, **arguments)
        for name, slope in self._slopes.items():
            slopes = np.nan_to_num(weights * slope(t=state.t, **arguments), posinf=0, neginf=0)
            share = self._source.read_transposed(name, slopes)
            variables[name in VELOCITIES].add_adjoint(1.0, total_of(self._layout, [share]))


class Objective:
    def __init__(self, problem: Problem, probes: Probes, totals: Totals) -> None:
        case, settings = problem.case, problem.case.objective
        assert settings
        self._comm, self._probes, self._totals = problem.layout.comm, probes, totals
        self._energy_weight, name = settings.energy, settings.probes
        self._integrand = settings.integral and _Integrand(settings.integral, problem, totals)
        self._traces = on_root(self._comm, lambda: measured_traces(case, name)) if name else {}
        self.needs_velocity = bool(self._integrand and self._integrand.holds_v)
        self.times: list[float] = []
        self._shares: list[list[float]] = []  # the integrand's, and then the probes'
        self._weights: Floats = np.empty(0)
        self._misfits: Floats = np.empty(0)
        self._energy = 0.0

    def see(self, state: State) -> None:
        """At the start, and after each step."""
        self.times.append(state.t)
        own = self._integrand.share(state) if self._integrand else 0.0
        self._shares.append([own, *(self._probes.share(state.u) if self._traces else [])])

    def parts(self, last: State, order: int) -> dict[str, float]:
        """Its value, by the keys of [objective]."""
        times, values, found = np.array(self.times), total(self._comm, self._shares), {}
        self._weights = time_weights(times, order)
        if self._energy_weight is not None:
            self._energy = last.energy
            found["energy"] = self._energy_weight * self._energy
        if self._integrand:
            found["integral"] = float(self._weights @ values[:, 0])
        if self._traces:
            self._misfits = np.transpose(
                [
                    x - self._traces[name](times) if field == U and name in self._traces else 0 * x
                    for (name, field), x in zip(self._probes.columns, values.T[1:], strict=True)
                ]
            )
            found["probes"] = float(self._weights @ (self._misfits**2).sum(axis=1)) / 2
        return found

    def pull(self, index: int, state: TapedState, system: TapedSystem) -> None:
        """Adds its derivative with respect to the state that it saw as this one in turn."""
        weight = float(self._weights[index])
        if self._integrand:
            self._integrand.pull(weight, state)
        if self._traces:
            misfit = self._probes.transposed(self._misfits[index], system.layout.size)
            state.u.add_adjoint(weight, misfit)
        if index == len(self.times) - 1 and self._energy_weight is not None:
            self._pull_energy(self._energy_weight, state, system)

    def _pull_energy(self, weight: float, state: TapedState, system: TapedSystem) -> None:
        tape, velocity = system.tape, state.velocity()
        v = system.physical(velocity.value)
        for x, value, A in (
            (velocity, v, system.mass),
            (state.u, state.u.value, system.physical_stiffness_at(state.t)),
        ):
            x.add_adjoint(weight, A.plain @ value)
            A.pull_values(tape, weight / 2, value, value)
        share = np.array(self._energy / self._comm.size)
        self._totals.add("objective.energy", symbolic(weight), {}, share)
