"""What a scan remembers of its file, so that it is joined and corrected alike from a store."""

import datetime
from typing import Self

from daskrecon.specs import Spec

NO_DATE = datetime.date.min


class Acquisition(Spec):
    start: datetime.datetime | None = None
    seconds: float | None = None  # that each view counted for
    duration: float | None = None  # from its first view to the end of its last
    advance: float = 0.0  # of the bed, in mm towards the feet
    nuclides: tuple[str, ...] = ()
    half_life: float | None = None  # unless the counts are corrected for decay already
    decay_doubt: str | None = None  # what to warn of, if decay is to be corrected by that
    window: tuple[tuple[float, float], ...] = ()  # keV
    study: str | None = None  # a digest of its UID
    # The names of what has gone into the background or the efficiency.
    applied: tuple[str, ...] = ()

    def undated(self) -> Self:
        """For a store, since a date may tell whose scan it is."""
        return self.replace(
            start=self.start and datetime.datetime.combine(NO_DATE, self.start.time())
        )
