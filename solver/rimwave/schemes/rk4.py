import numpy as np

from rimwave.schemes.scheme import Scheme
from rimwave.schemes.state import State, predictors_of, with_predictors
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError
from rimwave.system.budget import Sample, budget

NODES = (0, 1 / 2, 1 / 2, 1)  # each stage also steps this far along the slope of the one before
WEIGHTS = np.array([1, 2, 2, 1]) / 6


class RungeKutta4(Scheme):
    """The classical explicit method, with damping and source at each stage's own time.

    Order 4. Without damping it is stable while τ ω ≤ 2√2 for the highest frequency ω.
    """

    order = 4
    takes_drag = takes_moving_stiffness = True
    solves_per_step = 4
    needs_damping_at_start = True
    explicit_in_source = True
    phase_error = 1 / 120

    def step(self, state: State, tau: float) -> State:
        system, predictors = self.system, list(predictors_of(state, len(NODES)))
        stages, accelerations = [], np.empty((len(NODES), len(state.u)))
        u, v = state.u, state.v
        for index, node in enumerate(NODES):
            t = state.t + node * tau
            if index:
                u, v = state.u + node * tau * v, state.v + node * tau * accelerations[index - 1]
            load = system.whole_load(t, u, v)
            force = load - system.damping(t) @ v - system.stiffness_at(t) @ u
            # Dirichlet unknowns pass through the stages like the rest; exact values there would
            # cost order (Carpenter, Gottlieb, Abarbanel and Don, SIAM J. Sci. Comput. 16, 1995).
            accelerations[index], predictors[index] = self.solver.solve_next(
                system.mass, force, system.prescribed(t, 2), predictors[index]
            )
            stages.append(self._sample(tau * WEIGHTS[index], t, u, v, accelerations[index], load))
        u = state.u + tau * WEIGHTS @ [stage.v for stage in stages]
        v = state.v + tau * WEIGHTS @ accelerations
        u[system.fixed], v[system.fixed] = (system.prescribed(state.t + tau, k) for k in (0, 1))
        result = state.advanced(tau, u, v=v, budget=budget(system, stages, state.t))
        return with_predictors(result, predictors)

    def _sample(
        self, weight: float, t: float, u: Floats, v: Floats, a: Floats, load: Floats
    ) -> Sample:
        M, K = self.system.mass, self.system.stiffness_at(t)
        return Sample(weight, t, v, [(1, load)], lambda: u, lambda: M @ a + K @ u)

    def stability_limit(self, end: float) -> float:
        if self.system.has_layer:
            raise InputError("pml: rk4 has no stable step for a layer. Use leapfrog4 or gauss.")
        frequency, decay = self.solver.spectrum.fastest_rates(end)
        # The eigenvalues that could be the first to leave the region of stability.
        dampings = np.linspace(0, decay, 50)
        rates = np.r_[-decay, [np.roots([1, b, frequency**2])[0] for b in dampings]]
        steps = np.linspace(2, 3, 1001) / max(np.abs(rates).max(), 1e-300)
        growth = np.abs(np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], np.outer(steps, rates)))
        return float(steps[(growth <= 1 + 1e-12).all(axis=1)].max())
