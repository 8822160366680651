"""The HTML of a report. All text goes through here, so that a user's names stay text."""

import base64
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from plotly.offline import get_plotlyjs

from rimwave.pictures.style import COLOURS

_MOST_ROWS, _MOST_COLUMNS, _LONGEST_TEXT, _LONGEST_CODE = 300, 24, 1500, 100_000
_MOST_BYTES = 14_000_000  # beside the 5 MB of Plotly
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; "
    "img-src data: blob:; media-src data:"
)

type Figure = dict[str, Any]  # Plotly's `data` and `layout`, and perhaps a `film` for report.js


def label(name: object) -> str:
    """For Plotly, which reads tags and entities in a label."""
    return escape(" ".join(str(name)[:60].split()), quote=False)


def packed(values: Any, kind: str = "f4") -> dict[str, str]:
    """An array in the binary form that Plotly reads."""
    return {
        "dtype": kind,
        "bdata": base64.b64encode(np.asarray(values, f"<{kind}").tobytes()).decode(),
    }


class Page:
    def __init__(self, title: str) -> None:
        self._title, self._has_figures = escape(title), False
        self._parts: list[str] = []

    def _add(self, html: str) -> None:
        is_room = sum(len(x.encode()) for x in (*self._parts, html)) < _MOST_BYTES
        self._parts.append(html if is_room else "<p>This is left out, to keep the file small.</p>")

    @contextmanager
    def section(self, title: str) -> Iterator[None]:
        """One that stays empty is left out."""
        start = len(self._parts)
        yield
        if len(self._parts) > start:
            self._parts.insert(start, f"<h2>{escape(title)}</h2>")

    def text(self, text: str, kind: str = "note") -> None:
        self._add(f'<p class="{kind}">{escape(text[:_LONGEST_TEXT])}</p>')

    def code(self, text: str) -> None:
        self._add(f"<pre>{escape(text[:_LONGEST_CODE])}</pre>")

    def pairs(self, values: Mapping[str, object]) -> None:
        if rows := "".join(f"<tr><th>{_cell(x)}<td>{_cell(y)}" for x, y in values.items()):
            self._add(f'<table class="pairs">{rows}</table>')

    def table(self, rows: Sequence[Mapping[str, object]]) -> None:
        if not rows:
            return
        names = list(rows[0])[:_MOST_COLUMNS]
        lines = ["".join(f"<th>{_cell(x)}" for x in names)]
        lines += [
            "".join(f"<td>{_cell(_rounded(row.get(x)))}" for x in names)
            for row in rows[:_MOST_ROWS]
        ]
        self._add(f'<div class="wide"><table><tr>{"<tr>".join(lines)}</table></div>')
        if len(rows) > _MOST_ROWS or len(rows[0]) > _MOST_COLUMNS:
            self.text(f"This is a part of {len(rows):,} rows and {len(rows[0])} columns.")

    def figure(self, figure: Figure) -> None:
        layout = {"colorway": COLOURS, "margin": {"t": 40, "b": 50}, "height": 380} | figure[
            "layout"
        ]
        content = json.dumps(figure | {"layout": layout}).replace("<", "\\u003c")
        self._add(f'<figure><script type="application/json">{content}</script></figure>')
        self._has_figures = True

    def sound(self, name: str, wav: bytes) -> None:
        source = f"data:audio/wav;base64,{base64.b64encode(wav).decode()}"
        self._add(f'<p><audio controls src="{source}"></audio> {escape(name)}</p>')

    def html(self) -> str:
        style, script = (
            Path(__file__).with_name(f"report.{x}").read_text("utf-8") for x in ("css", "js")
        )
        scripts = f"<script>{get_plotlyjs()}</script><script>{script}</script>" * self._has_figures
        return (
            '<!doctype html><html lang="en"><meta charset="utf-8">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">'
            f"<title>{self._title}</title><style>{style}</style><h1>{self._title}</h1>"
            f"{''.join(self._parts)}{scripts}</html>"
        )


def _cell(value: object) -> str:
    return escape(str(value)[:_LONGEST_TEXT])


def _rounded(value: Any) -> object:
    with suppress(ValueError, TypeError):
        if not str(value).lstrip("-").isdecimal():
            return f"{float(value):.5g}"
    return "" if value is None else value
