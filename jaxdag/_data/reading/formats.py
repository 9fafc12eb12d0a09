"""Reading a table from a file. The content decides the format, whatever the file's name."""

import dataclasses
import os
import re
from pathlib import Path
from typing import IO, Any, NamedTuple

import pandas as pd

from jaxdag._data.reading import binary, statistical
from jaxdag._data.reading.delimited import read_delimited
from jaxdag._data.reading.json_tables import read_json
from jaxdag._data.reading.options import Options
from jaxdag._data.reading.text import as_utf8, read_bytes, unpacked
from jaxdag._data.reading.triangle import read_triangle
from jaxdag._support.errors import InputError

File = str | os.PathLike[str] | IO[Any]

_TYPED: list[tuple[bytes, statistical.Reading]] = [
    (rb"PAR1.*\0", binary.read_parquet),
    (rb"ARROW1\0|FEA1.*\0|\xff{4}.{3}\0", binary.read_arrow),
    (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", statistical.read_stata),
    (rb"\$FL[23]@", statistical.with_readstat("read_sav")),
    (rb".{0,200}SPSS PORT FILE", statistical.with_readstat("read_por")),
    (rb"\0{12}\xc2\xea\x81\x60", statistical.with_readstat("read_sas7bdat")),
    (rb"HEADER RECORD\*{7}LIB", statistical.with_readstat("read_xport")),
    (rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]", statistical.read_r),
]
"""How each format with typed columns begins, and its reader."""

_REFUSED = {
    rb"\x89HDF\r\n": "an HDF5 file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"SQLite format 3\0": "an SQLite database",
    rb".{8}DUCK.*\0": "a DuckDB database",
    rb"\0\x01\0\0Standard (Jet|ACE) DB": "an Access database",
    rb"MATLAB \d.*\0": "a MATLAB file",
    rb"ORC.*\0": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"%PDF-": "a PDF document",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb".{257}ustar[\0 ]": "a tar archive",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"(?i:\s*<(\?xml|!doctype html|html|table)\b)": "an HTML or XML document",
    rb"(?i:(\s|%[^\n]*\n)*@relation\s)": "an ARFF file",
}


class Content(NamedTuple):
    """A file's cells, the decimal mark of those that are text, and a covariance's sample size."""

    frame: pd.DataFrame
    decimal: str | None = None
    sample_size: int | None = None


def read_file(file: File, options: Options) -> Content:
    """Read a path, or a file that is open."""
    if isinstance(file, str | os.PathLike):
        if Path(file).suffix.lower() == ".jkl":
            raise InputError(
                f"{file} holds scores, and this needs a table. Give it to fit instead."
            )
        source, raw = str(file), read_bytes(Path(file))
    else:
        source, raw = str(getattr(file, "name", "the file")), file.read()
        raw = unpacked(raw, source) if isinstance(raw, bytes) else raw
    if isinstance(raw, str):
        raw, options = raw.encode(), dataclasses.replace(options, encoding=None)
    for start, read in _TYPED:
        if _begins(raw, start):
            return Content(_read_typed(read, raw, source, options))
    for start, kind in _REFUSED.items():
        if _begins(raw, start):
            raise InputError(
                f"{source} is {kind}, which jaxdag does not read. Save the table as CSV, or load "
                "it yourself and give the DataFrame."
            )
    if raw.startswith(binary.WORKBOOK):
        raw = binary.sheet_as_csv(raw, source, options.sheet)
        options = dataclasses.replace(options, separator=",")
    else:
        raw = as_utf8(raw, source, options.encoding)
    if (frame := read_json(raw, source)) is not None:
        return Content(frame)
    if triangle := read_triangle(raw):
        return Content(triangle[0], sample_size=triangle[1])
    return Content(*read_delimited(raw, source, options))


def _begins(raw: bytes, pattern: bytes) -> bool:
    return bool(re.match(pattern, raw[: 2**16], re.DOTALL))


def _read_typed(
    read: statistical.Reading, raw: bytes, source: str, options: Options
) -> pd.DataFrame:
    try:
        return read(raw, source, options)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own, and lets others through.
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(f"{source} is damaged or cut short ({cause}). Copy it again.") from None
