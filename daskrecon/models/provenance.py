"""What a scan keeps of its file's header, so that it is joined alike from a store."""

from daskrecon.specs import Spec


class Provenance(Spec):
    advance: float = 0.0  # of the bed, in mm towards the feet, unless that is in the origin
    nuclides: tuple[str, ...] = ()
    half_life: float | None = None  # unless the counts are corrected for decay already
    decay_doubt: str | None = None  # what to warn of, if decay is to be corrected by that
    window: tuple[tuple[float, float], ...] = ()  # keV
    study: str | None = None  # a digest of its UID
    # The seconds that a table of singles is the mean over, and the half-life of its randoms.
    singles_span: tuple[float, float] | None = None
    singles_half_life: float | None = None

    @property
    def energy(self) -> float | None:
        return sum(self.window[0]) / 2 if len(self.window) == 1 else None
