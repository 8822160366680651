"""Writes docs/case.schema.json and the tables of keys in docs/case-file.md from the case model."""

import json
from pathlib import Path

from pydantic.fields import FieldInfo

from rimwave import Case
from rimwave.case.model import case_schema
from rimwave.case.spelling import models_in, words_in
from rimwave.case.tables import REPEATED
from rimwave.keys.table import Table

DOCS = Path(__file__).parents[1] / "docs"
MARKER = "<!-- written by scripts/case_reference.py -->"


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    return "" if field.default in (None, [], {}) else f"`{json.dumps(field.default)}`"


def _section(title: str, model: type[Table]) -> list[str]:
    lines = [
        f"### {title}",
        "",
        str(model.__doc__),
        "",
        "| Key | Default | Meaning |",
        "|---|---|---|",
    ]
    for name, field in model.model_fields.items():
        if name != "type":
            choices = ", ".join(f"`{word}`" for word in words_in(field.annotation))
            meaning = f"{field.description} {choices}".strip()
            lines.append(f"| `{name}` | {_default(field)} | {meaning} |")
    return [*lines, ""]


def current_files() -> dict[Path, str]:
    lines = []
    for table, field in Case.model_fields.items():
        for model in models_in(field.annotation):
            title = f"`[[{table}]]`" if table in REPEATED else f"`[{table}]`"
            title = "`[data.NAME]`" if table == "data" else title
            if "type" in model.model_fields:
                title += f' with `type = "{words_in(model.model_fields["type"].annotation)[0]}"`'
            lines += _section(title, model)
    introduction = (DOCS / "case-file.md").read_text().partition(MARKER)[0]
    return {
        DOCS / "case-file.md": "\n".join([introduction + MARKER, "", *lines]),
        DOCS / "case.schema.json": json.dumps(case_schema(), indent=2) + "\n",
    }


if __name__ == "__main__":
    for path, text in current_files().items():
        path.write_text(text)
