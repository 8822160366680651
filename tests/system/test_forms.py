"""A user's own forms and meshes."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from scipy.integrate import solve_ivp
from ufl import ds, dx, grad, inner

from rimwave import InputError, Simulation
from rimwave.case.tables import SCHEMES
from rimwave.forms.assembly import Compiled
from support import case_of, on_ranks


def problem(comm):
    """A vector and a scalar, with every way in which a form can hold t, u and v."""
    mesh = meshes.create_unit_square(comm, 3, 2)
    parts = [basix.ufl.element("P", "triangle", 1, shape=shape) for shape in ((2,), ())]
    V = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    u, v, t = fem.Function(V), fem.Function(V), fem.Constant(mesh, 0.0)
    a, w, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    u.sub(0).interpolate(lambda p: [p[0] * p[1], p[0] ** 2])
    v.sub(1).interpolate(lambda p: p[0] + p[1])
    forms = {
        "mass": inner(a, w) * dx + inner(a, w) * ds,
        "stiffness": (2 + ufl.sin(x[0] + 3 * t)) * inner(grad(a), grad(w)) * dx
        + (a[2] * w[0] + t * inner(a, w)) * dx,
        "damping": (1 + x[1] * t) / (1 + t) * inner(a, w) * ds + a[0].dx(0) * w[2] * dx,
        "load": -(inner(u, u) * inner(u, w) * (1 + t) + v[2] ** 3 * w[2]) * dx
        + (ufl.cos(4 * t) * w[1] + ufl.exp(-((x[0] - t) ** 2)) * w[0]) * dx,
    }
    inner_space = V.sub(0).collapse()[0]
    left = fem.locate_dofs_geometrical((V.sub(0), inner_space), lambda p: np.isclose(p[0], 0))
    return u, v, t, forms, fem.dirichletbc(fem.Function(inner_space), left, V.sub(0))


def moments(u):
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    form = fem.form((u[0] * x[1] + u[1] + u[2] * x[0]) * dx)
    return u.function_space.mesh.comm.allreduce(fem.assemble_scalar(form))


@pytest.fixture(scope="module")
def truth():
    u, v, t, forms, bc = problem(MPI.COMM_SELF)
    free = np.setdiff1d(np.arange(len(u.x.array)), bc.dof_indices()[0])
    compiled = {name: fem.form(form) for name, form in forms.items()}

    def dense(name):
        return fem.assemble_matrix(compiled[name]).to_dense()[np.ix_(free, free)]

    def rate(time, y):
        t.value, (u.x.array[free], v.x.array[free]) = time, y.reshape(2, -1)
        force = fem.assemble_vector(compiled["load"]).array[free]
        force -= dense("damping") @ v.x.array[free] + dense("stiffness") @ u.x.array[free]
        return np.r_[v.x.array[free], np.linalg.solve(dense("mass"), force)]

    start = np.r_[u.x.array[free], v.x.array[free]]
    rate(0.5, solve_ivp(rate, (0, 0.5), start, "DOP853", rtol=1e-9, atol=1e-10).y[:, -1])
    return moments(u), moments(v)


def stepped(times):
    found = []
    for time in times:
        u, v, t, forms, bc = problem(MPI.COMM_WORLD)
        with Simulation.from_forms(u, v, **forms, t=t, bcs=[bc], time={"end": 0.5} | time) as run:
            first = run.energy
            end = run.run().state
        imbalance = end.energy + end.dissipated + end.numerical_loss - end.work - first
        found.append((moments(u), moments(v), float(t.value), imbalance / first))
    return found


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_every_scheme_follows_a_dense_integration(ranks, truth):
    names = SCHEMES if ranks == 1 else ["revised-imex", "gauss"]
    times = [{"scheme": name, "step": 0.0125} for name in names]
    times += [{"scheme": "gauss", "tolerance": 1e-4}] * (ranks == 1)
    for time, found in zip(times, on_ranks(ranks, stepped, times), strict=True):
        assert found == pytest.approx((*truth, 0.5, 0), abs=2e-3), time


def string():
    mesh = meshes.create_unit_interval(MPI.COMM_WORLD, 8)
    V = fem.functionspace(mesh, ("P", 2))
    a, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    return fem.Function(V), fem.Function(V), fem.Constant(mesh, 0.0), a, w


def test_what_is_steady_is_assembled_once_and_a_change_is_followed(monkeypatch):
    u, v, t, a, w = string()
    push, calls = fem.Constant(u.function_space.mesh, 1.0), []
    for name in ("matrix", "vector"):
        plain = getattr(Compiled, name)
        monkeypatch.setattr(Compiled, name, lambda x, plain=plain: calls.append(x) or plain(x))
    forms = {"mass": a * w * dx, "stiffness": (1 + t) * a.dx(0) * w.dx(0) * dx}
    time = {"end": 2, "step": 0.1, "scheme": "gauss"}
    with Simulation.from_forms(u, v, **forms, load=push * t * w * dx, t=t, time=time) as run:
        count = len(calls)
        while run.t < 0.99:
            run.step()
        assert len(calls) == count
        push.value = 0
        run.run()
    assert u.x.array == pytest.approx(1 / 6 + 1 / 2)


def test_error_control_finds_a_late_pulse():
    u, v, t, a, w = string()
    pulse = ufl.exp(-(((t - 7) / 0.001) ** 2)) / (0.001 * np.pi**0.5)
    forms = {"mass": a * w * dx, "stiffness": a.dx(0) * w.dx(0) * dx, "load": pulse * w * dx}
    time = {"end": 10, "tolerance": 1e-4, "scheme": "gauss"}
    with Simulation.from_forms(u, v, **forms, t=t, time=time) as run:
        run.run()
    assert u.x.array == pytest.approx(3, rel=1e-3)


def test_a_lumped_mass_makes_leapfrog4_explicit(caplog):
    u, v, _, a, w = string()
    u.interpolate(lambda p: np.cos(np.pi * p[0]))
    lumped = dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 3})
    forms = {"mass": a * w * lumped, "stiffness": a.dx(0) * w.dx(0) * dx}
    with Simulation.from_forms(u, v, **forms, time={"end": 1, "scheme": "leapfrog4"}) as run:
        assert run.run().system.is_local and not caplog.text
    assert u.x.array.max() == pytest.approx(1, abs=1e-3) == -u.x.array.min()


def test_forms_that_cannot_work_are_refused_by_name():
    u, v, t, a, w = string()
    x = ufl.SpatialCoordinate(u.function_space.mesh)[0]
    good = {"mass": a * w * dx, "stiffness": a.dx(0) * w.dx(0) * dx}
    for change, words in [
        ({"mass": a * w * ds}, "mass is singular"),
        ({"mass": a * w * dx(degree=3)}, "mass is singular"),
        ({"mass": (x - 0.3) * a * w * dx}, "mass is singular"),
        ({"mass": (1 + u**2) * a * w * dx}, "mass holds u"),
        ({"mass": (1 + t) * a * w * dx}, "mass holds t"),
        ({"damping": v * a * w * dx}, "damping holds v"),
        ({"stiffness": u * w * dx}, "stiffness must be a bilinear"),
        ({"load": a * w * dx}, "load must be a linear"),
        ({"stiffness": ufl.sin(x + t) * a.dx(0) * w * dx}, "not symmetric"),
        ({"bcs": [0]}, r"bcs\[0\]"),
        ({"time": {"end": 1, "stp": 1}}, "time.stp"),
    ]:
        with pytest.raises(InputError, match=words):
            Simulation.from_forms(u, v, t=t, **good | {"time": {"end": 1, "step": 0.1}} | change)


def on_own_mesh(kind, lumped):
    """A standing wave in the left half; a screen keeps the right half at rest."""
    mesh = meshes.create_unit_square(MPI.COMM_WORLD, 8, 3, meshes.CellType[kind])
    middle = meshes.locate_entities(mesh, 1, lambda p: np.isclose(p[0], 0.5))
    half = meshes.locate_entities(mesh, 2, lambda p: p[0] < 0.501)
    case = case_of(
        mesh={"order": 4, "lumped": lumped},
        bulk=[{"on": 1, "stiffness": 4}, {}],
        boundary={"on": 5, "type": "neumann"},
        initial={"u": "where(x < 0.5, cos(2*pi*x), 0.3)"},
        time={"end": 0.25, "step": 0.01, "scheme": "gauss"},
    )
    tags = {"facet_tags": meshes.meshtags(mesh, 1, middle, 5)}
    with Simulation(case, mesh=mesh, cell_tags=meshes.meshtags(mesh, 2, half, 1), **tags) as run:
        u, x = run.run().function(), ufl.SpatialCoordinate(mesh)[0]
    gap = u - ufl.conditional(x < 0.5, -ufl.cos(2 * np.pi * x), 0.3)
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(gap**2 * dx(degree=8)))) ** 0.5


@pytest.mark.parametrize(
    ("ranks", "kind", "lumped"),
    [(1, "triangle", True), (2, "quadrilateral", True), (3, "triangle", False)],
)
def test_a_case_on_a_users_mesh_with_a_screen(ranks, kind, lumped):
    assert on_ranks(ranks, on_own_mesh, kind, lumped) < 1e-4


def test_a_case_needs_a_mesh_and_only_one():
    with pytest.raises(InputError, match="either 'shape' or 'file'"):
        Simulation(case_of(mesh={}))
    with pytest.raises(InputError, match=r"mesh\.shape cannot"):
        Simulation(case_of(), mesh=meshes.create_unit_square(MPI.COMM_WORLD, 2, 2))
