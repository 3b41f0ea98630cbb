"""The rows of a file with a JSON object on each line. A nested key is named like ``data.time``."""

import contextlib
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from qbounds.errors import ModelError
from qbounds.traces._reading._rows import BATCH, BLANK, Batch, Ledger
from qbounds.traces._reading._source import Source

# Numbers stay as text, to be read in the same way as those of a CSV file.
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).raw_decode
_Path = tuple[str, ...]


def is_json(head: str) -> bool:
    """Whether the text starts with an object, or most of its lines do, as after a banner."""
    lines = [line.strip(BLANK) for line in head.splitlines() if line.strip(BLANK)]
    objects = sum(line.startswith("{") for line in lines)
    return objects > len(lines) / 2 or bool(re.match(r'(\[\s*)?\{\s*"', head.lstrip(BLANK)))


class JsonLines:
    separator = ""

    def __init__(self, source: Source) -> None:
        self._source = source
        paths: dict[_Path, None] = {}
        for text in source.head.replace("\r", "\n").split("\n"):
            with contextlib.suppress(ValueError, RecursionError):
                paths.update(dict.fromkeys(_paths(_decode(text.strip(BLANK))[0])))
        self._paths = [path for path in paths if path]
        if not self._paths:
            raise ModelError(
                "the file is JSON, but does not have one object on each line; "
                "jq -c '.[]' turns an array into that form"
            )
        self.names = [".".join(path) for path in self._paths]

    def batches(self, columns: Sequence[int], ledger: Ledger) -> Iterator[Batch]:
        paths = [self._paths[i] for i in columns]
        lines: list[int] = []
        cells: list[str] = []
        for line, text in enumerate(self._source.text, start=1):
            if not (text := text.strip(BLANK)):
                ledger.left_out["{} with nothing in"] += 1
                continue
            try:
                record, end = _decode(text)
            except (ValueError, RecursionError):
                record, end = None, 0
            if end != len(text) or not isinstance(record, dict):
                ledger.reject(line, "this is not one whole JSON object")
                continue
            lines.append(line)
            for path in paths:
                cells.append(_cell(record, path))
            if len(lines) == BATCH:
                yield Batch.of_rows(lines, cells)
                lines, cells = [], []
        if lines:
            yield Batch.of_rows(lines, cells)


def _paths(value: Any, above: _Path = ()) -> Iterator[_Path]:
    if not isinstance(value, dict):
        yield above
        return
    for key, inner in value.items():
        yield from _paths(inner, (*above, key))


def _cell(value: Any, path: _Path) -> str:
    try:
        for key in path:
            value = value[key]
    except (KeyError, TypeError):
        return ""
    if isinstance(value, str):
        return value
    return "" if value is None else json.dumps(value)
