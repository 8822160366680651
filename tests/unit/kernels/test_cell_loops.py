"""Each kernel against UFL's matrix, and the cache that holds them."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from rimwave.fem.blocks import BlockMaker
from rimwave.fem.forms import Assembler, advection, diffusion, product
from rimwave.fem.matrix_free import KernelBlock, cell_loops
from rimwave.fem.space import space_for
from rimwave.formula.evaluation import Evaluator
from rimwave.kernels import build, pointwise, rows
from rimwave.kernels.formulas import CompiledFormula
from rimwave.kernels.pointwise import Picked, Sum, fused, into
from rimwave.mesh.build import build_domain
from support import case_of, on_ranks

ELEMENTS = [
    ("triangle", 2, False),
    ("triangle", 4, True),
    ("quadrilateral", 3, False),
    ("quadrilateral", 8, True),
    ("tetrahedron", 2, False),
    ("tetrahedron", 3, True),
    ("hexahedron", 2, False),
    ("hexahedron", 4, True),
]


def distorted_space(cell, order, lumped):
    """Square cells on the left, sheared ones in the middle, and curved ones on the right."""
    shape, lengths = (
        ("rectangle", [3, 3]) if cell in ("triangle", "quadrilateral") else ("box", [3, 3, 1])
    )
    case = case_of(mesh={"shape": shape, "lengths": lengths, "size": 1, "cell": cell, "order": 2})
    domain = replace(build_domain(case, MPI.COMM_WORLD), solution_order=order)
    x = domain.mesh.geometry.x
    x[:] = x.round(9) if cell in ("quadrilateral", "hexahedron") else x
    weights = domain.cell.straight.shape_functions(domain.cell.nodes)
    x[domain.cell_nodes] = weights @ x[domain.cell_nodes[:, : domain.cell.vertex_count]]
    x[:, 1] += 0.3 * np.maximum(x[:, 0] - 1, 0) + 0.1 * np.maximum(x[:, 0] - 2, 0) * np.sin(
        x.sum(1)
    )
    return space_for(case.with_settings({"mesh.lumped": lumped}), domain)


def worst_gap(elements, widths):
    gaps = []
    for element in elements:
        space = distorted_space(*element)
        region, maker = space.whole, BlockMaker(space, None)
        x = np.random.default_rng(0).normal(size=region.size)
        for form in (diffusion,) if space.family.lumped else (diffusion, product, advection):
            rule = maker.rule(region, form)
            values = 2 + np.sin(rule.points["x"]) * (
                rule.points["y"].min(axis=1, keepdims=True) > 1.9
            )
            entries = [values, 0.5, -values][: region.cell.dimension if form is advection else 1]
            matrix = Assembler(rule).matrix(form, entries)
            for lanes in widths if form is not advection else widths[-1:]:
                loops = cell_loops(rule, form, entries, lanes)
                block = KernelBlock(loops, region, slice(None), slice(None), False, None)
                pairs = [(block.product(x), matrix @ x), (block.main_diagonal, matrix.diagonal())]
                pairs.append((block.some_columns(x > 1) @ x, matrix @ (x * (x > 1))))
                pairs.append((block.transposed().product(x), matrix.T @ x))
                gaps += [np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs]
    return max(MPI.COMM_WORLD.allgather(max(gaps)))


@pytest.mark.parametrize("element", ELEMENTS, ids=str)
def test_kernels_equal_ufl_at_each_width(element):
    assert worst_gap([element], [2, 4, 8]) < 1e-12


@pytest.mark.parametrize("ranks", [2, 3])
def test_kernels_equal_ufl_on_several_ranks(ranks):
    assert on_ranks(ranks, worst_gap, ELEMENTS, [None]) < 1e-12


@pytest.mark.parametrize(
    "sizes",
    [
        "NODES=32 POINTS=23 SLOPES=1 LINE=0 AT_NODES=0 PER_POINT=1 SQUARE=0",
        "NODES=32 POINTS=24 SLOPES=1 LINE=0 AT_NODES=0 PER_POINT=0 SQUARE=0 CLASSES=1",
        "NODES=32 POINTS=24 SLOPES=1 LINE=0 AT_NODES=0 PER_POINT=1 SQUARE=0 CLASSES=1",
        "NODES=10 POINTS=10 SLOPES=0 LINE=0 AT_NODES=0 PER_POINT=0 SQUARE=0",
        "NODES=27 POINTS=27 SLOPES=0 LINE=3 AT_NODES=0 PER_POINT=0 SQUARE=0",
        "NODES=27 POINTS=27 SLOPES=1 LINE=3 AT_NODES=1 PER_POINT=0 SQUARE=1",
        "NODES=64 POINTS=64 SLOPES=1 LINE=4 AT_NODES=0 PER_POINT=1 SQUARE=0 RUNS=1 ADVECTION=1",
        "NODES=10 POINTS=14 SLOPES=1 LINE=0 AT_NODES=0 PER_POINT=1 SQUARE=0 ADVECTION=-1",
    ],
)
def test_the_c_compiles_without_warnings(sizes):
    usual = "LANES=2 DIM=3 DEPTH=2 RUNS=0 ADVECTION=0"
    macros = dict(x.split("=") for x in f"{usual} {sizes}".split())
    defined = [f"-D{name}={value}" for name, value in macros.items()]
    sources = Path(build.__file__).parent.glob("*.c")
    subprocess.run(
        ["cc", "-O2", "-Wall", "-Wextra", "-Werror", *defined, "-c", *sources], check=True
    )


def no_compiler(*_):
    raise build.BuildError


def formulas(x, scale, absent):
    return [x * scale + absent * x**3, Sum(1 / (1 + x**2))]


@pytest.mark.parametrize("has_compiler", [True, False])
def test_a_fused_loop_equals_numpy(has_compiler, monkeypatch):
    if not has_compiler:
        monkeypatch.setattr(pointwise, "function", no_compiler)
    x = np.linspace(0, 1, 37)
    vector, total = fused(formulas)(lambda: np.empty(37), x, 2.5, None)
    assert (vector, total) == (pytest.approx(2.5 * x), pytest.approx((1 / (1 + x**2)).sum()))
    target, places = np.ones(80), np.arange(74, 0, -2)
    fused(formulas)(into(Picked(target, places)), Picked(x, np.arange(37)[::-1]), 2.5, None)
    assert target[2:75:2] == pytest.approx(2.5 * x) and (target[1::2] == 1).all()


@pytest.mark.parametrize("has_compiler", [True, False])
def test_placed_rows_equal_their_matrix(has_compiler, monkeypatch):
    if not has_compiler:
        monkeypatch.setattr(rows, "function", no_compiler)
    random = np.random.default_rng(0)
    matrix, x = random.normal(size=(9, 9)) * (random.random((9, 9)) < 0.2), random.normal(size=30)
    where, y = random.permutation(30)[:18].reshape(2, 9), np.ones(30)
    rows.PlacedRows(matrix, *where).add_product(2.0, x, y)
    assert y == pytest.approx(1 + np.bincount(where[0], 2 * matrix @ x[where[1]], 30))


@pytest.mark.parametrize(
    "text", ["-u^3 + 3*x*u", "sin(u)*exp(-t) + abs(u)^2.5", "where(u > x, 2, t)/(1 + u^2)", "u"]
)
def test_a_compiled_formula_equals_numpy(text):
    formula = case_of(bulk={"source": text}).bulk[0].source.expression
    x, u = np.random.default_rng(0).normal(size=(2, 21))
    compiled = CompiledFormula(formula, {"x": x}, ["u"]).write(np.empty(21), x, t=0.3, u=u)
    assert compiled == pytest.approx(x * Evaluator(formula, {"x": x})(t=0.3, u=u), rel=1e-13)


def test_the_cache_survives_other_cpus_other_jobs_and_damage():
    script = (
        "import sys; from rimwave.kernels import build\n"
        "if sys.argv[1]: build.cpu_features = lambda: sys.argv[1]\n"
        "sys.exit(build.function('int f(void) { return 7; }', 'f', 'int(*)(void)')())"
    )
    environment = os.environ | {"XDG_CACHE_HOME": str(Path.cwd())}

    def statuses(*cpus):
        jobs = [subprocess.Popen([sys.executable, "-c", script, x], env=environment) for x in cpus]
        return [job.wait() for job in jobs]

    assert statuses("", "", "another") == [7, 7, 7]
    libraries = list(Path("rimwave/kernels").iterdir())
    assert len(libraries) == 2
    for library in libraries:
        library.write_bytes(library.read_bytes()[:5000])
    assert statuses("") == [7]
