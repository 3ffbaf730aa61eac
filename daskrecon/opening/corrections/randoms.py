"""Random coincidences, from a measurement's own delayed events or from the singles of its time."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from daskrecon.errors import InputError
from daskrecon.opening.corrections.base import THREE_D_PET, Correction, Need, Opened, Option

if TYPE_CHECKING:
    from daskrecon.data.measurement import Measurement
    from daskrecon.data.scan import Scan

_SHARING_ROUNDS = 3


def _randoms(opened: Opened) -> Any:
    scan, reading, options, _ = opened
    if options.randoms == "none" or not (geometry := scan.geometry.pet_3d):
        return None
    has_delayed = options.singles is None and (reading.delayed or reading.remarks.has_delayed)
    is_given = options.background is not None
    if has_delayed and is_given and reading.are_delayed_optional and not options.randoms:
        reading.assume(
            "the delayed events are not used, since --background may hold the randoms already; "
            "--randoms auto adds them to it"
        )
        return None
    if not (has_delayed or options.singles is not None or reading.remarks.singles):
        if options.randoms or options.coincidence_window:
            raise InputError(
                "randoms need a list with delayed events or singles, or else --singles; pass your "
                "own estimate as --background"
            )
        return None
    from daskrecon.corrections.randoms import time_shares
    from daskrecon.opening.corrections.crystal_factors import Randoms

    window = options.coincidence_window or reading.remarks.coincidence_window
    factors, source = _of_delayed(opened) if has_delayed else _of_singles(opened, window)
    reading.assume(
        f"randoms are {source}" + ", and added to --background unless --randoms none" * is_given
    )
    shares = time_shares(geometry, window, reading.remarks.offsets)
    return Randoms(geometry, factors, shares).lazy()


def _of_delayed(opened: Opened) -> tuple[Any, str]:
    from daskrecon.corrections.randoms import fan_sums, fit_factors
    from daskrecon.lazy.by_view import one_view
    from daskrecon.scanners.pairs.events import real_crystals
    from daskrecon.scanners.registry import pair_scanner_of

    (scan, reading, *_), geometry = opened, opened.scan.geometry.pet_3d
    scanner: Any = pair_scanner_of(geometry)
    factors, positions = real_crystals(geometry).astype(float), geometry.crystal_positions()
    if not reading.delayed:
        fans = fan_sums(scan.lists[0].delayed(), len(factors))
        source = f"fitted to {int(fans.sum()) // 2:,} delayed events"
        return fit_factors(fans, positions, scanner.partner_sums), source
    delayed = reading.delayed[reading.frame or 0]
    # Where a bin adds up several pairs, their shares follow from the factors, and these from them.
    is_compressed = geometry.mashing > 1 or any(a < b for a, b in geometry.ring_differences)
    for _ in range(_SHARING_ROUNDS if is_compressed else 1):
        views = range(len(delayed))
        shares = (scanner.shared_out(one_view(delayed, at).clip(0), factors, at) for at in views)
        factors = fit_factors(
            functools.reduce(operator.add, shares), positions, scanner.partner_sums
        )
    return factors, "fitted to the file's delayed events"


def _of_singles(opened: Opened, window: float | None) -> tuple[Any, str]:
    from daskrecon.corrections.randoms import singles_factors
    from daskrecon.opening.inputs import read_rates
    from daskrecon.scanners.pairs.events import real_crystals

    scan, reading, options, whole = opened
    (own,), is_real = scan.measurements, real_crystals(scan.geometry.pet_3d)
    part = next(each.part for each in whole.measurements if each.counts is own.counts)
    frames = [each for each in whole.measurements if each.part == part]
    singles, interval = reading.remarks.singles, own.interval
    if options.singles is not None:
        singles = [(*_whole_span(frames, options), read_rates(options.singles))]
    if not (window and interval.duration) or any(len(each[2]) != len(is_real) for each in singles):
        raise InputError(
            f"randoms from singles need a rate for each of the {len(is_real)} crystals "
            f"({len(singles[0][2])} came), a --coincidence-window in ns, and a --duration unless "
            "the events have times"
        )
    life = whole.clock.half_life or whole.provenance.half_life
    factors = singles_factors(singles, window, interval, life) * is_real
    if whole.facts.frames and not whole.facts.frames.decays:  # gates share the scan's time
        factors *= (own.sensitivity / sum(each.sensitivity for each in frames)) ** 0.5
    return factors, f"from the singles, in a window of {window:.3g} ns"


def _whole_span(frames: Sequence[Measurement], options: Any) -> tuple[float, float]:
    """Of a list, its seconds before any time range is cut from it."""
    start = frames[0].interval.start or 0
    if not (events := frames[0].events) or not events.is_timed or options.duration:
        return start, max(each.interval.stop for each in frames)
    shift = start - max((events.time_range or events.clock)[0], events.clock[0]) / 1000
    return events.clock[0] / 1000 + shift, events.clock[1] / 1000 + shift


def _with_later_decay(opened: Opened) -> Scan:
    """Beds are often opened with their own singles, and get their half-life as they are joined."""
    scan, _, options, whole = opened
    kept = scan.provenance
    life, span = scan.clock.half_life or kept.half_life, kept.singles_span
    if options.singles is not None and "randoms" in scan.corrections:
        span = _whole_span(whole.measurements, options)
    elif span and life != kept.singles_half_life:
        lives = life, kept.singles_half_life
        scan = scan.with_measurements([_decayed(each, span, lives) for each in scan.measurements])
    kept = kept.replace(singles_span=span, singles_half_life=life if span else None)
    return scan.changed(provenance=kept)


def _decayed(own: Measurement, span: tuple[float, float], lives: Sequence[Any]) -> Measurement:
    """With the first of two half-lives in place of the second."""
    import numpy as np

    from daskrecon.corrections.randoms import singles_factors
    from daskrecon.lazy.by_view import combined

    if not (term := own.terms.get("randoms")):
        return own
    new, old = (singles_factors([(*span, np.ones(1))], 1, own.interval, t) for t in lives)
    ratio = np.full((1,) * term.values.ndim, (new / old) ** 2, np.float32)
    return own.with_term("randoms", term.role, combined(np.multiply, term.values, ratio))


def _shapes_randoms(opened: Opened) -> bool:
    options, reading = opened.options, opened.reading
    has_delayed = options.singles is None and (reading.delayed or reading.remarks.has_delayed)
    return not has_delayed or bool(opened.scan.measurements[0].geometry.pet_3d.time_bins)


_WANTED = Need("randoms, which --randoms none leaves out", lambda o: o.options.randoms != "none")
_USED = Need("--singles or time of flight", _shapes_randoms)
CORRECTION = Correction(
    "randoms",
    (
        Option(
            "randoms",
            ("auto", "none"),
            "From delayed events or singles, or not.",
            "auto|none",
            (THREE_D_PET,),
        ),
        Option(
            "singles",
            "any",
            "Each crystal's mean counts a second over the whole scan, for the randoms.",
            "FILE",
            (THREE_D_PET, _WANTED),
        ),
        Option(
            "coincidence_window",
            "positive",
            "Its whole width, 2τ, over which the randoms are spread.",
            "NS",
            (THREE_D_PET, _WANTED, _USED),
        ),
    ),
    asked_by=("randoms", "singles"),
    term=_randoms,
    finish=_with_later_decay,
)
