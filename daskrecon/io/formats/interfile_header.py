"""The `key := value` lines of an Interfile header, and the data file that it names."""

import math
import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from daskrecon.errors import InputError
from daskrecon.io.formats.base import Reading, files_in, first_bytes
from daskrecon.io.formats.limits import LARGEST_HEADER, check_shape
from daskrecon.io.formats.raw import RawArray
from daskrecon.io.formats.text import as_float, decode, lines_of, looks_grouped, typed

_SEPARATOR = re.compile(r":[ \t]*=")
_END = "endofinterfile"
_KINDS = {"unsigned integer": "u", "signed integer": "i"}
_KINDS |= dict.fromkeys(["float", "short float", "long float"], "f")
_BLOCK_BYTES = 2048


def normalized(text: str) -> str:
    return re.sub(r"[\s_!]", "", typed(text)).lower().replace("centre", "center")


def is_interfile(head: bytes) -> bool:
    return any(normalized(line).startswith("interfile:=") for line in lines_of(decode(head))[:32])


class Header:
    """Keys repeat for each head and energy window, so all their values are kept, in order."""

    def __init__(self, path: Path) -> None:
        self.path = path
        content = first_bytes(path, LARGEST_HEADER + 1)
        text = decode(content)
        self.entries: list[tuple[str, str]] = []
        self._comments: list[tuple[str, str]] = []
        for line in lines_of(re.sub(r"\\[ \t]*(\r\n|\r|\n)", "", text)):
            live, _, comment = line.partition(";")
            said = live if live.strip() else comment.lstrip("# \t").partition(";")[0]
            key, *value = _SEPARATOR.split(said, maxsplit=1)
            if normalized(live).startswith(_END):
                return
            if value:
                entries = self.entries if live.strip() else self._comments
                entries.append((normalized(key), value[0].strip()))
        if len(content) > LARGEST_HEADER and "\x1a" not in text:
            raise self.error(f"the header is longer than the limit of {LARGEST_HEADER:,} bytes")

    def adopt_comments(self, *keys: str) -> None:
        """Take these keys from comments, where no live line gives them."""
        for key in keys:
            if not self.all(key):
                self.entries += [entry for entry in self._comments if entry[0] == normalized(key)]

    def each(self, key: str) -> list[str]:
        """The values of a key, with or without an index, and empty ones too."""
        pattern = re.compile(re.escape(normalized(key)) + r"(\[\d+\])?")
        return [value for name, value in self.entries if pattern.fullmatch(name)]

    def all(self, *keys: str) -> list[str]:
        wanted = {normalized(key) for key in keys}
        return [value for key, value in self.entries if key in wanted and value]

    def text(self, *keys: str) -> str | None:
        """The value of a key that may be repeated, but not with another value."""
        values = self.all(*keys)
        if len({as_float(value) or normalized(value) for value in values}) > 1:
            raise self.error(f"'{keys[0]}' should have one value, but has {values!s:.80}")
        return values[0] if values else None

    def choice(self, key: str, allowed: Sequence[str], value: str | None = None) -> str:
        """One of `allowed`; the first is the default."""
        value = value or self.text(key) or allowed[0]
        for option in allowed:
            if normalized(option) == normalized(value):
                return option
        raise self.error(f"'{key}' should be one of {', '.join(allowed)}, but is {value!r:.40}")

    def as_numbers(self, key: str, value: str | None) -> list[float]:
        inner = typed(value or "").strip("{} \t")
        cells = re.split(r"\s*,\s*|\s+", inner.removesuffix(",").strip()) if inner else []
        numbers = [number for cell in cells if (number := as_float(cell)) is not None]
        if len(numbers) < len(cells) or any(abs(number) > 1e18 for number in numbers):
            raise self.error(f"'{key}' should hold numbers, but is {value!r:.40}")
        return numbers

    def as_number(self, key: str, value: str | None) -> float | None:
        if value and re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", value):
            value = value if looks_grouped(value, ",") else value.replace(",", ".")
        numbers = self.as_numbers(key, value)
        if len(numbers) > 1:
            raise self.error(
                f"'{key}' should be one number, with a point for decimals and no mark for "
                f"thousands, but is {value!r:.40}"
            )
        return numbers[0] if numbers else None

    def numbers(self, *keys: str) -> list[float]:
        return self.as_numbers(keys[0], self.text(*keys))

    def number(self, *keys: str) -> float | None:
        return self.as_number(keys[0], self.text(*keys))

    def whole(
        self, *keys: str, default: int | None = None, least: int = 1, most: float = math.inf
    ) -> int:
        value = self.number(*keys)
        if value is None and default is not None:
            return default
        if value is None or not value.is_integer() or not least <= value <= most:
            found = "missing" if value is None else f"{value:g}"
            limit = "up" if most == math.inf else f"to {most}"
            raise self.error(
                f"'{keys[0]}' should be a whole number from {least} {limit}, but is {found}"
            )
        return int(value)

    def data(self, shape: tuple[int, ...], reading: Reading) -> RawArray:
        """The data, checked against the file's size. If that is missing, `reading` is told."""
        check_shape(self.path, shape)
        for key in "data compression", "data encode":
            self.choice(key, ("none",))
        blocks = self.whole("data starting block", default=0, least=0)
        keys = "data offset in bytes", "data offset in bytes [1]"
        offset = self.whole(*keys, default=_BLOCK_BYTES * blocks, least=0)
        array = RawArray(self._data_file(reading), self._dtype(reading), shape, offset)
        if reading.missing:
            return array
        size = array.path.stat().st_size
        # Some writers fill up the last block.
        if size not in (array.end, -(-array.end // _BLOCK_BYTES) * _BLOCK_BYTES):
            cause = "it is truncated, or" if size < array.end else "so"
            raise self.error(
                f"{' x '.join(map(str, shape))} values of {array.dtype.itemsize} bytes from offset "
                f"{offset} take {array.end} bytes, but {array.path.name} has {size}: {cause} the "
                "header's sizes are wrong"
            )
        return array

    def scale(self) -> float:
        """What the stored values are to be multiplied by."""
        factors = {*self.numbers("image scaling factor [1]", "image scaling factor")}
        factors |= {*self.numbers("NUD/rescale slope")}
        if not factors and as_float(units := self.text("quantification units") or "") is not None:
            factors = {*self.as_numbers("quantification units", units)}
        factors -= {1.0}
        if len(factors) > 1 or self.number("NUD/rescale intercept") or min(factors, default=1) <= 0:
            raise self.error("the data should have one positive scale and no intercept")
        return factors.pop() if factors else 1.0

    def _dtype(self, reading: Reading) -> Any:
        number_format = self.choice("number format", tuple(_KINDS))
        usual_width = {"short float": 4, "long float": 8}.get(number_format)
        width = self.whole("number of bytes per pixel", default=usual_width)
        if width not in ((4, 8) if _KINDS[number_format] == "f" else (1, 2, 4, 8)):
            raise self.error(f"there is no {number_format} of {width} bytes")
        big = self.choice("imagedata byte order", ("bigendian", "littleendian")) == "bigendian"
        if not self.all("imagedata byte order") and width > 1:
            reading.assumed.append("the byte order is not stated, so it is big-endian, the default")
        return np.dtype(f"{'>' if big else '<'}{_KINDS[number_format]}{width}")

    def _data_file(self, reading: Reading) -> Path:
        name = self.text("name of data file")
        found = self.path if name is None else self.beside(name)
        if found is None:
            reading.missing = f"the data file {name:.200} that {self.path} names is missing"
        return found or self.path

    def beside(self, name: str) -> Path | None:
        """A file that the header names, though it may have come from another system's folder."""
        name = name.strip('"')
        try:
            if (self.path.parent / name).is_file():
                return self.path.parent / name
        except OSError:
            return None
        wanted = typed(PureWindowsPath(name).name).casefold()
        found = [p for p in files_in(self.path.parent) if typed(p.name).casefold() == wanted]
        return found[0] if len(found) == 1 else None

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}: {problem}")
