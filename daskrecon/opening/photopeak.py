"""Which energy window is the photopeak, by the radionuclide, the counts and the neighbors."""

import functools
import re
from typing import NamedTuple

import numpy as np

from daskrecon.files.base import EnergyWindow, Reading
from daskrecon.files.nuclides import NUCLIDES, TECHNETIUM, Nuclide, nuclides_in
from daskrecon.lazy.arrays import computed

_SCATTER_NAME = re.compile(r"scat|lower|upper|(?<![a-z])[lu]?sc(?![a-z])", re.IGNORECASE)
_OFF_LINE = 0.03  # of the energy: a photopeak's window is set on its line
_LEAST_WIDTH = 0.1  # of the energy: a narrower window would lose much of a NaI camera's peak
_FAINT = 0.05  # of the strongest peak's counts; the weakest that is imaged has over a tenth
_MOST_SCATTER = 3  # times a photopeak's counts, in all or for each keV, in the window below it
_MOST_SUMMED = 1 << 24  # values of a window; of a larger one, some views stand for all


class Choice(NamedTuple):
    window: int
    reason: str
    doubts: tuple[str, ...] = ()
    others: tuple[int, ...] = ()  # further photopeaks of the same nuclide


class _Line(NamedTuple):
    energy: float
    nuclide: Nuclide
    off: float  # from the window's middle, as a share of the energy


def line_in(window: EnergyWindow, nuclides: list[Nuclide]) -> _Line | None:
    """Of the lines within the window, the one nearest the middle of a range."""
    lines = [
        _Line(energy, nuclide, abs((low + high) / 2 / energy - 1))
        for low, high in window.ranges
        for nuclide in nuclides
        for energy in (*nuclide.lines, *nuclide.weak_lines)
        if low <= energy <= high
    ]
    return min(lines, key=lambda line: line.off, default=None)


class _Spectrum:
    """The windows by their places in the file. Counts are read only when they are asked for."""

    def __init__(self, reading: Reading) -> None:
        self.windows, self._missing = reading.windows, reading.missing
        self.total = functools.cache(self._total)

    def _total(self, at: int) -> float:
        counts = self.windows[at].counts
        sample = counts[:: -(-counts.size // _MOST_SUMMED)]
        return 1.0 if self._missing else float(computed(sample.sum(dtype=np.float64)))

    def outweighs(self, one: int, other: int, times: float = 1) -> bool:
        """In counts, and `times` over in counts for each keV."""
        a, b = self.total(one), self.total(other)
        return a > b and a * self.windows[other].width > times * b * self.windows[one].width

    def below(self, at: int) -> list[int]:
        return _nearest([each.gap_below(self.windows[at]) for each in self.windows])

    def above(self, at: int) -> list[int]:
        return _nearest([each.gap_above(self.windows[at]) for each in self.windows])

    def named_scatter(self, at: int) -> bool:
        return bool(_SCATTER_NAME.search(self.windows[at].name))

    def lines(self, nuclides: list[Nuclide]) -> dict[int, _Line]:
        found = {at: line_in(each, nuclides) for at, each in enumerate(self.windows)}
        return {at: line for at, line in found.items() if line}


def _nearest(gaps: list[float | None]) -> list[int]:
    least = min((gap for gap in gaps if gap is not None), default=np.nan)
    return [at for at, gap in enumerate(gaps) if gap == least]


def find_photopeak(reading: Reading) -> Choice:
    spectrum, stated = _Spectrum(reading), nuclides_in(reading.nuclides)
    known = [*stated, *nuclides_in(each.name for each in reading.windows)]
    peaks = spectrum.lines(known)
    doubts = () if peaks else misfit(reading)
    if known and not any(each.lines for each in known):
        return _by_counts(spectrum)
    # A protocol's nuclide may be left over from another, and then its line lies in scatter.
    guesses = _guesses(spectrum, {k for at in peaks for k in spectrum.above(at)} if peaks else None)
    stronger = {
        k: line
        for k, line in guesses.items()
        if k not in peaks
        and any(spectrum.outweighs(k, at) for at in spectrum.below(k) if at in peaks)
    }
    # The header's word holds against low counts, as in the weaker of two nuclides.
    firm = {at for at, line in peaks.items() if line.nuclide in stated}
    if not peaks:
        peaks, known = _without_named_scatter(spectrum, guesses), []
        # So does a window set on the line that most scans use.
        firm = {
            at
            for at, line in peaks.items()
            if line.nuclide == TECHNETIUM and line.off <= _OFF_LINE / 2
        }
    peaks, close_calls = _plausible(spectrum, peaks | stronger, firm)
    if not peaks:
        choice = _by_counts(spectrum)
        return choice._replace(doubts=doubts + choice.doubts)
    choice = _highest(spectrum, peaks, close_calls, known)
    return choice._replace(doubts=doubts + choice.doubts)


def _highest(
    spectrum: _Spectrum,
    peaks: dict[int, _Line],
    close_calls: dict[int, _Line],
    known: list[Nuclide],
) -> Choice:
    """It has no scatter from the others in it."""
    chosen = max(peaks, key=lambda at: (peaks[at].energy, -peaks[at].off))
    line, others = peaks[chosen], [at for at in peaks if at != chosen]
    if line.nuclide in known:
        reason = f"it holds {line.nuclide.name}'s line at {line.energy:g} keV"
    else:
        reason = f"it is the highest on a gamma line ({line.energy:g} keV) that the counts bear out"
        # The window just below a peak often lies on some line, and is scatter all the same.
        scatter = [
            at for at in spectrum.below(chosen) if peaks.get(at, line).nuclide != line.nuclide
        ]
        others = [at for at in others if known or at not in scatter]
    rivals = [at for at in others if peaks[at].nuclide != line.nuclide]
    doubts = tuple(
        f"window {at + 1} holds {each.nuclide.name}'s line at {each.energy:g} keV, and may be the "
        "one that you want"
        for at, each in ({at: peaks[at] for at in rivals} | close_calls).items()
        if at in rivals or each.energy > line.energy
    )
    return Choice(chosen, reason, doubts, tuple(at for at in others if at not in rivals))


def misfit(reading: Reading) -> tuple[str, ...]:
    """Says so if no window holds a line of the nuclide that the file states."""
    stated = nuclides_in(reading.nuclides)
    if not stated or not all(each.lines for each in stated):
        return ()
    if reading.scan.get("kind") == "transmission" or any(
        not each.ranges or line_in(each, stated) for each in reading.windows
    ):
        return ()
    lines = " or ".join(f"{energy:g}" for each in stated for energy in each.lines)
    names = " and ".join(each.name for each in stated)
    return (f"the file states {names}, but no energy window holds its line at {lines} keV",)


def _guesses(spectrum: _Spectrum, among: set[int] | None) -> dict[int, _Line]:
    """Windows that are set on a common line, or that hold one and stand above their neighbors."""
    found = {}
    for at, line in spectrum.lines([each for each in NUCLIDES if each.common]).items():
        if among is not None and at not in among:
            continue
        wide = spectrum.windows[at].width >= _LEAST_WIDTH * line.energy * (1 - line.off)
        neighbors = spectrum.below(at) + spectrum.above(at)
        if (wide and line.off <= _OFF_LINE) or (
            neighbors and all(spectrum.outweighs(at, each) for each in neighbors)
        ):
            found[at] = line
    return found


def _without_named_scatter(spectrum: _Spectrum, guesses: dict[int, _Line]) -> dict[int, _Line]:
    """A name counts where the window also lies just below one that could be its photopeak."""
    return {
        at: line
        for at, line in guesses.items()
        if not spectrum.named_scatter(at)
        or not any(
            not spectrum.named_scatter(each)
            and _MOST_SCATTER * spectrum.total(each) >= spectrum.total(at)
            and not spectrum.below(at)
            for each in spectrum.above(at)
        )
    }


def _plausible(
    spectrum: _Spectrum, peaks: dict[int, _Line], firm: set[int]
) -> tuple[dict[int, _Line], dict[int, _Line]]:
    """The peaks that the counts bear out, and those that were dropped on slight grounds."""
    if len(peaks) < 2:
        return peaks, {}
    most, kept = max(map(spectrum.total, peaks)), {}
    close_calls: dict[int, _Line] = {}
    strong = {line.nuclide for line in peaks.values() if line.energy in line.nuclide.lines}
    for at, line in peaks.items():
        # The peaks whose upper scatter window this could be.
        under = [k for k in spectrum.below(at) if k in peaks and peaks[k].nuclide != line.nuclide]
        under = [] if at in firm else under
        if line.energy in line.nuclide.weak_lines and line.nuclide in strong:
            continue
        if any(spectrum.outweighs(each, at, _MOST_SCATTER) for each in under):
            continue
        if spectrum.total(at) < _FAINT * most:
            close_calls |= {at: line} if at in firm else {}
        elif any(_is_a_summit(spectrum, each) for each in under):
            close_calls |= {} if spectrum.named_scatter(at) else {at: line}
        else:
            kept[at] = line
    unnamed = [spectrum.total(at) for at in kept if not spectrum.named_scatter(at)]
    return {
        at: line
        for at, line in kept.items()
        if not spectrum.named_scatter(at) or spectrum.total(at) > max(unnamed, default=-np.inf)
    }, close_calls


def _is_a_summit(spectrum: _Spectrum, at: int) -> bool:
    sides = spectrum.below(at), spectrum.above(at)
    return all(sides) and all(spectrum.outweighs(at, each) for side in sides for each in side)


def _by_counts(spectrum: _Spectrum) -> Choice:
    """Where no line helps. A name that says scatter counts, if the counts allow for it."""
    every = range(len(spectrum.windows))
    fullest = max(every, key=spectrum.total)
    unnamed = [at for at in every if not spectrum.named_scatter(at)]
    named = max(unnamed, key=spectrum.total, default=fullest)
    if spectrum.total(named) == spectrum.total(fullest):
        tied = [at for at in unnamed or every if spectrum.total(at) == spectrum.total(named)]
        if len(tied) > 1:
            return Choice(named, "it is the first", ("nothing tells it from the others",))
        return Choice(named, "it has the most counts")
    if spectrum.total(fullest) > _MOST_SCATTER * spectrum.total(named):
        return Choice(fullest, "it has by far the most counts", ("its name suggests scatter",))
    reason = f"window {fullest + 1}, which has more counts, is named as scatter"
    if fullest in spectrum.below(named):
        return Choice(named, f"{reason} and lies just below it")
    return Choice(named, reason, ("no energies confirm that",))
