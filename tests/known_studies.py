"""Whole studies whose Bq/mL are known: what happened, what a user says of it, and the verdict.

A new option is a field of `Study` whose default leaves it out, its effect on the counts or on the
options here, and a line that draws it in `test_truth.py`.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

import daskrecon as dr
from tests.known_scanners import ROD, SCANNERS, WATER

LISTS, OF_PAIRS = ("cylinder", "table"), ("cylinder", "table", "sinogram")
SECONDS = 60.0  # of a bed of length one
LEVELS = 5000, 6500, 4000, 7500  # Bq/mL by frame; the last holds at times that are in none
WAVELENGTH = 18  # in slices
RANDOMS = 0.6  # for each true event, in a window of 1.4 ns
# The standard deviation of the noisiest mean, which sets the counts. Events cost time; bins do not.
NOISE_OF_EVENTS, NOISE_OF_BINS = 0.009, 0.003
DEVIATIONS = 5
# The coarse pixels leave a plain scan's mean within 0.5% and its slices within 2.5%. With a map,
# randoms and mashing the mean is 1.1% low, and the end of a bed that lies between slices is 4% off.
MODEL_ERROR = {"mean": 0.02, "slice": 0.06}
# Subsets would leave the image with the noise of the last one.
METHOD = dr.MLEM(iterations=24)


@dataclasses.dataclass(frozen=True)
class Bed:
    depth: float = 0  # in slices, from the bed nearest the head
    length: float = 1  # of `SECONDS`
    pause: float = 0  # the seconds before it
    given_as: str = "file"  # or "scan" or "store"; files among those are opened as scans


@dataclasses.dataclass(frozen=True)
class Study:
    scanner: str
    beds: tuple[Bed, ...] = (Bed(),)  # in the order of time
    passes: int = 1  # over all the beds
    order: tuple[int, ...] | None = None  # of the inputs
    placed_by: str = "option"  # or "header"
    top: float = 0  # the z of the first slice
    clock: float = 0  # when it begins
    frames: tuple[float, ...] = ()  # their lengths, in proportion
    gated: bool = False
    delay: float = 0  # the seconds before each of a file's frames
    last_frame: float = 1  # a list's, as asked for over what is left of it
    time_range: tuple[float, float] | None = None  # in lengths of the list, from its start
    selected: int | str | None = None  # a frame, or "sum"
    half_lives: float = 0  # that pass in the whole study
    half_life_in: str | None = None  # "whole", "beds" or "header"
    calibration_in: str = "whole"  # "beds" for one number on each, or "own"
    mu_map: str | None = None  # "fixed", or "frames" for one each
    mu_map_in: str = "whole"  # or "beds"
    norm: bool = False
    time_bins: int | None = None
    randoms: str | None = None  # "delayed" or "singles"
    window: float = 4.0  # in ns
    span: int = 1
    mashing: int = 1
    stored: str | None = None  # the whole, "before" or "after" frames are selected
    noise: float | None = None  # in place of the usual
    seed: int = 0

    @property
    def is_one_call(self):
        return all(bed.given_as == "file" for bed in self.beds)

    @property
    def frame_count(self):
        return len(self.frames) or self.passes


@dataclasses.dataclass
class Visit:
    """One bed in one pass. Times are seconds on the study's clock."""

    bed: Bed
    first_frame: int
    z: float
    stated_z: float
    sensitivity: float
    start: float
    stop: float
    reference: float
    frames: list  # when each counted, or the scan as a whole
    asked: float  # the seconds that its calibration is for
    options: dict = dataclasses.field(default_factory=dict)
    half_life: float = np.inf


class Spell(NamedTuple):
    """A time in which the activity only decays, and the counts that are expected in it."""

    frame: int | None
    start: float
    stop: float
    exposure: float
    trues: np.ndarray
    randoms: np.ndarray | None


class Reading(NamedTuple):
    where: str
    ratio: float  # over the truth
    noise: float
    kind: str

    @property
    def tolerance(self):
        return DEVIATIONS * self.noise + MODEL_ERROR[self.kind]

    @property
    def is_right(self):
        return abs(self.ratio - 1) <= self.tolerance

    def __repr__(self):
        return f"{self.where}: {self.ratio:.3f} of the truth, not 1 ± {self.tolerance:.3f}"


def _surviving(start, stop, half_life):
    """The integral of what is left of one at time zero."""
    if half_life == np.inf:
        return stop - start
    return (0.5 ** (start / half_life) - 0.5 ** (stop / half_life)) * half_life / np.log(2)


def _visits(study, slice_size):
    visits, now = [], study.clock
    shares = np.divide(study.frames or [1], sum(study.frames or [1]))
    for turn, (at, bed) in itertools.product(range(study.passes), enumerate(study.beds)):
        reference = now = now + bed.pause
        frames = []
        for length in (SECONDS * bed.length * (1 - turn / 5) * shares).round(2):
            frames.append((now + study.delay, now := now + study.delay + length))
        z = study.top - bed.depth * slice_size
        visits.append(
            Visit(
                bed=bed,
                first_frame=turn,
                z=z,
                stated_z=z if study.placed_by == "header" else 0,
                sensitivity=(1, 1.17, 0.87)[at] if study.calibration_in == "own" else 1,
                start=frames[0][0],
                stop=now,
                reference=reference,
                frames=frames,
                asked=frames[0][1] - frames[0][0],
            )
        )
    whole = now - visits[0].reference
    for visit in visits:
        if study.half_lives:
            visit.half_life = round(whole / study.half_lives, 1)
        if study.scanner in LISTS:
            _cut(study, visit, visits if study.is_one_call else [visit], shares)
        elif study.scanner == "ring" and study.frames:
            visit.options["frame_durations"] = [round(b - a, 2) for a, b in visit.frames]
    return visits


def _cut(study, visit, sharing, shares):
    """A list's time range and frames. Those of one call are the same for all that are `sharing`."""
    begin, end = visit.start, visit.stop
    if study.time_range:
        begin, end = visit.options["time_range"] = tuple(
            round(float(each.start + share * (each.stop - each.start)), 2)
            for each, share in zip((sharing[0], sharing[-1]), study.time_range, strict=True)
        )
    visit.reference, visit.asked, edges = begin, end - begin, [begin, end]
    if study.frames:
        whole = min(each.stop - each.start for each in sharing)
        lengths = shares * (min(end, visit.stop) - begin if study.time_range else whole)
        lengths[-1] *= study.last_frame
        lengths = visit.options["frame_durations"] = lengths.round(2).tolist()
        visit.asked, edges = lengths[0], begin + np.cumsum([0, *lengths])
    edges = np.clip(edges, visit.start, min(end, visit.stop))
    visit.frames = [*itertools.pairwise(edges.tolist())]


class Simulation:
    def __init__(self, study):
        self.study, self.scanner = study, SCANNERS[study.scanner](study)
        self.visits = _visits(study, self.scanner.slice_size)
        self.spells = [self._spells(visit) for visit in self.visits]
        self.singles = [0.0] * len(self.visits)  # the square of their scale
        if study.randoms:
            self._add_randoms()
        wanted = study.noise or (NOISE_OF_EVENTS if study.scanner in OF_PAIRS else NOISE_OF_BINS)
        self.scale = 1.0
        self.scale = (max(each[-1] for each in self._means(self._depths())) / wanted) ** 2

    def activity(self, frame, z):
        """The rod's mean across, as at the reference time."""
        frame = -1 if frame is None else frame
        turns = z / (WAVELENGTH * self.scanner.slice_size) + frame / 5 + self.study.seed / 7
        return LEVELS[frame] * (1 + 0.25 * np.sin(2 * np.pi * turns))

    def mu(self, frame, z):
        if not self.study.mu_map:
            return 0 * z
        density = (1, 0.7, 1.25)[frame or 0] if self.study.mu_map == "frames" else 1
        return self.scanner.mu * density * (1 + 0.2 * np.sin(z / self.scanner.slice_size / 5))

    def _spells(self, visit):
        times = [(visit.first_frame + at, *each) for at, each in enumerate(visit.frames)]
        times += [(None, visit.start, visit.frames[0][0]), (None, visit.frames[-1][1], visit.stop)]
        spells, zero = [], self.visits[0].reference
        for frame, start, stop in times:
            if stop > start:
                rates = self.scanner.rates(
                    lambda depth, frame=frame: self.activity(frame, visit.z - depth),
                    lambda depth, frame=frame: self.mu(frame, visit.z - depth),
                )
                exposure = _surviving(start - zero, stop - zero, visit.half_life)
                exposure *= visit.sensitivity
                spells.append(Spell(frame, start, stop, exposure, exposure * rates, None))
        return spells

    def _add_randoms(self):
        """A pair has the product of its singles rates and the window."""
        study, chance = self.study, self.scanner.chance()
        share = RANDOMS * (study.window / 1.4 if study.time_bins else 1)
        per_second = [
            share * sum(each.trues.sum() for each in spells) / (visit.stop - visit.start)
            for visit, spells in zip(self.visits, self.spells, strict=True)
        ]
        if study.is_one_call:  # it has one table of singles
            per_second = [np.mean(per_second)] * len(per_second)
        self.singles = [each / (chance.sum() * study.window * 1e-9) for each in per_second]
        for visit, spells, singles in zip(self.visits, self.spells, self.singles, strict=True):
            seconds, life = visit.stop - visit.start, visit.half_life
            at_start = singles / (_surviving(0, seconds, life) / seconds) ** 2
            for at, spell in enumerate(spells):
                time = _surviving(spell.start - visit.start, spell.stop - visit.start, life / 2)
                if study.randoms == "delayed":  # these can follow more than decay
                    time *= (1, 1.4, 0.6)[spell.frame or 0]
                spells[at] = spell._replace(randoms=at_start * chance * study.window * 1e-9 * time)

    def _depths(self):
        """The z of the whole volume's slices."""
        count = self.scanner.slices + round(max(bed.depth for bed in self.study.beds))
        return self.study.top - self.scanner.slice_size * np.arange(count)

    def _map(self, frames, z):
        """Each pixel has the share of it that the water covers."""
        grid = getattr(self.scanner.options.get("geometry"), "grid", None)
        size, pixel = (grid.shape[0], grid.spacing[0]) if grid else dict(self.scanner.grid).values()
        fine = (np.arange(8 * size) + 0.5 - 4 * size) * pixel / 8
        disc = (np.hypot(fine, fine[:, None]) < WATER).reshape(size, 8, size, 8).mean(axis=(1, 3))
        maps = np.array([self.mu(frame, z)[:, None, None] * disc for frame in frames])
        return maps if self.study.mu_map == "frames" and len(frames) > 1 else maps[0]

    def opened(self, folder, *, calibration=1.0, half_life=1.0, shift=0.0):
        """As a user would. The keywords make them wrong: two factors, and slices for later beds."""
        study, scanner, first = self.study, self.scanner, self.visits[0]
        rng, is_one = np.random.default_rng(study.seed), len(self.visits) == 1
        whole, inputs = {}, []
        for at, (visit, spells) in enumerate(zip(self.visits, self.spells, strict=True)):
            scaled = [
                each._replace(
                    trues=self.scale * each.trues,
                    randoms=self.scale * each.randoms if study.randoms else None,
                )
                for each in spells
            ]
            source = scanner.record(folder / f"bed{at}", visit, scaled, rng)
            own = scanner.options | visit.options
            if study.scanner in LISTS:
                own["sort_into"] = folder / "sorted"
            # A file without frames is told its duration wherever one number can say it.
            is_static = not study.frames and study.scanner not in LISTS
            duration = {"duration": visit.asked} if is_static else {}
            if study.randoms == "singles":
                own["singles"] = scanner.singles * np.sqrt(self.scale * self.singles[at])
                own["coincidence_window"] = study.window
                own |= duration if is_one or not study.is_one_call else {}
            if study.half_life_in == "beds":
                own |= {"half_life": half_life * visit.half_life} | duration
            elif study.half_life_in == "whole":
                whole |= {"half_life": half_life * visit.half_life} | (duration if is_one else {})
            of = visit if study.calibration_in == "own" else first
            (whole if study.calibration_in == "whole" else own)["calibration"] = calibration / (
                self.scale * of.sensitivity * of.asked
            )
            if study.mu_map and study.mu_map_in == "beds":
                frames = visit.first_frame + np.arange(len(visit.frames))
                z = visit.z - scanner.slice_size * np.arange(scanner.slices)
                own["mu_map"] = self._map(frames, z)
            if is_one and study.placed_by == "option":
                own["origin"] = (0, 0, visit.z)
            if study.is_one_call:
                whole |= own
            else:
                source = dr.open_scan(source, **own)
            if visit.bed.given_as == "store":
                source.save(source := folder / f"bed{at}.zarr")
            inputs.append(source)
        order = study.order or range(len(inputs))
        if not is_one and study.placed_by == "option":
            moved = [
                each.z - shift * scanner.slice_size * (each is not first) for each in self.visits
            ]
            whole["bed_positions"] = [moved[at] for at in order]
        if study.mu_map and study.mu_map_in == "whole":
            whole["mu_map"] = self._map(range(study.frame_count), self._depths())
        selection = {None: {}, "sum": {"sum_frames": True}}.get(
            study.selected, {"frames": study.selected}
        )
        early, late = ({}, selection) if study.stored == "before" else (selection, {})
        scan = dr.open_scan(inputs[0] if is_one else [inputs[at] for at in order], **whole | early)
        if study.stored:
            scan.save(folder / "whole.zarr")
            scan = dr.open_scan(folder / "whole.zarr", **late)
        return scan

    def _images(self):
        """The frames that each image holds."""
        frames, selected = range(self.study.frame_count), self.study.selected
        return {None: [[each] for each in frames], "sum": [frames]}.get(selected, [[selected]])

    def _seen(self, frames, z):
        """By bed, and by the slices at `z`: the trues, their variance and the Bq/mL."""
        scanner, seen = self.scanner, []
        for bed in self.study.beds:
            visits = [at for at, visit in enumerate(self.visits) if visit.bed is bed]
            spells = [s for at in visits for s in self.spells[at] if s.frame in frames]
            variance = trues = sum(scanner.by_slice(each.trues) for each in spells)
            if self.study.randoms:
                randoms = scanner.by_slice(scanner.near_rod() * sum(s.randoms for s in spells))
                variance = trues + randoms * (2 if self.study.randoms == "delayed" else 1)
            own = (self.visits[visits[0]].z - z) / scanner.slice_size
            places = np.arange(-1, scanner.slices + 1)
            counts = [np.interp(own, places, np.pad(each, 1)) for each in (trues, variance)]
            truth = np.average(
                [self.activity(each.frame, z) for each in spells],
                weights=[each.exposure for each in spells],
                axis=0,
            )
            is_inside = (own > -0.01) & (own < scanner.slices - 0.99)
            seen.append([*(self.scale * each for each in counts), truth, is_inside])
        return np.array(seen).swapaxes(0, 1)

    def _means(self, z):
        """For each image and bed: the weights of the slices that are its alone, and their noise."""
        for image, frames in enumerate(self._images()):
            trues, variance, truth, is_inside = self._seen(frames, z)
            for bed, own in enumerate((is_inside > 0) & (trues > 0.999 * trues.sum(axis=0))):
                assert own.any(), f"the volume has none of bed {bed}'s slices"
                total = trues[bed, own].sum()
                weights = own * trues[bed] / total / truth[bed]
                yield image, bed, weights, np.sqrt(variance[bed, own].sum()) / total

    def readings(self, result):
        """Of each image: each bed's mean over its own slices, and then each slice."""
        assert result.units == "Bq/mL"
        *frames, slices, height, width = result.image.shape
        assert np.prod(frames) == len(self._images())
        index = np.moveaxis(np.indices((slices, height, width)), 0, -1)
        x, y, z = np.moveaxis(index @ result.affine[:3, :3].T + result.affine[:3, 3], -1, 0)
        area = abs(np.linalg.det(result.affine[:2, 1:3]))
        found = (result.image * (np.hypot(x, y) < WATER + 5)).sum(axis=(-1, -2), dtype=float)
        found, z = found.reshape(-1, slices) * area / (np.pi * ROD**2), z[:, 0, 0]
        readings = [
            Reading(f"image {image}, bed {bed}", found[image] @ weights, noise, "mean")
            for image, bed, weights, noise in self._means(z)
        ]
        for image, frames in enumerate(self._images()):
            trues, variance, truth, is_inside = self._seen(frames, z)
            for at in np.flatnonzero(is_inside.any(axis=0)):
                # Beds may weigh the frames of a sum differently, and share a slice by their counts.
                ratio = found[image, at] / np.average(truth[:, at], weights=trues[:, at])
                noise = np.sqrt(variance[:, at].sum()) / trues[:, at].sum()
                readings.append(Reading(f"image {image}, z = {z[at]:g}", ratio, noise, "slice"))
        return readings


def readings_of(study, folder, **mistakes):
    simulation = Simulation(study)
    scan = simulation.opened(folder, **mistakes)
    return simulation.readings(dr.reconstruct(scan, METHOD, check=False))
