"""From a text file's bytes to UTF-8."""

import codecs
import re

import chardetng_py

from forecast_platform.errors import InputError
from forecast_platform.reading.notes import Notes

_SAMPLE_BYTES = 1 << 18


def to_utf8(content: bytes, name: str, encoding: str | None, notes: Notes) -> bytes:
    """The text in UTF-8, with no byte-order mark and with plain line endings."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = encoding or "utf-16"
    if not encoding:
        encoding = str(chardetng_py.detect(_sample(content), allow_utf8=True))
        if encoding != "UTF-8":
            notes.append(f"The text was guessed to be in {encoding}. If names look wrong, give --encoding.")
    try:
        content = content.decode(encoding).encode()
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is not known. Give one such as utf-8 or cp1252.") from None
    except UnicodeError as error:
        raise InputError(
            f"{name} is not a table in {encoding}: {error}. Give its encoding with --encoding."
        ) from None
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\x00")
    if content.count(0, 0, 65536) > content.count(b"\n", 0, 65536) * 5 or re.search(
        rb"[\x01-\x07]", content[:2000]
    ):
        raise InputError(
            f"{name} is not a table in {encoding}. Give --encoding, or save it as CSV, Excel or Parquet."
        )
    content = content.replace(b"\x00", b"")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _sample(content: bytes) -> bytes:
    """Whole lines from where the text stops being ASCII. Weighing all of a large file would take minutes."""
    first = 0 if content.isascii() else len(content) - len(content.lstrip(bytes(range(128))))
    return content[max(first - 100, 0) : content.find(b"\n", first + _SAMPLE_BYTES) + 1 or None]
