"""When an Interfile study began, how long it counted, and the half-life of its nuclide."""

import datetime
import re

from daskrecon.files.base import Timing
from daskrecon.files.interfile.header import Header, normalized
from daskrecon.files.interfile.study import UNSTATED
from daskrecon.models.clock import NO_DATE

_LONGEST = 1e8  # seconds
_HALF_LIVES = "radionuclide halflife (sec)", "isotope gamma halflife (sec)"
_ZONE = r"(?:gmt|utc|z)?(?:([+-])(\d\d?):?(\d\d)?)?"
# Siemens has the zone in the key, and STIR after the value.
_TIME_KEY = re.compile(rf"%?studytime(?:\(hh:mm:ss{_ZONE}\))?")
_TIME = re.compile(rf"(\d\d?):(\d\d?):(\d\d?(?:[.,]\d*)?){_ZONE}")


def read_timing(header: Header) -> Timing:
    each, views, whole, bed = (
        next(iter(header.numbers_in(key)), 0.0)
        for key in (
            "time per projection (sec)",
            "number of projections",
            "image duration (sec)",
            "start horizontal bed position (mm)",
        )
    )
    start = zero = _study_start(header)
    for later in header.numbers_in("image relative start time (sec)")[:1]:
        if abs(later) < _LONGEST and (start or later >= 0):
            zero = zero or datetime.datetime.min
            start = _moved(zero, later)
    seconds, duration = (each, each * views) if each > 0 else (max(whole, 0),) * 2
    is_corrected = bool(header.says("decay corrected", "%decay correction") - UNSTATED)
    # STIR writes -1 for one that it does not know.
    stated = (header.as_number(key, value) for key in _HALF_LIVES for value in header.each(key))
    lives = {life for life in stated if life and life > 0}
    life = lives.pop() if len(lives) == 1 else None
    return Timing(start, seconds or None, duration or None, is_corrected, bed, life, zero)


def _study_start(header: Header) -> datetime.datetime | None:
    """In UTC, if the header has a zone. Without a date, on `NO_DATE`."""
    for key in list(header.values):
        named, time = _TIME_KEY.fullmatch(key), _TIME.fullmatch(normalized(header.values[key][0]))
        if named and time and int(time[1]) < 24 and int(time[2]) < 60:
            sign, hours, minutes = time.groups()[3:] if time[4] else named.groups()
            ahead = (60 * int(hours or 0) + int(minutes or 0)) * (-1 if sign == "-" else 1)
            minute = 60 * int(time[1]) + int(time[2]) - ahead
            return _moved(_midnight(header), 60 * minute + float(time[3].replace(",", ".")))
    return None


def _midnight(header: Header) -> datetime.datetime:
    date = next(iter(header.all("study date", "%study date (yyyy:mm:dd)")), "")
    try:
        return datetime.datetime.strptime(re.sub("[-/.]", ":", date), "%Y:%m:%d")
    except ValueError:
        return datetime.datetime.combine(NO_DATE, datetime.time())


def _moved(start: datetime.datetime, seconds: float) -> datetime.datetime:
    try:
        return start + datetime.timedelta(seconds=seconds)
    except OverflowError:  # beyond the first day of the calendar, or the last
        undated = datetime.datetime.combine(NO_DATE, start.time())
        return undated + datetime.timedelta(seconds=seconds % 86400)
