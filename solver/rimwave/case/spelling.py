"""Checks the keys and words of a case, forgiving letter case and suggesting the right ones."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any, Literal, get_args, get_origin

from rimwave.keys.table import Table
from rimwave.support.errors import InputError, suggest


def plain_key(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().lower().replace("-", "_")


def canonical(table: Any, model: type[Table], where: str = "") -> dict[str, Any]:
    """A copy of a table with its keys and words as the model spells them."""
    if not isinstance(table, Mapping):
        raise InputError(f"{where}: expected a table. Write [{where}] with its keys below it.")
    result: dict[str, Any] = {}
    for written, value in table.items():
        name = plain_key(str(written))
        path = f"{where}.{name}".lstrip(".")
        if name not in model.model_fields:
            raise InputError(f"{path}: unknown key. {_advice(name, model)}")
        if name in result:
            raise InputError(f"{path} is given twice, in different letter case. Keep one.")
        if value is not None:
            result[name] = _canonical_value(value, model.model_fields[name].annotation, path)
    return result


def _advice(name: str, model: type[Table]) -> str:
    homes = [
        f"[{table}]"
        for table, field in model.model_fields.items()
        if any(name in inner.model_fields for inner in models_in(field.annotation))
    ]
    return f"It belongs under {' or '.join(homes)}." if homes else suggest(name, model.model_fields)


def _canonical_value(value: Any, annotation: Any, path: str) -> Any:
    models, words = models_in(annotation), words_in(annotation)
    if models and any(get_origin(x) is list for x in _parts(annotation)):
        entries = value if isinstance(value, list | tuple) else [value]
        paths = entry_paths(path, len(entries))
        return [
            canonical(entry, _model_of(entry, models, where), where)
            for entry, where in zip(entries, paths, strict=True)
        ]
    if models and any(get_origin(x) is dict for x in _parts(annotation)):
        if not isinstance(value, Mapping):
            raise InputError(
                f"{path}: expected tables. Write [{path}.NAME] above the keys of each."
            )
        return {name: canonical(x, models[0], f"{path}.{name}") for name, x in value.items()}
    if models:
        return canonical(value, models[0], path)
    return _word(value, words, path) if words else value


def entry_paths(path: str, count: int) -> list[str]:
    """How messages and --set call the entries of [[bulk]] and the like."""
    return [path] if count == 1 else [f"{path}[{index}]" for index in range(count)]


def _model_of(entry: Any, models: list[type[Table]], path: str) -> type[Table]:
    if len(models) == 1 or not isinstance(entry, Mapping):
        return models[0]
    by_type = {words_in(model.model_fields["type"].annotation)[0]: model for model in models}
    given = {plain_key(str(name)): value for name, value in entry.items()}
    if "type" not in given:
        raise InputError(f"{path}.type is missing. Choose from: {', '.join(by_type)}.")
    return by_type[_word(given["type"], list(by_type), f"{path}.type")]


def _word(value: Any, words: list[str], path: str) -> str:
    word = re.sub("[_– ]", "-", plain_key(str(value)))
    if word not in words:
        raise InputError(f"{path}: unknown value {value!r}. {suggest(word, words)}")
    return word


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _parts(argument)


def models_in(annotation: Any) -> list[type[Table]]:
    return [x for x in _parts(annotation) if isinstance(x, type) and issubclass(x, Table)]


def words_in(annotation: Any) -> list[str]:
    literals = [x for x in _parts(annotation) if get_origin(x) is Literal]
    return [word for literal in literals for word in get_args(literal) if isinstance(word, str)]
