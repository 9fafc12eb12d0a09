"""Tidying columns of text: gaps become NaN, numbers become numbers, and spellings become one.

Each distinct text is looked at once. A column of both numbers and text keeps both.
"""

import unicodedata
from collections import defaultdict
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxdag._data.reading import numbers
from jaxdag._data.reading.layout import clean
from jaxdag._data.reading.options import Options
from jaxdag._support.errors import DataWarning, listed, warn

_GAPS_AMONG_NUMBERS = [".", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "na", "n/a", "n.a.", "nan"]
_GAPS_AMONG_NUMBERS += ["none", "null"]

_TRUTHS = {"true": True, "false": False}

_SHORT_WORDS = {"no", "ok", "on", "up", "ja", "y", "n", "m", "f"}
"""Other labels of one or two letters may differ by case alone, as the genotypes Aa and aa do."""


def tidy(
    frame: pd.DataFrame, options: Options, decimal: str | None, labels: Collection[Hashable] = ()
) -> pd.DataFrame:
    """Tidy every column. The text in those named as `labels` is not read as numbers."""
    # A nullable float can hold NaN beside its own mark of a missing value.
    if nullable := [
        v for v, x in frame.dtypes.items() if x.kind == "f" and not isinstance(x, np.dtype)
    ]:
        frame = frame.astype(dict.fromkeys(nullable, np.float64))
    texts = {name: _Texts(col, options.missing) for name, col in frame.items() if _is_text(col)}
    spelt = (text.replace(",", ".") if decimal == "," else text for text in options.missing)
    codes = [float(code) for code in spelt if _is_code(code)]
    if not (texts or codes):
        return frame
    marks = {name: numbers.decimal_mark([column.cells]) for name, column in texts.items()}
    decimal = decimal or next((mark for mark in marks.values() if mark), None)
    frame = frame.copy(deep=False)
    for name, column in texts.items():
        mark = options.decimal or marks[name] or decimal
        if not mark and name not in labels:
            numbers.refuse_ambiguous(str(name), column.cells, ",")
        is_text = name in labels or (
            name not in options.continuous and numbers.are_items(column.cells)
        )
        frame[name] = column.tidied(str(name), None if is_text else mark or ".")
    return frame.mask(frame.isin(codes)) if codes else frame


def _is_text(column: pd.Series) -> bool:
    if column.dtype != object:
        return column.dtype.kind in "OU" and pd.api.types.is_string_dtype(column.dtype)
    return pd.api.types.infer_dtype(column) not in ["date", "datetime", "time"]


def _is_code(text: str) -> bool:
    return bool(np.isfinite(pd.to_numeric(text, errors="coerce")))


class _Texts:
    """A column as its distinct `cells`, and each row's place among them or -1."""

    def __init__(self, column: pd.Series, missing: Collection[str]) -> None:
        places, distinct = pd.factorize(column.astype("string"))
        cleaned = pd.Series([clean(cell) for cell in distinct.tolist()], dtype="string")
        merged, cells = pd.factorize(cleaned.mask(cleaned.isin(missing)))
        self.cells = pd.Series(cells, dtype="string")
        self._places: Int[np.ndarray, " rows"] = np.append(merged, -1)[places]
        self._counts = np.bincount(self._places + 1, minlength=len(cells) + 1)[1:]

    def tidied(
        self, name: str, decimal: str | None
    ) -> np.ndarray | pd.api.extensions.ExtensionArray:
        folded = self.cells.str.lower()
        if len(folded) and folded.isin(_TRUTHS).all():
            return pd.array([*folded.map(_TRUTHS), None], "boolean")[self._places]
        values = np.full(len(folded), np.nan)
        if decimal:
            values = numbers.as_numbers(self.cells, decimal)
        text, gaps = np.isnan(values), folded.isin(_GAPS_AMONG_NUMBERS).to_numpy()
        if self._counts[~text].sum() >= self._counts[text & ~gaps].sum():
            text &= text.all() | ~gaps
        if not text.any():
            return np.append(values, np.nan)[self._places]
        cells = np.array([int(x) if x.is_integer() else x for x in values.tolist()], object)
        cells[text] = _one_spelling(name, self.cells[text].tolist(), self._counts[text])
        return np.append(cells, [np.nan])[self._places]


def _one_spelling(name: str, texts: list[str], counts: Int[np.ndarray, " texts"]) -> list[str]:
    """Replace texts that differ only by case, width or a full stop by their commonest spelling."""
    groups = defaultdict(list)
    for _, text in sorted(zip((-counts).tolist(), texts, strict=True)):
        groups[_word(text)].append(text)
    chosen: dict[str, str] = {}
    for word, spellings in groups.items():
        if len(spellings) == 1:
            continue
        usual = {word, word.upper(), word.title(), word.capitalize()}
        # One odd spelling is allowed for a word, as in "NHS trust".
        one_label = len(word) > 2 and len(set(spellings) - usual) <= _is_word(word)
        if one_label or word in _SHORT_WORDS:
            chosen |= dict.fromkeys(spellings, spellings[0])
        elif len(groups) <= counts.sum() / 2:
            message = (
                f"In column {name!r}, {listed(map(repr, spellings))} differ only by case, and are "
                "kept as different levels. If they are one, spell them alike."
            )
            warn(DataWarning(message))
    return [chosen.get(text, text) for text in texts]


def _word(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().removesuffix(".")


def _is_word(text: str) -> bool:
    """Whether a text is a word and not a genotype, which has each letter twice."""
    return text[::2] != text[1::2]
