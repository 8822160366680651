"""What the benchmark measures, and the target for each figure."""

import importlib.util
import json
import statistics
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import gmsh

from bench.runs import Row, last_line, measure, seconds_of
from rimwave.support.shipped_files import shape_script, shipped_cases

PEERS = Path(__file__).parents[1] / "peers"
STEPS = 620
PAPER_SIZE = {"mesh.size": 0.027, "mesh.refine": 2}
EXAMPLE1 = PAPER_SIZE | {"time.step": 0.8 / STEPS}
PULSE = {"initial.u": "exp(-((x - 0.3)^2 + y^2 + z^2)/0.01)", "time.step": 0.00125, "time.end": 0.8}
BALL = {"mesh.size": 0.09, "mesh.refine": 1, "time.step": 0.004, "time.end": 0.16}
ORDER_4 = {"mesh.size": 0.07, "mesh.refine": 0, "mesh.order": 4}
GAUSS = ORDER_4 | {"time.scheme": "gauss", "time.order": 6, "time.step": 0.8 / 13}


def _cost(result: dict[str, Any]) -> float:
    return result["step"] / result["matmult"]


def _timing(result: dict[str, Any]) -> str:
    return f"{result['dofs']:,} unknowns, {1e3 * result['step']:.3g} ms a step"


@cache
def example1() -> dict[str, Any]:
    measure("stepping", "example1", {"mesh.size": 0.3})  # warms the form cache
    return measure("stepping", "example1", EXAMPLE1)


@cache
def plain_script() -> dict[str, Any]:
    """On the mesh that rimwave makes of the same script."""
    with tempfile.TemporaryDirectory() as folder:
        gmsh.initialize()
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.parser.setNumber("size", [PAPER_SIZE["mesh.size"]])
        gmsh.merge(str(shape_script("disc")))
        gmsh.model.mesh.generate(2)
        for _ in range(PAPER_SIZE["mesh.refine"]):
            gmsh.model.mesh.refine()
        gmsh.model.mesh.setOrder(2)
        gmsh.write(f"{folder}/disc.msh")
        gmsh.finalize()
        return last_line([PEERS / "plain_dolfinx.py", f"{folder}/disc.msh", STEPS // 31, STEPS])


@cache
def ngsolve_script() -> dict[str, Any] | None:
    if importlib.util.find_spec("ngsolve") is None:
        return None
    return last_line([PEERS / "tuned_ngsolve.py", STEPS // 6, STEPS], ranks=1)


def headline() -> Iterator[Row]:
    ours, plain = example1(), plain_script()
    yield Row(f"Example 1, {STEPS} steps of `revised-imex`: E", ours["error"], "≤ 4.6e-5")
    yield Row("… a step, in MatMults", _cost(ours), "≤ 7", _timing(ours))
    yield Row(
        "… times faster than plain DOLFINx", plain["step"] / ours["step"], "≥ 12", _timing(plain)
    )
    if peer := ngsolve_script():
        yield Row(
            "… times faster than tuned NGSolve", peer["step"] / ours["step"], "", _timing(peer)
        )
    yield Row("… default output, over stepping", ours["output"], "≤ 0.1")
    yield Row(
        "… set-up, over stepping",
        ours["setup"] / ours["stepping"],
        "≤ 0.5",
        f"{ours['setup']:.1f} s",
    )


def other_problems() -> Iterator[Row]:
    pulse = measure("stepping", "example2", PAPER_SIZE | PULSE)
    yield Row(
        "Travelling nonlinear pulse: a step, in MatMults", _cost(pulse), "≤ 8", _timing(pulse)
    )
    wall = measure("stepping", "example2", PAPER_SIZE | PULSE | {"boundary.type": "acoustic"})
    yield Row(
        "… with an acoustic wall, over kinetic", _cost(wall) / _cost(pulse), "≤ 2", _timing(wall)
    )
    ball = measure("stepping", "kinetic-ball", BALL)
    yield Row("Kinetic ball: a step, in MatMults", _cost(ball), "≤ 14", _timing(ball))


def free_choice() -> Iterator[Row]:
    plain = STEPS * plain_script()["step"]
    by_tolerance = ORDER_4 | {"time.scheme": "gauss", "time.tolerance": 1e-7}
    ways = [
        ("of order 6", "13 steps", GAUSS, 2, "≥ 50"),
        ("of order 4", "tolerance 1e-7, one rank", by_tolerance, 1, "≥ 80"),
    ]
    for order, label, settings, ranks, target in ways:
        with tempfile.TemporaryDirectory() as folder:
            run = ["run", shipped_cases()["example1"], "-n", ranks, "-o", folder, "--overwrite"]
            run += [f"--set={key}={x}" for key, x in settings.items()]
            seconds = statistics.median([seconds_of(*run) for _ in range(4)][1:])
            error = json.loads(Path(folder, "summary.json").read_text())["error"]
        yield Row(f"Example 1, `gauss` {order} on order-4 cells, {label}: E", error, "≤ 1e-6")
        what = "… whole process, times faster than plain DOLFINx to 4.6e-5"
        yield Row(what, plain / seconds, target, f"{seconds:.1f} s against {plain:.0f} s")
    yield Row("`rimwave --help`, in seconds", seconds_of("--help"))


def linear_gauss() -> Iterator[Row]:
    linear = {"bulk.source": 0, "boundary.source": 0, "bulk.damping": 0.1, "exact": None}
    for size, steps in ((0.125, 2000), (0.02, 100), (0.0075, 60)):
        settings = linear | {"mesh.size": size, "time.step": size / 4, "time.end": steps * size / 4}
        runs = [settings | {"time.scheme": name} for name in ("revised-imex", "gauss")]
        imex, gauss = measure("steady_step", "example1", runs, ranks=1)
        what = f"Linear, {imex['dofs']:,} unknowns: a step of `gauss`, in steps of `revised-imex`"
        yield Row(what, gauss["step"] / imex["step"], "≤ 4", f"{1e3 * imex['step']:.2g} ms")


def standard_forms() -> Iterator[Row]:
    shape = "1 + x^2/4"
    stiffnesses = [shape, f"(1 + sin(t)/4)*({shape})", 1.2, [[1.5, 0.6], [0.6, 0.8]]]
    disc = PULSE | {"mesh.size": 0.027, "mesh.refine": 1, "time.end": 0.4}
    explicit = {"mesh.size": 0.02, "mesh.refine": 0, "mesh.order": 4, "mesh.lumped": True}
    explicit |= {"mesh.cell": "quadrilateral", "time.step": 0.0004, "time.end": 0.12}
    for scheme, mesh in (("revised-imex", {}), ("leapfrog4", explicit)):
        runs = [disc | mesh | {"time.scheme": scheme, "bulk.stiffness": x} for x in stiffnesses]
        steady, moving, number, matrix = measure("steady_step", "example2", runs, ranks=1)
        what = f"`{scheme}`: a step with the stiffness g(t) a(x), over a(x)"
        yield Row(what, moving["step"] / steady["step"], "≤ 1.5", _timing(steady))
        what = "… with a constant matrix, over a number"
        yield Row(what, matrix["step"] / number["step"], "≤ 1.3", _timing(number))
    seconds = measure("string", 1000, 0.001, 4000, ranks=1)
    what = "An interval of 1,000 unknowns: a step, over a SciPy loop with a banded factor"
    remark = f"{1e6 * seconds['ours']:.0f} µs against {1e6 * seconds['script']:.0f} µs"
    yield Row(what, seconds["ours"] / seconds["script"], "≤ 5", remark)


def forms_and_memory() -> Iterator[Row]:
    ours, plain = measure("example1_as_forms", EXAMPLE1, STEPS), plain_script()
    what = "Example 1 as UFL forms: a step, times faster than plain DOLFINx"
    yield Row(what, plain["step"] / ours["step"], "≥ 5", _timing(ours))
    yield Row("… its error E", ours["error"], "≤ 4.6e-5")
    law = {"coefficient": 0.05, "power": 1.3, "frequency": 1, "band": [0.3, 3]}
    runs = [{"time.end": 0.25, "time.step": 0.005, "bulk.attenuation": x} for x in (None, law)]
    lossless, lossy = measure("steady_step", "shoebox", runs, ranks=1)
    what = "`leapfrog4`: a step with attenuation over a decade, over the lossless one"
    yield Row(what, lossy["step"] / lossless["step"], "≤ 2", _timing(lossless))


def modes() -> Iterator[Row]:
    damped = {"bulk.source": 0, "boundary.source": 0, "bulk.damping": 0.2, "boundary.damping": 0.5}
    seconds = measure("modes", "example1", PAPER_SIZE | damped | {"exact": None})
    remark = f"{seconds['ours']:.1f} s against {seconds['script']:.1f} s"
    what = "20 modes of the damped disc, over a direct SLEPc script"
    yield Row(what, seconds["ours"] / seconds["script"], "≤ 1.5", remark)
    seconds = measure("room_modes", {"mesh.size": 0.42})
    remark = f"7,000 nodes: {seconds['absorbing']:.1f} s against {seconds['rigid']:.1f} s"
    what = "ten modes of a room with an absorption table, over rigid walls"
    yield Row(what, seconds["absorbing"] / seconds["rigid"], "≤ 5", remark)


def inverse() -> Iterator[Row]:
    def of_gradient(count: int, settings: dict[str, Any]) -> dict[str, Any]:
        return measure("gradient_and_run", count, settings, ranks=1, module="inverse")

    def sizes(found: dict[str, Any]) -> str:
        return f"{found['dofs']:,} unknowns, {found['steps']:,} steps"

    explicit = {"mesh.lumped": True, "mesh.order": 4, "mesh.refine": 0, "mesh.size": 0.04}
    for what, count, settings in (
        ("A gradient of the final energy under `revised-imex`, in runs: 1 parameter", 1, {}),
        ("… 50 parameters, in the wall's damping and the bulk's stiffness", 50, {}),
        ("… 50 under `gauss`", 50, {"time.scheme": "gauss", "time.step": 0.01}),
        ("… 50 under `leapfrog4`", 50, explicit | {"time.scheme": "leapfrog4", "time.step": None}),
        ("… 1 under `revised-imex`, with an `integral` of u²", 1, {"objective.integral": "u^2"}),
    ):
        yield Row(what, (found := of_gradient(count, settings))["time"], "≤ 4", sizes(found))
    found = of_gradient(50, {"mesh.refine": 0, "time.step": 2e-4})
    yield Row("A gradient's memory, over a run's", found["memory"], "≤ 3", sizes(found))
    found = measure("band", 1000, 25, ranks=1, module="inverse")
    remark = f"{found['dofs']:,} unknowns, {found['modes']} modes, {found['full_solves']} factors"
    what = "`harmonic` at 1,000 frequencies: times faster than direct solves, from 25 of those"
    yield Row(what, found["speedup"], "≥ 20", remark)
    yield Row("… its difference from them, over the peak", found["error"], "≤ 1e-6")


def tolerance() -> Iterator[Row]:
    tolerances = [1e-2, 1e-3, 1e-4, 1e-5, 1e-6]
    for order in (4, 6):
        base = ORDER_4 | {"time.scheme": "gauss", "time.order": order, "time.end": 1.8}
        runs = measure(
            "work_and_precision", "example1", [base | {"time.tolerance": x} for x in tolerances]
        )
        ratios = [run["error"] / x for run, x in zip(runs, tolerances, strict=True)]
        remark = f"at most {max(run['setups'] for run in runs)} set-ups of the solver"
        what = f"`gauss` of order {order}, tolerance 1e-2 to 1e-6: the largest E, over it"
        yield Row(what, max(ratios), "≤ 1", remark)
        yield Row("… the smallest", min(ratios), "≥ 0.0333")


def scaling() -> Iterator[Row]:
    small, large = (
        measure(
            "stepping",
            "example1",
            {"mesh.size": size, "mesh.refine": refine, "time.step": step, "time.end": 200 * step},
        )
        for size, refine in ((0.043, 2), (0.027, 3))
        for step in [0.8 / STEPS * size / 2**refine / (0.027 / 4)]
    )
    remark = f"{_cost(small):.3g} at {small['dofs']:,} and {_cost(large):.3g} at {large['dofs']:,}"
    yield Row(
        "MatMults a step at fixed τ/h: large mesh over small",
        _cost(large) / _cost(small),
        "≤ 1.3",
        remark,
    )
    yield Row("… peak memory of the large one, kB for each unknown", large["bytes"] / 1e3, "≤ 2.5")
    long = {"mesh.size": 0.3, "mesh.refine": 0, "time.end": 40, "output.checkpoint_every": 1}
    sizes = measure(
        "memory_growth",
        "example2",
        long | {"output.fields_every": 1, "bulk.source": "-u^3", "boundary.source": 0},
    )
    yield Row(
        "Memory after 20,000 steps, over that after 2,000", sizes["late"] / sizes["early"], "≤ 1.01"
    )


def sweeps() -> Iterator[Row]:
    def seconds(ranks: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            over = "--over=bulk.damping=" + ",".join(str(k / 10) for k in range(8))
            return seconds_of(
                "sweep", shipped_cases()["acoustic-disc"], over, "-n", ranks, "-o", folder
            )

    alone, shared = map(
        statistics.median, zip(*[(seconds(1), seconds(2)) for _ in range(3)], strict=True)
    )
    what = "A sweep of 8 `acoustic-disc`, whole command: 2 ranks, times faster than 1"
    yield Row(what, alone / shared, "≥ 1.7", f"{alone:.1f} s and {shared:.1f} s")


def choice() -> Iterator[Row]:
    problem = {"bulk.source": "-u^3", "bulk.damping": "0.1/(1 + t)", "boundary.source": 0}
    problem |= {"initial.u": "0.1*exp(-((x - 0.3)^2 + y^2 + z^2)/0.1)", "probes": None}
    ratios = [0.1, 1, 3, 10, 30]
    for shape, size, refine in (("disc", 0.054, 2), ("ball", 0.11, 0)):
        mesh = {"mesh.shape": shape, "mesh.size": size, "mesh.refine": refine}
        runs = measure("choice", "example2", problem | mesh, [x * size / 2**refine for x in ratios])
        for ratio, run in zip(ratios, runs, strict=True):
            what = f"Automatic solver over best: {shape}, {run['dofs']:,} unknowns, τ/h = {ratio}"
            yield Row(what, run["ratio"], "≤ 1.3", f"chose {run['chosen']}; best {run['best']}")


@cache
def curves() -> dict[str, list[dict[str, Any]]]:
    """Time and error of Example 1 on order-4 cells, for a few steps of each method."""
    methods = {
        "revised-imex": ({}, [40, 160, 640]),
        "crank-nicolson": ({"time.scheme": "crank-nicolson"}, [40, 160, 640]),
        "gauss, order 4": ({"time.scheme": "gauss"}, [5, 10, 20, 40]),
        "gauss, order 6": ({"time.scheme": "gauss", "time.order": 6}, [3, 5, 8, 13]),
        "PETSc TS alpha2": ({"peer": "alpha2"}, [40, 160, 640]),
        "PETSc TS arkimex": ({"peer": "arkimex"}, [40, 160, 640]),
    }
    return {
        name: measure(
            "work_and_precision",
            "example1",
            [ORDER_4 | base | {"time.step": 0.8 / n} for n in counts],
        )
        for name, (base, counts) in methods.items()
    }


def petsc_ts() -> Iterator[Row]:
    ours = example1()
    for peer in ("alpha2", "arkimex"):
        (run,) = measure(
            "work_and_precision", "example1", [EXAMPLE1 | {"peer": peer, "time.end": 0.08}]
        )
        step = run["seconds"] / (STEPS / 10)
        errors = curves()[f"PETSc TS {peer}"][-1]["error"] / curves()["revised-imex"][-1]["error"]
        remark = f"{1e3 * step:.3g} ms a step; {errors:.2g} times the error at the same step"
        yield Row(
            f"A step of Example 1: times faster than PETSc TS {peer}",
            step / ours["step"],
            "",
            remark,
        )


SECTIONS = [
    headline,
    other_problems,
    petsc_ts,
    free_choice,
    linear_gauss,
    standard_forms,
    forms_and_memory,
    modes,
    inverse,
    tolerance,
    scaling,
    sweeps,
    choice,
]
