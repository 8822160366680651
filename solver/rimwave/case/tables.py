"""The tables of a case file. The JSON Schema and the manual's list of keys come from here."""

import math
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import (
    Field,
    field_validator,
    model_validator,
)

from rimwave.keys.table import OneOrMore, Point, Positive, Table, Whole, key
from rimwave.keys.values import (
    Number,
    OfSpace,
    OfSpaceTime,
    Source,
    Weight,
)

SCHEMES = {  # each has a file of this name in schemes/; true if it finds a step of its own
    "revised-imex": False,
    "vanilla-imex": False,
    "crank-nicolson": False,
    "rk4": True,
    "gauss": False,
    "generalized-alpha": False,
    "leapfrog": True,
    "leapfrog4": True,
}
if TYPE_CHECKING:
    SchemeName = str
else:
    SchemeName = Literal[*SCHEMES]

REPEATED = ("bulk", "boundary", "point_source")  # the tables of which there may be several
SHAPE_KEYS = {
    "interval": ("lengths", "origin"),
    "disc": ("radius", "divisions"),
    "annulus": ("radius", "inner_radius"),
    "ball": ("radius", "divisions"),
    "rectangle": ("lengths", "origin"),
    "box": ("lengths", "origin"),
}
DIMENSION_KEYS = {key for keys in SHAPE_KEYS.values() for key in keys}


class Mesh(Table):
    """The domain and its cells: a built-in shape, or a file."""

    shape: Literal["interval", "disc", "annulus", "ball", "rectangle", "box"] | None = key(
        None, "A built-in shape."
    )
    file: str | None = key(
        None, "A mesh, a script, a CAD file or a surface, relative to the case file."
    )
    facet_file: str | None = key(None, "A second .xdmf file that holds the boundary groups.")
    size: Positive | None = key(
        None, "Target edge length before refinement. Default: a tenth of the radius or side."
    )
    sizes: dict[str, Positive] | None = key(
        None, "Smaller sizes in some groups of cells, as `{water = 0.02}`."
    )
    frequency: Positive | None = key(
        None,
        "The highest that the run is to carry. rimwave then chooses the size, and any of order, "
        "lumping, scheme and signal that the case leaves out.",
    )
    unit: Literal["m", "cm", "mm", "in", "ft"] | None = key(
        None, "Of the file's coordinates. All else in the case is then in metres."
    )
    refine: Whole = key(0, "Uniform refinements.", ge=0, le=30)
    order: Whole | None = key(
        None,
        "Degree of the elements: 1 to 4, or to 8 if lumped. Default: a file's own, else 2.",
        ge=1,
        le=8,
    )
    cell: Literal["triangle", "quadrilateral", "tetrahedron", "hexahedron"] | None = key(
        None, "The cells of a shape. Default: triangles or tetrahedra, unless it is lumped."
    )
    parallel: bool | None = key(
        None, "Whether the ranks refine what Gmsh has meshed. Default: above two million nodes."
    )
    symmetry: Literal["axial", "spherical"] | None = key(
        None, "Make x the distance from an axis, or on an interval from a centre."
    )
    lumped: bool = key(False, "Make the mass diagonal, by quadrature at the nodes.")
    radius: Positive | None = key(None, "Of a disc, annulus or ball. Default: 1.")
    inner_radius: Positive | None = key(None, "Of an annulus. Default: half the radius.")
    lengths: list[Positive] | None = key(
        None, "The sides of an interval, rectangle or box. Default: 1."
    )
    origin: Point | None = key(None, "Their lowest corner. Default: 0.")
    divisions: Whole | None = key(
        None, "Cells along a patch of the quadrilateral disc or hexahedral ball.", ge=1, le=10**6
    )

    @property
    def scale(self) -> float:
        """Metres in the file's unit."""
        return {"cm": 0.01, "mm": 0.001, "in": 0.0254, "ft": 0.3048}.get(self.unit or "", 1.0)

    @model_validator(mode="after")
    def _keys_fit_together(self) -> Self:
        if self.shape and self.file:
            raise ValueError("give either 'shape' or 'file'")
        for name in (x for x in ("unit", "sizes") if self.shape and getattr(self, x)):
            raise ValueError(f"'{name}' applies only to a file. Remove it")
        if (self.order or 0) > 4 and not self.lumped:
            raise ValueError("'order' must be less than or equal to 4, unless lumped = true")
        for name in sorted(DIMENSION_KEYS - set(SHAPE_KEYS.get(self.shape or "", ()))):
            if getattr(self, name) is not None:
                raise ValueError(f"'{name}' does not apply to a {self.shape or 'file'}. Remove it")
        return self


class Data(Table):
    """A file as a function for any formula: a signal in time, or a field on a grid."""

    file: str = key(..., "WAV, `.npy`, `.mat`, or a table of coordinates and a value.")
    origin: OneOrMore[float] | None = key(
        None, "Of a `.npy` or `.mat` grid, which is indexed [x, y, z]. Default: 0."
    )
    spacing: OneOrMore[Annotated[float, Field(gt=0)]] | None = key(
        None, "Of such a grid: one number, or one for each axis."
    )
    variable: str | None = key(None, "Of a `.mat` file with several arrays.")
    channel: int | None = key(None, "Of a WAV file with several, from 1.", ge=1)


class Initial(Table):
    """The state at the start. What is left out comes from [exact], or is 0."""

    u: OfSpace | None = key(None, "Displacement.")
    v: OfSpace | None = key(None, "Velocity u_t.")
    w: OfSpace | None = key(None, "Displacement of the acoustic walls.")
    w_t: OfSpace | None = key(None, "Velocity of the acoustic walls.")
    wall_v: OfSpace | None = key(None, "Velocity of the kinetic walls, where it is not the bulk's.")
    mode_near: Positive | None = key(
        None, "Add the mode nearest to this angular frequency, with 1 as its largest u."
    )


class Exact(Table):
    """A known solution. It turns on the error E."""

    u: OfSpaceTime = key(..., "u(t, x).")
    w: OfSpaceTime | None = key(None, "w(t, x). Default with manufacture: the formula of u.")
    manufacture: bool = key(
        False, "Add the forcing, initial and Dirichlet data that make this the solution."
    )


class Objective(Table):
    """What `gradient` differentiates and `optimize` minimises. Its parts add up."""

    energy: Weight | None = key(None, "The weight of the final energy.")
    integral: Source | None = key(
        None, "A formula in t, x, u, v and ∇u, to integrate over the bulk and the time."
    )
    probes: str | None = key(
        None, "A file with columns as in probes.csv, for half the integral of the squared misfit."
    )


Bounds = Annotated[list[Number], Field(min_length=2, max_length=2)]


class Time(Table):
    """The interval from `start` to `end`, and how to cross it."""

    start: Number | None = key(None, "The first time, which is that of [initial]. Default: 0.")
    end: Number = key(..., "The final time.")
    until_decay: Positive | None = key(
        None, "End sooner, once the energy has fallen by so many dB from its peak.", le=200
    )
    step: Positive | None = key(
        None, "The step τ. The explicit schemes find a stable one without it."
    )
    tolerance: Positive | None = key(
        None, "In place of step: the final error of time stepping, relative to the solution."
    )
    relative_to: Literal["peak", "current"] | None = key(
        None, "The size to which tolerance refers. Default: the solution's peak so far."
    )
    max_step: Positive | None = key(None, "A ceiling for tolerance and for automatic steps.")
    scheme: SchemeName = key("revised-imex", "The time-stepping method.")
    order: Literal[4, 6] = key(4, "The order of gauss.")
    spectral_radius: Number | None = key(
        None,
        "Of generalized-alpha: what a step leaves of a wave that is far too fast. Default: 0.8.",
        ge=0,
        le=1,
    )

    @property
    def first(self) -> float:
        return self.start or 0.0

    @property
    def duration(self) -> float:
        return self.end - self.first

    @model_validator(mode="after")
    def _one_way_to_step(self) -> Self:
        if not self.duration > 0:
            raise ValueError(f"'end' must be greater than {self.first:g}, the start. Enlarge it")
        if self.step and self.tolerance:
            raise ValueError("give either 'step' or 'tolerance', not both")
        if not (self.step or self.tolerance or SCHEMES[self.scheme]):
            raise ValueError(f"{self.scheme} needs a 'step' or a 'tolerance'. Add one")
        for name in ("step", "max_step"):
            if max(self.duration, abs(self.first)) > 1e9 * (getattr(self, name) or math.inf):
                raise ValueError(f"'{name}' would take more than 1e9 steps to 'end'. Enlarge it")
        if self.step and self.max_step and self.step > self.max_step:
            raise ValueError("'step' exceeds 'max_step'. Remove one of them")
        if self.relative_to and not self.tolerance:
            raise ValueError("'relative_to' goes with 'tolerance'. Add that, or remove it")
        if self.tolerance and not 1e-12 <= self.tolerance < 1:
            raise ValueError("'tolerance' is relative. Give one from 1e-12 to below 1")
        return self


class Output(Table):
    """What a run writes, and how often in simulated time."""

    fields_every: Positive | None = key(
        None, "Write fields at the start, so often after it, and at the end."
    )
    fields_at: list[Number] = key([], "Write fields at these times.")
    history_every: Positive | None = key(
        None, "Time between rows of history.csv. Default: 25 steps, fewer in a short run."
    )
    checkpoint_every: Positive | None = key(None, "Time between checkpoints.")
    checkpoint_seconds: Positive = key(600.0, "Most wall-clock seconds between checkpoints.")
    probe_velocities: bool | None = key(
        None, "Also v and w_t in probes.csv. Some schemes need a solve a step for them."
    )
    fields_on: str | None = key(
        None,
        'Fields only on the `"walls"`, or in the cells that a plane such as `"z = 0.3"` cuts.',
    )
    parallel: bool | None = key(
        None, "Whether all ranks write fields and checkpoints. Default: above a million nodes."
    )

    @field_validator("fields_on")
    @classmethod
    def _walls_or_a_plane(cls, text: str | None) -> str | None:
        text = text and text.strip().lower()
        if text not in (None, "walls"):
            plane_of(str(text))
        return text


def plane_of(text: str) -> tuple[int, float]:
    """The axis and the level of a plane such as `z = 0.3`."""
    name, _, level = (x.strip() for x in text.replace("−", "-").partition("="))
    with suppress(ValueError):
        if math.isfinite(float(level)):
            return ["x", "y", "z"].index(name), float(level)
    raise ValueError('give "walls", or a plane with a plain number, as in "z = 0.3"')


class Solver(Table):
    """The linear solves in a step."""

    method: Literal["auto", "krylov", "multigrid", "direct"] = key(
        "auto", "Krylov with an incomplete factor, algebraic multigrid, or a kept factor."
    )
    tolerance: Positive | None = key(
        None, "Relative residual of each solve. Default: tied to the time error.", lt=1
    )
    operators: Literal["auto", "kernels", "matrices"] | None = key(
        None, "Compiled loops, or UFL's matrices and PETSc's factor. Default: the quicker."
    )
    petsc: dict[str, bool | int | float | str] = key(
        {}, "PETSc options without the dash. ksp_rtol is the same as tolerance."
    )
