"""Text and numbers as people save them."""

import codecs
import math
import re
import unicodedata
from collections.abc import Iterator

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_LINE_END = re.compile(r"\r\n|\r|\n")
_PIECE = 1 << 14  # characters; as lists of lines and cells they take some 50 times as many bytes
_INVISIBLE = dict.fromkeys([0xFEFF, 0x200B]) | {0x2212: "-"}


def _encoding(content: bytes) -> str:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    # Without a mark, UTF-16 shows in the zero that goes with every Latin letter or digit.
    even, odd = content[:16:2], content[1:16:2]
    if len(odd) > 1 and ((not any(odd) and all(even)) or (not any(even) and all(odd))):
        return "utf-16-le" if any(even) else "utf-16-be"
    return "utf-8"


def decode(content: bytes) -> str:
    """By its byte-order mark, else as UTF-8, else as Latin-1. It may stop in mid-character."""
    encoding = _encoding(content)
    try:
        return codecs.getincrementaldecoder(encoding)().decode(content)
    except UnicodeError as error:
        if encoding.startswith("utf-8"):
            return content.removeprefix(codecs.BOM_UTF8).decode("latin-1")
        return content[: getattr(error, "start", 0)].decode(encoding, "replace") + "\ufffd"


def lines_of(text: str) -> list[str]:
    """Unlike `splitlines`, this leaves alone the odd characters of other code pages."""
    return _LINE_END.split(text.partition("\x1a")[0])


def pieces_of(text: str) -> Iterator[str]:
    """Runs of whole lines, without the line ends between the runs."""
    start = 0
    while end := _LINE_END.search(text, start + _PIECE):
        yield text[start : end.start()].removesuffix("\r")
        start = end.end()
    yield text[start:]


def typed(text: str) -> str:
    """With the spaces, digits and minus of a keyboard, in place of a word processor's."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_INVISIBLE)


def as_float(text: str) -> float | None:
    """A finite number with a point for decimals. Fortran's D for an exponent counts."""
    if not _PLAIN.fullmatch(text):
        return None
    value = float(text.replace("d", "e").replace("D", "e"))
    return value if math.isfinite(value) else None


def looks_grouped(text: str, mark: str) -> bool:
    """Whether `mark` could be separating thousands."""
    return bool(re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+", text))
