"""STIR's two text files for pinhole SPECT. A value is whatever follows the next colon."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.errors import InputError
from daskrecon.files.base import Reading
from daskrecon.files.limits import LARGEST_HEADER
from daskrecon.files.text import as_float, decode, lines_of, typed
from daskrecon.geometry.base import FWHM_PER_SIGMA

_MM = 10.0


class _Values:
    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise InputError(f"--pinholes should name two files, but {path} is none")
        self.path = path
        if (size := path.stat().st_size) > LARGEST_HEADER:
            raise self.error(f"it has {size:,} bytes, and the limit is {LARGEST_HEADER:,}")
        lines = lines_of(typed(decode(path.read_bytes())))
        self.left = [line.partition(":")[2].split() for line in lines if ":" in line][::-1]

    def words(self, what: str, count: int = 1) -> list[str]:
        if not self.left or len(self.left[-1]) < count:
            raise self.error(f"{what} is missing or incomplete")
        return self.left.pop()[:count]

    def number(self, what: str, word: str | None = None) -> float:
        word = word or self.words(what)[0]
        if (number := as_float(word)) is None:
            raise self.error(f"{what} should be a number, but is {word!r:.30}")
        return number

    def error(self, problem: str) -> InputError:
        return InputError(
            f"{self.path}: {problem}; --pinholes takes the detector's file, then the collimator's"
        )


def read_pinholes(detector: Path, collimator: Path, reading: Reading) -> None:
    """Sets the reading's geometry. Its bins have been reversed, since STIR's run the other way."""
    values, stated, views = _Values(detector), reading.geometry, len(reading.counts)
    if values.number("the number of rings") != 1:
        raise values.error(
            "several rings of detectors are not read; write their holes for --geometry"
        )
    names = "sigma", "crystal's thickness", "crystal's attenuation", "number of angles"
    sigma, thickness, _, count = (values.number(f"the {name}") for name in names)
    start, step, height = (values.number(f"the {n}") for n in ("first angle", "step", "ring's z"))
    if count != views or stated.get("radius") is None or not stated.get("bin_size"):
        raise values.error(
            f"it has {count:g} angles, for a header with as many views ({views}), a radius and a "
            "pixel size"
        )
    face = np.ravel(stated["radius"]) + _MM * thickness / 2
    angles = start + step * np.arange(views)
    distance, holes = _holes(_Values(collimator), angles.tolist(), height, reading)
    reading.geometry = {
        "name": "pinhole",
        "angles": 180 - angles,
        "bin_size": stated["bin_size"],
        "row_size": stated.get("slice_size"),
        "source_distance": float(face[0]) - distance,
        "detector_distance": float(face[0]),
        "hole_diameter": holes[0]["diameter"],
        "intrinsic_fwhm": _MM * sigma * FWHM_PER_SIGMA,
        "holes": holes,
    }
    if np.ptp(face):
        raise values.error("pinholes are read for a circular orbit, but the header's radius varies")
    reading.assumed = [note for note in reading.assumed if not note.startswith("start angle")]
    reading.assume(
        f"the angles are those of {detector.name}, and photons stop halfway into the crystal"
    )


def _holes(
    values: _Values, detector_angles: list[float], height: float, reading: Reading
) -> tuple[float, list[dict[str, Any]]]:
    views = len(detector_angles)
    if (model := values.words("the model")[0].lower()) not in ("cyl", "pol"):
        raise values.error(f"the model should be cyl or pol, but is {model!r:.20}")
    radius, _, count = (
        values.number(f"the {n}") for n in ("radius", "wall's thickness", "number of holes")
    )
    if count != len(values.left) or not count:
        raise values.error(f"{count:g} holes are declared, but it has {len(values.left)}")
    by_view: list[list[dict[str, Any]]] = [[] for _ in range(views)]
    for _ in range(int(count)):
        words = values.words("a hole", 11)
        view, x, y, z, width, length, *angles = (
            values.number("a hole's value", w) for w in words[:4] + words[5:]
        )
        shape = words[4].lower()
        if view not in range(1, views + 1) or shape not in ("round", "rect"):
            raise values.error(f"a hole should be round or rect, in a view from 1 to {views}")
        if model == "cyl":
            # The second value is the hole's angle about the axis. Rounding keeps equal views equal.
            turn = math.radians(round(math.remainder(x - detector_angles[int(view) - 1], 360), 6))
            x, y = (radius + y) * math.sin(turn), (radius + y) * math.cos(turn) - radius
            if radius + y <= 0:
                raise values.error(
                    f"a hole of view {view:g} should face its detector, but lies "
                    f"{math.degrees(turn):g}° from it; in the model cyl, a hole's second value is "
                    "its angle about the axis"
                )
        if any([x, y, z, height, *angles[:2]]):
            reading.conflict(
                "no file of STIR's with holes off the middle has been tried; see that a point "
                "source comes out as one"
            )
        if shape == "rect":
            reading.assume("rectangular holes are taken as round ones of the same area")
        diameter = _MM * math.sqrt(width * length * (4 / math.pi if shape == "rect" else 1))
        # STIR's matrix moves the holes by the ring's z, and leaves the rows where they are.
        place = {"across": -_MM * x + 0.0, "along": _MM * (z + height), "out": _MM * y}
        cone = {
            "acceptance": min(90, math.sqrt(abs(angles[2] * angles[3]))),
            "tilt": (-angles[0] + 0.0, angles[1]),
        }
        by_view[int(view) - 1].append(place | cone | {"diameter": diameter})
    if all(each == by_view[0] for each in by_view):
        return _MM * radius, by_view[0]
    return _MM * radius, [hole | {"view": at} for at, each in enumerate(by_view) for hole in each]
