"""The PETSc options behind each method."""

from typing import Any

from petsc4py import PETSc

from rimwave.solvers.choice import CostModel, Method

_BURST = 30  # iterations after which an automatic choice may be reconsidered
KRYLOV = {"ksp_type": "fgmres", "ksp_max_it": _BURST}
_WORKSPACE = "mat_mumps_icntl_14"  # spare room for pivoting, in per cent
_LACKS_WORKSPACE = (-8, -9, -14, -15, -17, -20)  # the errors for which MUMPS asks for more


def options_for(method: Method, model: CostModel, ranks: int) -> dict[str, Any]:
    if method == "krylov":
        return KRYLOV | incomplete(model.fill_levels)
    if method == "multigrid":
        return {"ksp_type": _krylov(model), "ksp_max_it": 10 * _BURST, "pc_type": "gamg"}
    if not model.is_small and has_mumps():
        return {"ksp_type": "preonly"} | by_mumps(model.symmetric)
    factor = {"pc_type": "lu", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0}
    if ranks > 1:
        factor = {"pc_type": "redundant"} | {f"redundant_{key}": x for key, x in factor.items()}
    return {"ksp_type": "preonly"} | factor


def has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def by_mumps(is_symmetric: bool) -> dict[str, Any]:
    kind = "cholesky" if is_symmetric else "lu"
    return {"pc_type": kind, "pc_factor_mat_solver_type": "mumps", _WORKSPACE: 50}


def with_more_workspace(options: dict[str, Any], failed: Any) -> dict[str, Any] | None:
    """Options for another try, if MUMPS has run out of room for delayed pivots in the PC."""
    room = int(options.get(_WORKSPACE, 20))
    if options.get("pc_factor_mat_solver_type") != "mumps" or room > 10_000:
        return None
    if failed.getType() not in ("lu", "cholesky"):
        return None
    lacks_room = failed.getFactorMatrix().getMumpsInfog(1) in _LACKS_WORKSPACE
    return options | {_WORKSPACE: 4 * max(room, 20)} if lacks_room else None


def incomplete(levels: int) -> dict[str, Any]:
    """PETSc's twin of incomplete.py."""
    return {
        "pc_type": "asm",
        "pc_asm_overlap": 1 + levels,
        "sub_pc_type": "ilu",
        "sub_pc_factor_mat_ordering_type": "rcm",
        "sub_pc_factor_levels": levels,
        "sub_pc_factor_zeropivot": 0,  # it is absolute, and matrices come in any units
    }


def completed(
    given: dict[str, Any], method: Method | None, model: CostModel, ranks: int
) -> dict[str, Any]:
    """Those who name a solver get that one, with none of our settings for another."""
    plain = {"ksp_type": _krylov(model), "pc_type": "jacobi"}
    ours = options_for(method, model, ranks) if method and "pc_type" not in given else plain
    owners = {name.removesuffix("pc_type") for name in given if name.endswith("pc_type")}
    pivots = {  # PETSc's threshold is absolute, and matrices come in any units
        f"{owner}{inner}pc_factor_zeropivot": 0
        for owner in {"", *owners}
        for inner in ("", "sub_", "redundant_", "mg_coarse_", "mg_coarse_sub_")
    }
    return ours | pivots | {"ksp_max_it": 10_000} | given


def _krylov(model: CostModel) -> str:
    return "cg" if model.symmetric else "gmres"
