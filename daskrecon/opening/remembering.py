"""What a scan keeps of its file, and options that would undo or repeat what it has had."""

from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.files.base import Reading
from daskrecon.files.nuclides import half_life_of, nuclides_in
from daskrecon.files.options import ScanOptions
from daskrecon.geometry.patient import Placement
from daskrecon.models.acquisition import Acquisition
from daskrecon.models.layers import CORRECTIONS
from daskrecon.specs import digest

JOINED = "factors of its beds or photopeaks"
_TRANSMISSION = "attenuation factors"
_LAYERS = CORRECTIONS | {JOINED: "efficiency", _TRANSMISSION: "efficiency"}
_OPTIONS = {
    "normalization": ("norm",),
    "randoms": ("randoms", "singles"),
    "scatter": ("scatter",),
    _TRANSMISSION: ("transmission",),
}


def check_applied(reading: Reading, options: ScanOptions) -> None:
    for name in reading.acquisition.applied if reading.acquisition else ():
        layer, again = _LAYERS[name], options.given(*_OPTIONS.get(name, ()))
        if options.given(layer) and not again:
            reading.conflict(
                f"--{layer} replaces the scan's own, which holds the {name}; to have both, open "
                "its file again"
            )
        elif again and not options.given(layer):
            raise InputError(
                f"this scan has its {name} already, in its {layer}; leave out "
                f"--{next(iter(again))}, or open its file again for another"
            )


def acquisition_of(scan: Scan, reading: Reading, options: ScanOptions) -> Acquisition:
    own = reading.acquisition or _stated(reading)
    applied = [name for name in own.applied if not options.given(_LAYERS[name])]
    applied += ["scatter"] * (options.scatter in ("dew", "tew"))
    applied += [_TRANSMISSION] * (options.transmission is not None)
    if (events := scan.events) and events.is_timed and not reading.acquisition:
        own = own.replace(seconds=events.seconds, duration=events.seconds)
    return own.replace(applied=applied)


def _stated(reading: Reading) -> Acquisition:
    timing, study = (
        reading.timing,
        reading.identity and reading.identity.elements.get("StudyInstanceUID"),
    )
    placement = reading.placement or Placement()
    bed = timing.bed if placement.offset is None else None  # or else it is in the origin
    return Acquisition(
        start=timing.start,
        seconds=timing.seconds,
        duration=timing.duration,
        # The further the bed has gone in, the nearer the feet is what the scanner sees.
        advance=(bed or 0) * (-1 if placement.position.feet_first else 1),
        nuclides=[each.name for each in nuclides_in(reading.nuclides)],
        half_life=half_life_of(reading).seconds,
        decay_doubt=half_life_of(reading).doubt,
        window=reading.window.ranges if reading.window else (),
        study=digest(str(study)) if study else None,
    )
