"""Meshes of the kinds that people have, made with Gmsh."""

from pathlib import Path

import gmsh

SQUARE = """
Point(1) = {0, 0, 0, 0.4}; Point(2) = {1, 0, 0, 0.4};
Point(3) = {1, 1, 0, 0.4}; Point(4) = {0, 1, 0, 0.4};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
"""
DISC = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; MeshSize{:} = 0.4;\n'
CUBE = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; MeshSize{:} = 0.6;\n'
TWO_MATERIALS = """
SetFactory("OpenCASCADE");
Rectangle(1) = {-2, 0, 0, 2, 0.2}; Rectangle(2) = {0, 0, 0, 2, 0.2};
BooleanFragments{Surface{1, 2}; Delete;}{}
MeshSize{:} = 0.07;
Physical Surface("soft", 1) = {1}; Physical Surface("hard", 2) = {2};
Physical Curve("interface", 5) = Curve In BoundingBox{-0.1, -1, -1, 0.1, 1, 1};
Physical Curve("outside", 6) = CombinedBoundary{Surface{:};};
"""


def write_geo(script, name="shape.geo"):
    Path(name).write_text(script)
    return name


def write_msh(script, name="mesh.msh", version=4.1, binary=False, order=1, edit=None, **options):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(write_geo(f"{script}\n", f"{name}.geo"))
        options |= {"MshFileVersion": version, "Binary": binary, "ElementOrder": order}
        for option, value in options.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.model.mesh.generate(3)
        if edit:
            edit(gmsh.model.mesh)
        gmsh.write(name)
    finally:
        gmsh.finalize()
    return name


def write_msh2(nodes, elements, name="mesh.msh"):
    """By hand. An element is its Gmsh type, its physical group, and its nodes counted from 1."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes)]
    lines += [f"{i} {x} {y} 0" for i, (x, y) in enumerate(nodes, 1)]
    lines += ["$EndNodes", "$Elements", len(elements)]
    for i, (kind, group, *members) in enumerate(elements, 1):
        lines.append(f"{i} {kind} 2 {group} 1 {' '.join(map(str, members))}")
    Path(name).write_text("\n".join(map(str, [*lines, "$EndElements", ""])))
    return name
