"""All the options of `open_scan`: those that readers see, and each correction's own."""

from typing import TYPE_CHECKING, Any, ClassVar, Literal

from pydantic import create_model

from daskrecon.files.options import Numbers, ReadOptions
from daskrecon.opening.corrections import OPTIONS
from daskrecon.opening.corrections.base import Need, Opened, Option
from daskrecon.specs import NonNegative, Positive

_AXES_ON_REQUEST = "NXtomo", "NeXus", "Data Exchange"
_TYPES = {"number": float, "positive": Positive, "non-negative": NonNegative, "numbers": Numbers}


def _field(option: Option) -> tuple[Any, Any]:
    if option.accepts == "any":
        return Any, option.default
    kind: Any = (
        _TYPES[option.accepts] if isinstance(option.accepts, str) else Literal[option.accepts]
    )
    return kind | None if option.default is None else kind, option.default


if TYPE_CHECKING:

    class ScanOptions(ReadOptions):
        def __init__(self, **fields: Any) -> None: ...
        def __getattr__(self, name: str) -> Any: ...

else:
    ScanOptions = create_model(
        "ScanOptions", __base__=ReadOptions, **{each.name: _field(each) for each in OPTIONS}
    )


class BedOptions(ScanOptions):
    """For an input that is joined with others."""

    is_joined: ClassVar[bool] = True


def _uses_energy(opened: Opened) -> bool:
    """A map that is not converted is still compared with the window's energies."""
    reading = opened.reading
    is_converted = "hu" in (reading.scan.get("mu_units"), opened.options.mu_units)
    return is_converted or bool(reading.window and reading.window.ranges)


def _has_bare_array(opened: Opened) -> bool:
    names = "background", "efficiency", "blank", "dark", "transmission", "norm", "lower_window"
    is_open = not opened.reading.axes_known or opened.reading.format in _AXES_ON_REQUEST
    return is_open or bool(opened.options.given(*names))


def _has_own_duration(opened: Opened) -> bool:
    frames = opened.scan.facts.frames
    return not (frames and frames.decays)


def _uses_duration(opened: Opened) -> bool:
    scan = opened.scan
    is_decaying = scan.clock.half_life or scan.provenance.half_life
    return bool(is_decaying) or opened.options.singles is not None


def _has_blur(opened: Opened) -> bool:
    return any(each.geometry.to_json().get("psf") for each in opened.scan.measurements)


_MAP = Need("a --mu-map", lambda opened: "mu_map" in opened.scan.layers)
NEEDS: dict[str, tuple[Need, ...]] = {each.name: each.needs for each in OPTIONS} | {
    "mu_units": (_MAP,),
    "energy": (_MAP, Need("CT numbers or several photopeaks to convert", _uses_energy)),
    "axes": (Need("a bare array", _has_bare_array),),
    "duration": (
        Need("a scan that lacks the times of frames", _has_own_duration),
        Need("a --half-life or --singles", _uses_duration),
    ),
    "axial_blur": (Need("--psf or --collimator", _has_blur),),
}
