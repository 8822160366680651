"""The Python interface, bad data, and the linear solvers."""

import dolfinx
import numpy as np
import pytest
import ufl

from meshing import TWO_MATERIALS, write_geo
from rimwave import InputError, Simulation
from rimwave.fem.forms import Assembler
from support import COARSE, case_of, shipped, solved


def test_arrays_and_functions():
    result = solved(case_of(initial={"u": "1 + x", "v": 2}, time={"end": 1e-6, "step": 1}))
    assert result.array("u") == pytest.approx(1 + result.points[:, 0], abs=1e-5)
    integral = dolfinx.fem.assemble_scalar(dolfinx.fem.form(result.function("v") * ufl.dx))
    assert integral == pytest.approx(2 * np.pi, rel=1e-4)
    with pytest.raises(InputError, match="has reached"):
        result.step()


@pytest.mark.parametrize("scheme", ["revised-imex", "crank-nicolson", "gauss"])
def test_a_closed_simulation_can_be_read_but_not_stepped(scheme):
    with Simulation(case_of({"time.scheme": scheme}, initial={"u": "x"})) as simulation:
        simulation.step()
    assert simulation.energy == pytest.approx(np.pi / 2, rel=1e-3)
    with pytest.raises(InputError, match="is closed"):
        simulation.step()


def test_an_earlier_state_cannot_solve_for_v_once_closed():
    states = []
    with Simulation(case_of(initial={"u": "x"})) as simulation:
        simulation.run([lambda s: states.append(s.state)])
    with pytest.raises(InputError, match="is closed"):
        _ = states[0].v


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bulk.mass": 0}, "bulk.mass must be positive"),
        ({"bulk.stiffness": "x"}, "bulk.stiffness must be positive, but is -.* at x = -"),
        ({"boundary.stiffness": -1}, "boundary.stiffness must be zero or positive"),
        ({"boundary.type": "acoustic", "boundary.mass": 0}, "boundary.mass must be positive"),
        ({"initial.u": "log(x)"}, "initial.u is not finite at x = "),
        ({"bulk.source": "1/u"}, "bulk.source is not finite at u = 0"),
        ({"bulk.source": "sqrt(0.5 - t)"}, "bulk.source is not finite at t = 0.55"),
        ({"bulk.damping": "sqrt(x - t)"}, "bulk.damping is not finite"),
        ({"bulk.spring": "sqrt(y)"}, "bulk.spring is not finite"),
        ({"exact.u": "sqrt(x)"}, "exact.u is not finite"),
        ({"bulk.damping": "3/t", "time.scheme": "vanilla-imex"}, "revised-imex and gauss do not"),
        ({"bulk.drift": [1, 2, 3]}, "bulk.drift: give 2 components"),
        ({"probes.far": [1.02, 0]}, r"probes.far: the point \[1.02, 0.0\] is outside"),
        ({"probes.up": [0, 0, 1]}, "probes.up: give 2 coordinates"),
        ({"point_source.at": [3, 0], "point_source.signal": 1}, "point_source.at: .* outside"),
        ({"boundary.1.type": "dirichlet"}, "conflict: neither has 'on'"),
        ({"initial.w": 1}, "initial.w needs an acoustic boundary"),
        ({"mesh.cell": "hexahedron"}, "a disc has no hexahedron"),
        ({"solver.petsc.ksp_rtol": "tight"}, "ksp_rtol must be a number"),
    ],
    ids=str,
)
def test_bad_data_are_refused_before_any_step(settings, message):
    with pytest.raises(InputError, match=message):
        Simulation(shipped("example1", COARSE | settings))


def test_cells_without_a_material_are_refused():
    with pytest.raises(InputError, match="cells have no material"):
        Simulation(case_of(mesh={"file": write_geo(TWO_MATERIALS)}, bulk={"on": "soft"}))


@pytest.mark.parametrize(("damping", "assemblies"), [("t*x + y^2/(1 + t)", 0), ("sin(x*t)", 9)])
def test_separable_damping_is_assembled_once(damping, assemblies, monkeypatch):
    calls = []
    with Simulation(case_of(bulk={"damping": damping}, initial={"u": "x"})) as simulation:
        original = Assembler.matrix
        monkeypatch.setattr(Assembler, "matrix", lambda *a: calls.append(1) or original(*a))
        simulation.run()
    assert len(calls) == assemblies  # in ten steps, the first of which the set-up prepared


def test_revised_imex_needs_no_mass_solve_and_one_set_up():
    case = shipped("example1", COARSE | {"solver.method": "krylov"})
    with Simulation(case) as simulation:
        simulation.run()
        assert simulation._stepper._mass_solver.preconditioner.solves == 1  # for the last audit
        inverse = simulation.scheme.solver.preconditioner
        assert (inverse.solves, inverse.setups) == (80, 1)


@pytest.mark.parametrize("step", [0.1, 0.0005])
def test_solver_tolerances_do_not_show_in_the_error(step):
    case = shipped("example1", {"mesh.size": 0.2, "mesh.order": 4, "time.step": step})
    tight = solved(case.with_settings({"solver.method": "direct", "solver.tolerance": 1e-14})).error
    for method in ("auto", "krylov", "multigrid"):
        assert solved(case.with_settings({"solver.method": method})).error == pytest.approx(
            tight, rel=3e-3
        )


def test_large_steps_get_a_factor_and_small_ones_do_not():
    def method(step):
        time = {"end": 100 * step, "step": step}
        case = case_of(
            mesh={"shape": "disc", "size": 0.05}, initial={"u": "exp(-9*r^2)"}, time=time
        )
        return solved(case).scheme.solver.preconditioner.method

    assert [method(0.002), method(0.5)] == ["krylov", "direct"]


def test_petsc_options_are_passed_on(caplog):
    options = {"ksp_type": "preonly", "pc_type": "lu", "ksp_typo": 1}
    result = solved(case_of(initial={"u": "x^2"}, solver={"petsc": options}))
    assert result.scheme.solver.preconditioner.iterations == result.steps
    assert "did not use ksp_typo." in caplog.text


def test_an_unused_petsc_option_is_named_once_under_step_control(caplog):
    solved(case_of({"time.tolerance": 1e-2, "solver.petsc.ksp_typo": 1}, initial={"u": "x^2"}))
    assert caplog.text.count("ksp_typo") == 1


def test_long_krylov_solves_are_no_reason_to_renew_the_matrix():
    case = case_of(
        mesh={"shape": "ball", "size": 0.2},
        bulk={"damping": "0.1/(1 + t)"},
        boundary={"type": "kinetic"},
        initial={"u": "exp(-10*r^2)"},
        time={"step": 2, "end": 16},
        solver={"method": "krylov"},
    )
    inverse = solved(case).scheme.solver.preconditioner
    assert inverse.iterations > 30 * inverse.solves and inverse.setups <= 3
