"""From a file to UTF-8: compression, encodings and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path

import charset_normalizer

from jaxdag._data.reading.options import option
from jaxdag._support.errors import DataWarning, InputError, listed, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}

_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "big5", "cp949"]
"""What Windows saves text in where the script is not Latin."""

_DAMAGE = OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError

_SAMPLE = 2**16


def read_bytes(path: Path) -> bytes:
    """A file's content, decompressed."""
    try:
        return unpacked(path.expanduser().read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def unpacked(raw: bytes, source: str) -> bytes:
    """Decompress a file's content. Its first bytes decide the format, and not its name."""
    try:
        if raw.startswith(b"\x1f\x8b"):
            return gzip.decompress(raw)
        if raw.startswith(b"\xfd7zXZ\0"):
            return lzma.decompress(raw)
        if re.match(rb"BZh\d1AY&SY", raw):
            return bz2.decompress(raw)
        if not raw.startswith(b"PK\3\4"):
            return raw
        archive = zipfile.ZipFile(io.BytesIO(raw))
        members = [name for name in archive.namelist() if not re.search("^__MACOSX|/$", name)]
        if {"[Content_Types].xml", "mimetype"}.intersection(members):  # A workbook.
            return raw
        if len(members) == 1:
            return archive.read(members[0])
    except (*_DAMAGE, zipfile.BadZipFile) as error:
        raise InputError(f"{source} is damaged or cut short ({error}). Copy it again.") from None
    raise InputError(f"{source} holds several files: {listed(members, 3)}. Give one table.")


def read_text(path: Path) -> str:
    """A file's text, with plain line ends."""
    return as_utf8(read_bytes(path), str(path), None).decode()


def as_utf8(raw: bytes, source: str, encoding: str | None) -> bytes:
    """Text with plain line ends and no byte-order mark. `source` names it in messages."""
    encoding = encoding or _marked(raw)
    if encoding or not raw.isascii():
        try:
            text = raw.decode(encoding or "utf-8")
        except LookupError:
            raise InputError(f"Unknown encoding {encoding!r}. Give one like 'cp1252'.") from None
        except UnicodeError:
            if encoding:
                raise InputError(
                    f"{source} is not {encoding} text throughout. Save it as UTF-8, or name its "
                    f"encoding, as with {option('encoding', 'cp1252')}."
                ) from None
            text = _legacy(raw, source)
        raw = text.lstrip("\ufeff").encode()
    if b"\0" in raw:
        raise InputError(
            f"{source} is not text, or any other form of table that is known. Save it as CSV."
        )
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw.removesuffix(b"\x1a")  # DOS ends a file with this byte.


def _marked(raw: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zeros in every second byte."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = (raw[start:_SAMPLE:2].count(0) for start in (0, 1))
    if abs(even - odd) > min(len(raw), _SAMPLE) / 5:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _legacy(raw: bytes, source: str) -> str:
    """Guess the code page, which a file does not record, and warn. No number depends on it."""
    if b"\0" in raw:
        return "\0"
    text = raw.decode(errors="replace")
    if 0 < 4 * text.count("\ufffd") <= len(re.findall(r"[^\0-\x7f]", text)):
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        warn(DataWarning(f"{source} is UTF-8 but for a stray byte on line {line}. Correct it."))
        return text
    words = [word.group() for word in re.finditer(rb"[ -~]{0,12}[\x80-\xff]+[!-~]{0,12}", raw)]
    foreign = b"\n".join(dict.fromkeys(words))[:_SAMPLE]
    encoding = "cp1252"
    if re.search(rb"[\x80-\xff]{4}", foreign):  # A Latin script has ASCII letters in between.
        best = charset_normalizer.from_bytes(foreign, cp_isolation=_CODE_PAGES).best()
        encoding = best.encoding if best else encoding
    try:
        text = raw.decode(encoding)
    except UnicodeError:
        text = raw.decode(encoding := "latin-1")
    example = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)
    message = (
        f"{source} is not UTF-8, and was read as {encoding}, which gives "
        f"{example and example.group()!r}. If that is wrong, name the encoding, as with "
        f"{option('encoding', 'cp1250')}."
    )
    warn(DataWarning(message))
    return text
