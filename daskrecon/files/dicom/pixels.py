"""A DICOM file's stored values, checked against its size and read a frame at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.base import parsing
from daskrecon.files.dicom.compressed import Fragments, claimed_shape, find_frames
from daskrecon.files.dicom.deflated import Inflating
from daskrecon.files.dicom.header import PixelElement, first
from daskrecon.files.limits import MOST_INFLATION, check_packed, check_shape
from daskrecon.stores.input_files import note_input


@dataclass(frozen=True)
class Pixels:
    """All that a worker needs to decode frames, so that the header is parsed just once."""

    path: Path
    file_size: int
    shape: tuple[int, int, int]  # frame, row, column
    syntax: Any
    element: PixelElement
    options: dict[str, Any]  # for pydicom's decoder
    compressed: tuple[Fragments, ...]

    def read(self, frames: Sequence[int]) -> Iterator[tuple[int, Array]]:
        """Each with its number, in the file's order, since a deflated file cannot step back."""
        from pydicom.encaps import encapsulate
        from pydicom.pixels import get_decoder

        with parsing(self.path, "DICOM"):
            if self.path.stat().st_size != self.file_size:
                raise InputError(f"{self.path} has changed since it was opened; open it again")
            decoder = get_decoder(self.syntax)
            for frame, data in self._bytes(sorted(set(frames))):
                source = encapsulate([self._checked(data)]) if self.compressed else data
                yield frame, decoder.as_array(source, index=0, raw=True, **self.options)[0]

    def _bytes(self, frames: list[int]) -> Iterator[tuple[int, bytes]]:
        size = math.prod(self.shape[1:]) * self.options["bits_allocated"] // 8
        with self.path.open("rb") as file:
            file.seek(self.element.body)
            source = Inflating(file) if self.syntax.is_deflated else file
            for frame in frames:
                whole = ((self.element.offset + frame * size, size),)
                parts = []
                for offset, length in self.compressed[frame] if self.compressed else whole:
                    source.seek(offset)
                    parts.append(source.read(length))
                    if len(parts[-1]) < length:
                        raise EOFError(f"frame {frame + 1} is cut short")
                yield frame, b"".join(parts)

    def _checked(self, stream: bytes) -> bytes:
        claimed = claimed_shape(stream)
        if claimed and math.prod(claimed) > math.prod(self.shape[1:]):
            raise InputError(
                f"the frames of {self.path} should have shape {self.shape[1:]}, but a compressed "
                f"one claims {claimed}; copy or export it again"
            )
        return stream


def pixels_of(dataset: Any, path: Path) -> Pixels:
    from pydicom.pixels import as_pixel_options, get_decoder
    from pydicom.uid import RLELossless

    element, syntax = dataset.pixel_element, dataset.file_meta.TransferSyntaxUID
    if not element or first(dataset, "SamplesPerPixel", 1) != 1 or dataset.BitsAllocated % 8:
        kind = getattr(dataset.get("SOPClassUID"), "name", "file")
        raise InputError(f"{path} should hold gray pixels, but this {kind:.60} has none")
    shape = int(first(dataset, "NumberOfFrames", 1)), int(dataset.Rows), int(dataset.Columns)
    check_shape(path, shape)
    check_shape(path, shape[1:], at_once=True)
    if not get_decoder(syntax).is_available:
        raise InputError(f"{path} is compressed as {syntax.name}; pip install 'pylibjpeg[all]'")
    file_size, wanted = path.stat().st_size, math.prod(shape) * dataset.BitsAllocated // 8
    compressed: tuple[Fragments, ...] = ()
    if syntax.is_compressed:
        rle = syntax == RLELossless
        compressed = find_frames(path, element.offset, shape[0], rle=rle)
        least = min(sum(length for _, length in frame) for frame in compressed)
        check_packed(path, wanted // shape[0], least, "rle" if rle else None)
        size = wanted
    else:
        room = file_size * (MOST_INFLATION["deflate"] if syntax.is_deflated else 1) - element.offset
        size = min(element.length, room)
    if size not in (wanted, wanted + wanted % 2):
        raise InputError(
            f"{path} should have {wanted} bytes of pixels for shape {shape}, but has {size}: "
            "it is truncated, or the header's sizes are wrong"
        )
    if syntax.is_deflated:
        with path.open("rb") as file:
            file.seek(element.body)
            if not Inflating(file).ends_at(element.offset + element.length):
                raise InputError(
                    f"{path} should inflate to {wanted} bytes of pixels, but does not: it is "
                    "truncated or damaged; copy or export it again"
                )
    options = as_pixel_options(dataset, number_of_frames=1, pixel_keyword="PixelData")
    options.pop("extended_offsets", None)
    options |= {"pixel_vr": element.vr} if element.vr else {}
    return Pixels(note_input(path), file_size, shape, syntax, element, options, compressed)
