"""Modes, decay rates, responses, export, and data of one's own."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import mmread, wavfile
from scipy.special import jnp_zeros

import rimwave as api
from rimwave.output.tables import read_columns, read_rows
from support import case_of, on_ranks, rimwave, solved

DISC = {"shape": "disc", "size": 0.3, "order": 4}


def roots(case, count, **options):
    rows = api.modes(case, count, **options).rows
    assert max(row["residual"] for row in rows) < 1e-6
    return np.array([complex(-row["decay"], row["omega"]) for row in rows])


def roots_of_a_symmetric_disc(damping, near):
    mesh = {"shape": "disc", "cell": "quadrilateral", "divisions": 3, "order": 4}
    return roots(case_of(mesh=mesh, bulk={"damping": damping}), 6, near=near)


@pytest.mark.parametrize(
    ("ranks", "damping", "near"), [(1, 0, 0), (2, 0.2, 0), (3, 0.2, 2.0), (1, 0, 2.0)]
)
def test_modes_of_a_free_disc_with_their_multiplicities(ranks, damping, near):
    k = np.array([jnp_zeros(m, 1)[0] for m in (1, 1, 2, 2, 0, 3, 3)])
    exact = [0, *[-damping] * bool(damping), *(-damping / 2 + 1j * np.sqrt(k**2 - damping**2 / 4))]
    exact = sorted(exact, key=lambda x: abs(x - 1j * near))[:6]
    exact.sort(key=lambda x: (x.imag, -x.real))
    assert on_ranks(ranks, roots_of_a_symmetric_disc, damping, near) == pytest.approx(
        exact, abs=1e-4
    )


@pytest.mark.parametrize(
    "wall",
    [
        {"type": "kinetic", "damping": 0.3},
        {"type": "acoustic", "spring": 2, "damping": 0.5},
        {
            "type": "impedance",
            "branches": [{"mass": 1, "damping": 9}, {"damping": 20, "spring": 900}],
        },
    ],
    ids=lambda wall: wall["type"],
)
def test_a_run_from_a_mode_decays_at_its_rate(wall):
    time = {"end": 30, "step": 0.1, "scheme": "gauss"}
    case = case_of(mesh=DISC | {"order": 2}, boundary=wall, time=time, initial={"mode_near": 2.3})
    root = min(roots(case, 6, near=2.3), key=lambda x: abs(x.imag - 2.3))
    decay = api.run(case, "out").summary["decay"]
    assert decay["law"] == "exponential"
    assert decay["exponential_rate"] == pytest.approx(-2 * root.real, rel=0.01)


@pytest.mark.parametrize(
    ("damping", "end", "law", "rate"), [(1, 80, "exponential", 1), ("3/(1 + t)", 100, "power", 3)]
)
def test_rates_that_are_known(damping, end, law, rate):
    case = case_of(
        {"time.end": end, "time.step": 0.05, "time.scheme": "gauss"},
        bulk={"damping": damping},
        boundary={"type": "dirichlet"},
        initial={"u": "1 - r^2"},
    )
    decay = api.run(case, "out").summary["decay"]
    assert (decay["law"], decay[f"{law}_rate"]) == (law, pytest.approx(rate, rel=0.01))


def test_sine_gordon_keeps_its_energy_with_the_potential():
    settings = {"time.end": 3, "output.probe_velocities": True, "probes.a": [0, 0]}
    result = api.run(
        case_of(settings, mesh=DISC, bulk={"source": "-9*sin(u)"}, initial={"u": "2 + x"})
    )
    history, traces = result.history, read_columns(result.folder / "probes.csv")
    whole = history["energy"] + history["potential"]
    assert np.ptp(whole) < 1e-3 * np.ptp(history["energy"]) and result.summary["decay"] is None
    assert np.gradient(traces["a.u"], 0.01)[1:-1] == pytest.approx(traces["a.v"][1:-1], abs=0.04)


def test_the_response_of_a_duct():
    phase = "(pi*150*(t - 0.01))"
    case = case_of(
        {"mesh.lumped": True, "mesh.cell": "quadrilateral"},
        mesh={"shape": "rectangle", "lengths": [9, 0.3], "size": 0.3, "order": 5},
        bulk={"stiffness": "343^2", "damping": "12*log(10)"},  # 60 dB in 0.5 s
        point_source={"at": [0, 0.15], "signal": f"(1 - 2*{phase}^2)*exp(-{phase}^2)"},
        probes={"end": [9, 0.15]},
        time={"end": 0.6, "scheme": "leapfrog4"},
    )
    api.run(case, "out")
    found = api.response("out")
    s = 2j * np.pi * found.frequencies
    kappa = np.sqrt(s**2 + 12 * np.log(10) * s) / 343
    exact = 1 / (0.3 * 343**2 * kappa * np.sinh(9 * kappa))
    low = found.frequencies < 300
    assert found.transfer["end"][low] == pytest.approx(exact[low], rel=0.02)
    assert {row["band"]: row["T30"] for row in found.bands}[125] == pytest.approx(0.5, rel=0.05)
    rimwave("response", "out", "--pressure", 1.2, "-n", 2)
    pressure = read_columns(Path("out/response.csv"))["end.real"]
    assert pressure == pytest.approx((-1.2 * s * found.transfer["end"]).real)
    assert wavfile.read("out/end.wav")[1].shape == (28_800,)


def own_data(folder):
    case = case_of(mesh=DISC, boundary={"type": "acoustic"})
    api.export(case.with_settings({"initial.u": "x"}), folder)
    with api.Simulation(case) as simulation:
        simulation.set_initial(u=lambda x, y: x * y, v=simulation.points[:, 0], w=1)
        start = [*simulation.at([[0.3, 0.5], [4, 0]]), *simulation.at([0, 1], "w")]
        return start, simulation.run().energy, simulation.at([0.3, 0.5], "v")[0]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_arrays_in_and_matrices_out(ranks):
    start, *end = on_ranks(ranks, own_data, "out")
    assert start == pytest.approx([0.15, np.nan, 1], nan_ok=True, abs=1e-6)
    same = solved(
        case_of(mesh=DISC, boundary={"type": "acoustic"}, initial={"u": "x*y", "v": "x", "w": 1})
    )
    assert end == pytest.approx([same.energy, same.at([0.3, 0.5], "v")[0]], rel=1e-6)
    u = np.array([float(row["u"]) for row in read_rows(Path("out/unknowns.csv"))])
    assert (u @ mmread("out/M.mtx") @ u, u @ mmread("out/K.mtx") @ u) == pytest.approx(
        (np.pi / 4, np.pi), rel=1e-5
    )


def test_a_resume_notices_changed_data():
    Path("s.csv").write_text("0,0\n0.1,1\n0.2,0\n")
    case = case_of(data={"s": {"file": "s.csv"}}, bulk={"source": "s(t)"})
    api.run(case, "out")
    assert api.run(case.with_settings({"time.end": 0.2}), "out", resume=True).summary["steps"] == 20
    Path("s.csv").write_text("0,0\n0.1,2\n0.2,0\n")
    with pytest.raises(api.InputError, match=r"data\.s\.file"):
        api.run(case.with_settings({"time.end": 0.3}), "out", resume=True)
