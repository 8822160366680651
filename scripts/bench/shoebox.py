"""The explicit schemes in 3D, beside Devito and NGSolve."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bench.runs import Row, measure, seconds_of
from rimwave import Case
from rimwave.kernels.build import native_lanes
from rimwave.output.tables import read_columns
from rimwave.support.shipped_files import shape_script, shipped_cases

PEERS = Path(os.environ.get("RIMWAVE_PEERS", Path(__file__).parents[3] / "shared/peers"))
PEERS_PYTHON = os.environ.get("RIMWAVE_PEERS_PYTHON", sys.executable)
WIDTH = 0.04
BRIEFLY = {"probes": None, "time.end": 0.6}
BOX = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 0.8, 0.6}; Mesh.OptimizeThreshold = 0.6;\n'
GRADED = BOX + (
    "Point(99) = {0.5, 0.4, 0.3}; Point{99} In Volume{1}; Mesh.MeshSizeExtendFromBoundary = 0;\n"
    'Field[1] = MathEval; Field[1].F = "0.005 + 0.6*Sqrt((x-0.5)^2 + (y-0.4)^2 + (z-0.3)^2)";\n'
    "Background Field = 1;\n"
)
CORED_BALL = {
    "tetrahedra": 'SetFactory("OpenCASCADE");\n'
    "Sphere(1) = {0, 0, 0, 1}; Sphere(2) = {0, 0, 0, 0.5};\n"
    "BooleanFragments{Volume{1, 2}; Delete;}{} Mesh.OptimizeThreshold = 0.6;\n"
    'Mesh.MeshSizeMax = 0.085; Physical Volume("core") = {2}; Physical Volume("shell") = {3};\n',
    "hexahedra": f'structured = 1; divisions = 5; Include "{shape_script("ball")}";\n'
    'Physical Volume("core", 2) = {7};\n',
}
EVERYTHING = {
    "bulk": [{"on": "core", "stiffness": 0.5, "damping": "1/(1 + t)", "source": "-u^3"},
             {"damping": "1/(1 + t)", "source": "-u^3"}],
    "boundary": {"type": "kinetic", "mass": 0.2, "stiffness": 0.2},
    "initial.u": "exp(-10*r^2)",
}  # fmt: skip


def error_of(case: Case, traces: dict[str, Any]) -> float:
    """The relative L² error of all probes, against the source's images in the walls."""
    t, source = traces["t"], [case.parameters[f"{axis}0"] for axis in "xyz"]
    wrong = right = 0.0
    for name, probe in case.probes.items():
        images = [
            np.add.outer(2 * side * np.arange(-4, 5), [s, -s]).ravel() - p
            for side, s, p in zip(case.mesh.lengths, source, probe, strict=True)
        ]
        r = np.sqrt(sum(x**2 for x in np.meshgrid(*images))).ravel()
        r = r[r < t[-1] + 8 * WIDTH, None]
        true = sum(s * np.exp(-((s / WIDTH) ** 2)) / (2 * r) for s in (r - t, r + t)).sum(axis=0)
        wrong, right = wrong + ((traces[f"{name}.u"] - true) ** 2).sum(), right + (true**2).sum()
    return (wrong / right) ** 0.5


def _command(name: str, ranks: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        whole = seconds_of("run", shipped_cases()[name], "-n", ranks, "--output", folder)
        summary = json.loads(Path(folder, "summary.json").read_text())
        error = error_of(Case.load(shipped_cases()[name]), read_columns(Path(folder, "probes.csv")))
    return summary["seconds"] | {"whole": whole, "error": error, "dofs": summary["dofs"]}


def is_installed(library: str) -> bool:
    words = [PEERS_PYTHON, "-c", f"import {library}"]
    return not subprocess.run(words, capture_output=True).returncode


def _peer(library: str, *arguments: Any) -> dict[str, float] | None:
    """None if the library or its script is not at hand."""
    script = PEERS / f"shoebox_{library}.py"
    if not (is_installed(library) and script.exists()):
        return None
    started, words = time.perf_counter(), [PEERS_PYTHON, script, *map(str, arguments)]
    printed = subprocess.run(words, check=True, capture_output=True, text=True).stdout
    return json.loads(printed.splitlines()[-1]) | {"whole": time.perf_counter() - started}


def _medians(runs: list[dict[str, float]]) -> dict[str, float]:
    return {key: statistics.median(run[key] for run in runs) for key in runs[0]}


def hexahedra() -> Iterator[Row]:
    turns = [(_command("shoebox", 1), _peer("devito", 64, 3400)) for _ in range(4)][1:]
    ours = _medians([x for x, _ in turns])
    remark = f"{ours['dofs']:,} unknowns; {ours['stepping']:.2f} s of stepping on one core"
    yield Row("Shoebox on hexahedra: error", ours["error"], "≤ 0.01", remark)
    if turns[0][1]:
        peer = _medians([x for _, x in turns])
        remark = f"Devito: {peer['stepping']:.2f} s, error {peer['error']:.2%}"
        target = "≤ 0.7" if native_lanes() == 8 else "≤ 0.4"
        yield Row("… stepping, over Devito's", ours["stepping"] / peer["stepping"], target, remark)
        remark = f"{ours['whole']:.1f} s against {peer['whole']:.1f} s"
        yield Row("… whole command, over Devito's", ours["whole"] / peer["whole"], "≤ 1", remark)


def tetrahedra() -> Iterator[Row]:
    _costs(("shoebox-tetrahedra", {"mesh.size": 0.2}))  # warms the cache
    ours, peer = _command("shoebox-tetrahedra", 2), _peer("ngsolve", 0.05, 4, 2700, 150)
    remark = f"{ours['dofs']:,} unknowns; {ours['stepping']:.1f} s of stepping on two cores"
    yield Row("Shoebox on tetrahedra: error", ours["error"], "≤ 0.03", remark)
    if peer:
        remark = f"NGSolve: {peer['stepping']:.0f} s, from 150 of its 2,700 steps"
        yield Row(
            "… stepping, times faster than NGSolve",
            peer["stepping"] / ours["stepping"],
            "≥ 25",
            remark,
        )


def _costs(*runs: tuple[str, dict[str, Any]], ranks: int = 1) -> list[dict[str, float]]:
    """A setting `script` is the text of a mesh's file, and `ranks` overrules the argument."""
    with tempfile.TemporaryDirectory() as folder:
        prepared = []
        for index, (name, given) in enumerate(runs):
            settings = {"probes": None} | given
            if script := settings.pop("script", None):
                Path(folder, f"{index}.geo").write_text(script)
                settings = {"mesh.file": f"{folder}/{index}.geo"} | settings
            prepared.append((name, settings, settings.pop("ranks", ranks)))
        return measure("side_by_side", prepared, ranks=ranks)


def real_problems() -> Iterator[Row]:
    coarse = {"mesh.size": 0.05, "time.end": 1}
    even, graded = _costs(*(("shoebox-tetrahedra", coarse | {"script": x}) for x in (BOX, GRADED)))
    remark = f"steps of {graded['step']:.2g} and {even['step']:.2g}"
    ratio = graded["each"] / graded["step"] / (even["each"] / even["step"])
    what = "Tetrahedra, a few 10 times smaller: cost of an unknown, over even ones"
    yield Row(what, ratio, "≤ 2", remark)
    for cells, script in CORED_BALL.items():
        name = "shoebox" if cells == "hexahedra" else "shoebox-tetrahedra"
        curved = EVERYTHING | {"mesh.size": None, "script": script}
        _costs((name, curved | {"time.end": 0.05}))  # warms the cache
        ball, box = _costs((name, curved), (name, {}))
        remark = (
            f"{1e9 * ball['each']:.0f} ns against {1e9 * box['each']:.0f} for an unknown and step"
        )
        what = f"Curved {cells}, two materials, kinetic wall, damping, u³: over the shoebox"
        yield Row(what, ball["each"] / box["each"], "≤ 1.7" if name == "shoebox" else "≤ 2", remark)


def large_runs() -> Iterator[Row]:
    coarse = {"mesh.order": 4, "mesh.size": 0.047, "time.end": 500 * 0.0062}
    fine = {"mesh.order": 4, "mesh.size": 0.0197, "time.end": 500 * 0.0026}
    small, large, shared = _costs(
        *(("shoebox", x | {"ranks": n}) for x, n in ((coarse, 1), (fine, 1), (fine, 2))), ranks=2
    )
    remark = " and ".join(f"{1e9 * x['each']:.1f} ns at {x['dofs']:,}" for x in (small, large))
    what = "Order-4 hexahedra: cost of an unknown, large over small"
    yield Row(what, large["each"] / small["each"], "≤ 1.3", remark)
    yield Row("… 2 ranks, times faster than 1", large["each"] / shared["each"], "≥ 1.7")
    small, large = (
        measure("explicit", "shoebox", x | {"time.end": 0.02}, ranks=1) for x in (coarse, fine)
    )
    tiny = measure("explicit", "shoebox", coarse | {"mesh.size": 0.2, "time.end": 0.02}, ranks=1)
    beyond = large["bytes"] - tiny["bytes"] * tiny["dofs"] / large["dofs"]
    what = "… peak memory of the large run beyond a tiny one's, bytes for each unknown"
    yield Row(what, beyond, "≤ 300", f"{large['bytes']:.0f} in all")
    remark = f"{small['setup']:.1f} s and {large['setup']:.1f} s"
    growth = large["setup"] / large["dofs"] / (small["setup"] / small["dofs"])
    yield Row("… set-up for each unknown, large over small", growth, "", remark)


def walls_and_layers() -> Iterator[Row]:
    room = {"time.end": 0.2, "output": None, "probes.listener": [2.7, 1.0, 1.2]}
    _costs(("furnished-room", room | {"time.end": 0.002}), ranks=2)  # warms the cache
    real, rigid = _costs(*(("furnished-room", room | x) for x in ({}, {"boundary": None})), ranks=2)
    remark = f"{real['dofs']:,} unknowns; {real['stepping'] / 0.2:.0f} s for 1 s on two cores"
    ratio = real["stepping"] / rigid["stepping"]
    yield Row("Furnished room: its materials, over rigid walls", ratio, "≤ 1.3", remark)
    inside = [[0.16, 0.16, 0.15], [0.84, 0.64, 0.45]]
    open_box, box = _costs(("shoebox", {"pml.inside": inside, "time.end": 2.3}), ("shoebox", {}))
    share = np.diff(inside, axis=0).prod() / 0.48
    interior, seconds = share * box["dofs"], open_box["each"] * open_box["dofs"]
    each = (seconds - interior * box["each"]) / (open_box["dofs"] - interior)
    node = (seconds - interior * box["each"]) / (box["dofs"] - interior) / box["each"]
    remark = f"a node there has five unknowns, and so costs {node:.0f} times one inside"
    yield Row("An unknown in the layer, over one inside", each / box["each"], "≤ 3", remark)


SECTIONS = [hexahedra, tetrahedra, real_problems, large_runs, walls_and_layers]
