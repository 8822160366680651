"""A folder of results as one web page. It needs no network, and its size is bounded."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import tomli_w

from rimwave.output.checkpoint import stored_case
from rimwave.output.folder import Folder
from rimwave.output.summary import SUMMARY, read_summary
from rimwave.output.tables import read_rows
from rimwave.support.errors import RimwaveError
from rimwave.webpage import charts
from rimwave.webpage.field import field_in
from rimwave.webpage.geometry import geometry_in
from rimwave.webpage.page import Page
from rimwave.webpage.sounds import sounds_in

_TABLES = {
    "bands": "Bands",
    "modes": "Modes",
    "convergence": "Convergence",
    "sweep": "Runs",
    "iterations": "Iterations",
}
_SHOWN_APART = ("format", "case", "warnings", "versions", "walls", "attenuation")


def page_of(results: Folder) -> str:
    path = results.path
    summary, case = read_summary(path), stored_case(path)
    if results.kind == "sweep":
        runs = {x.parent.name: read_summary(x.parent) for x in sorted(path.glob(f"*/{SUMMARY}"))}
        case = next((x.get("case", {}) for x in runs.values()), {})  # that of the first run
        summary = {"warnings": [f"{x}: {y}" for x in runs for y in runs[x].get("warnings", [])]}
    command = "converge" if results.kind == "study" else results.kind
    page = Page(f"{path.absolute().name}: rimwave {command}")
    _add_summary(page, summary)
    parts: list[tuple[str, Callable[[], object]]] = [
        ("Geometry", lambda: geometry_in(page, path, case)),
        ("Field", lambda: field_in(page, path, results.kind)),
        *(
            (title, partial(_add_table, page, path / f"{name}.csv"))
            for name, title in _TABLES.items()
        ),
        ("Plots", lambda: charts.charts_in(page, path)),
        ("Sound", lambda: sounds_in(page, results)),
    ]
    for title, add in parts:
        with page.section(title):
            try:
                add()
            except (RimwaveError, OSError, ParseError, KeyError, ValueError) as error:
                page.text(f"This cannot be shown: {error}")
    with page.section("Case"):
        if case:
            page.code(tomli_w.dumps(case))
    with page.section("Versions"):
        page.pairs(summary.get("versions", {}))
    return page.html()


def page_of_values(title: str, values: dict[str, Any]) -> str:
    """Of a result that has no folder."""
    page = Page(title)
    _add_summary(page, values.get("summary", {}))
    with page.section("Results"):
        page.table(values.get("rows") or [x.row for x in values.get("levels", [])])
        if "transfer" in values:
            page.figure(charts.transfer_chart(values["frequencies"], values["transfer"]))
    return page.html()


def _add_summary(page: Page, summary: dict[str, Any]) -> None:
    with page.section("Warnings"):
        for warning in summary.get("warnings", [])[:100]:
            page.text(warning, "warning")
    with page.section("Summary"):
        shown = {name: x for name, x in summary.items() if name not in _SHOWN_APART}
        page.pairs({name: ", ".join(_parts(x)) for name, x in shown.items() if x not in (None, {})})


def _parts(value: Any, prefix: str = "") -> Iterator[str]:
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from (
                _parts(inner, f"{prefix}.{name}".removeprefix(".")) if inner is not None else ()
            )
    else:
        text = f"{value:.6g}" if isinstance(value, float) else str(value)
        yield f"{prefix} = {text}" if prefix else text


def _add_table(page: Page, path: Path) -> None:
    if path.exists():
        page.table(read_rows(path))
