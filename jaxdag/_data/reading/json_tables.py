"""Tables in JSON: an object on each line, a list of objects, or an object of columns."""

import json
import re

import pandas as pd

from jaxdag._support.errors import InputError


def read_json(text: bytes, source: str) -> pd.DataFrame | None:
    """The table, or `None` if the text is not JSON. A nested field gets a name like `a.b`."""
    if not re.match(rb'\s*(\[\s*)?\{\s*"([^"\\]|\\.)*"\s*:|\s*\[\s*\[[^][]*\]\s*,\s*\[', text):
        return None
    decoder, content, rows, place = json.JSONDecoder(), text.decode(), [], 0
    try:
        while found := _CONTENT.search(content, place):
            row, place = decoder.raw_decode(content, found.start())
            rows.append(row)
        frame = _as_frame(rows[0] if len(rows) == 1 else rows)
    except (ValueError, TypeError, AttributeError, KeyError) as error:
        raise InputError(
            f"{source} is JSON, but no table ({error}). Give an object for each row."
        ) from None
    for name, column in frame.items():
        if column.dtype == object and column.map(lambda cell: isinstance(cell, list | dict)).any():
            raise InputError(f"The field {name!r} of {source} holds lists. Give one value a row.")
    return frame


_CONTENT = re.compile(r"\S")


def _as_frame(found: list[dict[str, object]] | dict[str, list[object]]) -> pd.DataFrame:
    """The forms with a key "data" are those that pandas calls split and table."""
    if isinstance(found, list):
        lists = isinstance(found[0], list)
        return pd.DataFrame(found).add_prefix("x") if lists else pd.json_normalize(found)
    if {"columns", "data"} <= found.keys() <= {"columns", "data", "index"}:
        return pd.DataFrame(found["data"], columns=found["columns"])
    if found.keys() == {"schema", "data"}:
        return pd.DataFrame(found["data"]).drop(columns="index", errors="ignore")
    frame = pd.DataFrame(found)
    # The keys that number the rows are usually the inner ones.
    by_row = all(map(str.isdecimal, found)) and not all(str(key).isdecimal() for key in frame.index)
    return frame.T.infer_objects() if by_row else frame
