"""Each scheme's step against the exponential of the same matrices."""

import numpy as np
import pytest
from scipy.linalg import expm

from rimwave import Simulation
from rimwave.case.tables import SCHEMES
from support import case_of, dense, orders


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_declared_order(scheme):
    case = case_of(
        mesh={"shape": "rectangle", "size": 1, "order": 1, "lumped": True},
        bulk={"damping": "0.3 + x"},
        boundary={"type": "acoustic", "mass": 2, "spring": 1},
        initial={"u": "x*y", "v": "1 - x", "w": "y"},
        time={"end": 1, "step": 0.01, "scheme": scheme},
    )
    errors = []
    with Simulation(case) as simulation:
        system, start = simulation.system, simulation.state
        M, B, K = (dense(x) for x in (system.mass, system.damping(0), system.stiffness))
        rates = np.block([[0 * M, np.eye(len(M))], [-np.linalg.solve(M, np.hstack([K, B]))]])
        exact = expm(0.4 * rates) @ np.r_[start.u, start.v]
        for count in (16, 32):
            state = start
            for _ in range(count):
                state = simulation.scheme.step(state, 0.4 / count)
            errors.append(np.linalg.norm(np.r_[state.u, state.v] - exact))
    assert orders(errors) == pytest.approx([simulation.scheme.order], abs=0.1)


@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_step_depends_on_its_state_alone(scheme, lumped):
    """A trial that is thrown away leaves no trace, not even in the first guesses."""
    source = "-u^3 - v^3"
    case = case_of(
        {"mesh.lumped": lumped, "time.scheme": scheme, "solver.method": "direct"},
        bulk={"damping": 0.3, "source": source},
        boundary={"type": "acoustic"},
        initial={"u": "x*y", "w": "y"},
    )
    with Simulation(case) as simulation:
        step, state = simulation.scheme.step, simulation.run().state
        first = step(state, 0.01)
        step(step(first, 0.01), 0.01)
        again = step(state, 0.01)
        assert np.abs(again.u - first.u).max() < 1e-15
        assert (again.work, again.dissipated) == pytest.approx(
            (first.work, first.dissipated), 1e-12
        )
