"""Text as people save it."""

import codecs
import re
from pathlib import Path

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError

_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(content: bytes, *, partial: bool = False) -> str:
    """By its byte-order mark, else as UTF-8, else as Latin-1. It may stop in mid-character."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    try:
        return codecs.getincrementaldecoder(encoding)().decode(content, final=not partial)
    except UnicodeError:
        return content.decode("latin-1")


def read_list(path: Path) -> Array:
    """Numbers, one on each line or all on one."""
    lines = (line.split("#")[0].strip() for line in decode(path.read_bytes()).splitlines())
    rows = [re.split(r"\s*,\s*|\s+", line) for line in lines if line]
    if len(rows) > 1 and any(len(row) > 1 for row in rows):
        raise InputError(f"{path} should have one number on each line, with a point for decimals")
    try:
        return np.array([float(cell) for row in rows for cell in row])
    except ValueError as error:
        raise InputError(f"{path} should hold numbers alone: {error}") from None
