"""From a text file's bytes to UTF-8."""

import codecs
import re

from forecast_platform.errors import InputError
from forecast_platform.reading.notes import Notes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MIXED = "utf-8 with cp1252"
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949", "cp950", "gb18030"]


def to_utf8(content: bytes, name: str, encoding: str | None, notes: Notes) -> bytes:
    """The text in UTF-8, with no byte-order mark and with plain line endings."""
    encoding = encoding or _detect(content, notes)
    if encoding == _MIXED:
        escaped = content.decode(errors="surrogateescape")
        content, encoding = re.sub("[\udc80-\udcff]", _western, escaped).encode(), None
    try:
        if encoding:
            content = content.decode(encoding).encode()
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is not known. Give one such as utf-8 or cp1252.") from None
    except UnicodeError as error:
        raise InputError(
            f"{name} is not in {encoding}: {error}. Give its encoding with --encoding."
        ) from None
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\x00")
    if content.count(0, 0, 65536) > content.count(b"\n", 0, 65536) * 20 or re.search(
        rb"[\x01-\x07]", content[:2000]
    ):
        raise InputError(f"{name} is not a table that can be read. Save it as CSV, Excel or Parquet.")
    content = content.replace(b"\x00", b"")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _detect(content: bytes, notes: Notes) -> str | None:
    """None is UTF-8."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:2000:2], content[1:2000:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    if content.isascii() or _decodes(content, "utf-8"):
        return None
    escaped = content[:4_000_000].decode(errors="surrogateescape")
    stray = len(re.findall("[\udc80-\udcff]", escaped))
    if len(re.findall("[^\x00-\x7f]", escaped)) > 3 * stray:
        notes.append("The text is UTF-8 but for a few bytes, which were read as cp1252.")
        return _MIXED
    encoding = _code_page(content)
    notes.append(
        f"The text is not UTF-8, and was guessed to be {encoding}. If names look wrong, give --encoding."
    )
    return encoding


def _western(escape: re.Match[str]) -> str:
    return escape[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _code_page(content: bytes) -> str:
    """Latin text has its accents one or two at a time, too few for statistics to tell the code page."""
    runs = re.findall(rb"[\x80-\xff]+", content[:4_000_000])
    if sum(len(run) for run in runs if len(run) > 2) > sum(map(len, runs)) / 2:
        from charset_normalizer import from_bytes

        lines = dict.fromkeys(line for line in content[:4_000_000].splitlines() if not line.isascii())
        sample = re.sub(rb"[\d.,;]{2,}", b" ", b"\n".join(list(lines)[:200]))
        for guess in from_bytes(sample, cp_isolation=_OTHER_SCRIPTS):
            if _decodes(content, guess.encoding):
                return guess.encoding
    return "cp1252" if _decodes(content, "cp1252") else "latin-1"


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True
