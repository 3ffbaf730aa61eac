"""A study's one clock, and the exposure that follows from it. Readers state times, not factors."""

import datetime
import math
from collections.abc import Sequence
from typing import Self

from daskrecon.specs import Positive, Spec

NO_DATE = datetime.date.min
# Far below one count, and yet within what a float can be divided by.
_LEAST_LEFT = 1e-20


class Interval(Spec):
    """When a measurement counted, in seconds. None stands for what is not known."""

    start: float | None = None
    duration: Positive | None = None  # from its first view to the end of its last
    seconds: Positive | None = None  # that each view counted for

    @property
    def stop(self) -> float:
        return (self.start or 0) + (self.duration or 0)

    @classmethod
    def spanning(cls, intervals: Sequence[Self]) -> Self:
        start = min(each.start or 0 for each in intervals)
        return cls(
            start=None if intervals[0].start is None else start,
            duration=max(each.stop for each in intervals) - start or None,
            seconds=sum(each.seconds or 0 for each in intervals) or None,
        )


class Clock(Spec):
    zero: datetime.datetime | None = None  # its date and time at second zero
    reference: float = 0.0  # the second that the image shows the activity at
    seconds: Positive | None = None  # of counting, which the image's units and calibration are for
    asked: Positive | None = None  # of a list that covers less: what a later calibration is for
    half_life: Positive | None = None  # without one, decay is not corrected

    def exposure(self, interval: Interval) -> float:
        """Its counts, over those of the clock's `seconds` at the reference time's activity."""
        share = interval.seconds / self.seconds if interval.seconds and self.seconds else 1.0
        return share * self.remaining(interval, self.half_life)

    def remaining(self, interval: Interval, half_life: float | None) -> float:
        """The mean over the interval of what decays so, from one at the reference time."""
        if not half_life:
            return 1.0
        late = 0 if interval.start is None else interval.start - self.reference
        decays = math.log(2) * (interval.duration or 0) / half_life
        within = -math.expm1(-decays) / decays if decays else 1.0
        return max(0.5 ** max(late / half_life, -60), _LEAST_LEFT) * within

    def undated(self) -> Self:
        """For a store, since a date may tell whose scan it is."""
        return self.replace(zero=self.zero and datetime.datetime.combine(NO_DATE, self.zero.time()))
