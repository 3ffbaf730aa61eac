"""Small scanners that count a rod by formula, and write files. Nothing here knows a projector.

The rod lies on the axis, in water. Its activity falls as a parabola towards its rim, and both it
and the attenuation are functions of the patient's z. A scanner's `rates` are the counts a second
at a sensitivity of one, for which the calibration of T seconds is 1 / T.
"""

import functools
from typing import NamedTuple

import numpy as np

import daskrecon as dr
from tests.files import writers as w
from tests.files.clinics import dataset, gated
from tests.scanners.cylinders import write_stir
from tests.scanners.photons import MM_PER_PS

ROD, WATER = 40.0, 48.0  # their radii
NODES, WEIGHTS = np.polynomial.legendre.leggauss(10)
TIME_BIN, TIME_FWHM = 40.0, 40.0  # in mm


class Lines(NamedTuple):
    """Each by its point nearest the axis. They broadcast to (..., 1)."""

    offset: np.ndarray  # from the axis
    depth: np.ndarray  # from slice 0, along the slices
    slope: np.ndarray  # the depth that it gains in a mm across, on its way to the detector

    def half_chord(self, radius):
        return np.sqrt(np.clip(radius**2 - self.offset**2, 0, None))

    def steps(self):
        """(..., node): the mm from that point."""
        return self.half_chord(ROD) * NODES * np.hypot(1, self.slope)

    def emitted(self, activity, mu, *, pairs):
        """(..., node): terms of the attenuated line integral, for functions of the depth."""
        half, stretch = self.half_chord(ROD), np.hypot(1, self.slope)
        across, end = half * NODES, self.half_chord(WATER)
        begin = -end if pairs else across
        path = (end - begin) * stretch * mu(self.depth + self.slope * (begin + end) / 2) / 10
        # Twice the parabola, so that its mean over the rod is one.
        values = 2 * (half**2 - across**2) / ROD**2 * activity(self.depth + self.slope * across)
        return values * np.exp(-path) * half * WEIGHTS * stretch


def _clock(seconds):
    minutes, seconds = divmod(seconds, 60)
    return f"{12 + int(minutes) // 60}:{int(minutes) % 60:02}:{seconds:06.3f}"


class Camera:
    """Parallel holes, in DICOM."""

    slices, slice_size, mu, pairs = 8, w.ROW_SIZE, 0.15, False
    views, bins, bin_size = 48, w.BINS, w.BIN_SIZE
    grid = (("size", 20), ("pixel_size", 6.0))

    def __init__(self, study):
        self.study, self.options = study, dict(self.grid)
        self.lines, self.weights = self.view()

    def places(self):
        """Of the bins from the detector's middle, and of the rows from the first."""
        across = (np.arange(self.bins) - (self.bins - 1) / 2) * self.bin_size
        return across[:, None], np.arange(self.slices)[:, None, None] * self.slice_size

    def view(self):
        """Its lines, and the mL that each counts in a mm."""
        return Lines(*self.places(), np.zeros(1)), self.bin_size * self.slice_size / 1000

    def rates(self, activity, mu):
        view = self.weights * self.lines.emitted(activity, mu, pairs=self.pairs)
        return np.broadcast_to(view, (self.views, *view.shape))

    def by_slice(self, values):
        """Added up by the slice in which each line passes the axis."""
        nearest = np.rint(self.lines.depth / self.slice_size).astype(int).clip(0, self.slices - 1)
        return np.bincount(np.broadcast_to(nearest, values.shape).ravel(), values.ravel())

    def record(self, path, visit, spells, rng):
        counts = np.array([rng.poisson(each.trues.sum(axis=-1)) for each in spells])
        return self.write(path, visit, counts)

    def write(self, path, visit, counts):
        assert counts.max() < 2**16
        lengths = [round(1000 * (b - a)) for a, b in visit.frames]
        keys = {"z": visit.stated_z, "AcquisitionTime": _clock(visit.reference).replace(":", "")}
        keys["seconds"] = (sum(lengths) if self.study.gated else lengths[0]) / 1000 / self.views
        if self.study.half_life_in == "header":
            drug = w.item(RadionuclideHalfLife=f"{visit.half_life:.3f}")
            keys["RadiopharmaceuticalInformationSequence"] = [drug]
        if self.study.frames and not self.study.gated:
            ends = [visit.reference, *(b for _, b in visit.frames)]
            keys["vectors"] = {"Phase": np.arange(len(counts)) + 1, "TimeSlice": [1] * len(counts)}
            keys["PhaseInformationSequence"] = [
                w.item(PhaseDelay=round(1000 * (a - end)), ActualFrameDuration=length)
                for (a, _), end, length in zip(visit.frames, ends, lengths, strict=False)
            ]
        spent = [round(each / self.views, 3) for each in lengths]
        made = gated(counts, spent, **keys) if self.study.gated else dataset(counts, **keys)
        return w.save(made, path.with_suffix(".dcm"))


class Fan(Camera):
    focus, distance = 700.0, 100.0  # from the detector

    def view(self):
        self.options = {
            "geometry": dr.FanBeam(
                angles=w.ANGLES,
                bins=self.bins,
                bin_size=self.bin_size,
                slice_size=self.slice_size,
                source_distance=self.focus,
                detector_distance=self.distance,
                size=18,
                pixel_size=5.7,
            )
        }
        lines, weights = super().view()
        sines = np.sin(np.arctan(lines.offset / self.focus))
        return lines._replace(offset=(self.focus - self.distance) * sines), weights


class Pinhole(Camera):
    behind, before = 1500.0, 1500.0  # from the hole to the detector, and to the axis

    def view(self):
        self.options = {
            "geometry": dr.Pinhole(
                angles=w.ANGLES,
                bins=self.bins,
                bin_size=self.bin_size,
                rows=self.slices,
                row_size=self.slice_size,
                source_distance=self.behind,
                detector_distance=self.behind + self.before,
                hole_diameter=0.1,
                slices=self.slices,
                slice_size=self.slice_size,
                **dict(self.grid),
            )
        }
        across, rows = self.places()
        middle, flat = rows.mean(), np.hypot(across, self.behind)
        slope = (rows - middle) / flat
        lines = Lines(
            self.before * across / flat, middle - slope * self.before * self.behind / flat, slope
        )
        # The hole's cos³ θ / h², over a pixel's pyramid of cross-section (h / f)² cos θ.
        cosines = self.behind / np.hypot(flat, rows - middle)
        area = self.bin_size * self.slice_size * (self.before / self.behind) ** 2
        return lines, area * cosines**4 / 1000


class Ring(Camera):
    """Its sinograms are bare arrays, which know neither their place nor their time."""

    mu, pairs, detectors, radius = 0.096, True, 48, 100.0

    def view(self):
        ring = dr.DetectorRing(
            detectors=self.detectors,
            radius=self.radius,
            field_radius=60,
            size=20,
            averaging=3,
            slice_size=self.slice_size,
        )
        self.options = {"geometry": ring}
        half = np.pi * np.abs(np.diff(ring.pairs))[:, None] / self.detectors
        lines = Lines(self.radius * np.cos(half), self.places()[1], np.zeros(1))
        # Faces of width a take a² cos α cos β / (π L) of the decays in each mm² and mm of the tube.
        share = 2 * np.pi * self.radius * np.sin(half) / self.detectors**2
        return lines, share * self.slice_size / 1000

    def rates(self, activity, mu):
        return self.weights * self.lines.emitted(activity, mu, pairs=True)

    def write(self, path, visit, counts):
        np.save(path := path.with_suffix(".npy"), counts if self.study.frames else counts[0])
        return path


def _interfile(path, geometry, study, visit, counts):
    keys = {"study date": "2024:02:29", "study time": _clock(visit.reference)}
    if study.placed_by == "header":
        keys["start horizontal bed position (mm)"] = -visit.stated_z
    if study.half_life_in == "header":
        keys["radionuclide halflife (sec)[1]"] = visit.half_life
    for at, (a, b) in enumerate(visit.frames, 1):
        keys[f"image relative start time (sec)[{at}]"] = round(a - visit.reference, 3)
        keys[f"image duration (sec)[{at}]"] = round(b - a, 3)
    keys["number of time frames"], path, frames = len(counts), path.with_suffix(".hs"), []
    for each in counts:
        frames.append(write_stir(path, geometry, each, **keys).with_suffix(".s").read_bytes())
    path.with_suffix(".s").write_bytes(b"".join(frames))
    return path


class Rebinned(Camera):
    """Direct planes with arc correction, in Interfile."""

    mu, pairs, views, bins, bin_size = 0.096, True, 24, 21, 6.0

    def write(self, path, visit, counts):
        geometry = dr.DetectorCylinder(
            detectors=2 * self.views,
            rings=self.slices,
            radius=200,
            ring_spacing=self.slice_size,
            bins=self.bins,
            bin_size=self.bin_size,
            arc_corrected=True,
            max_ring_difference=0,
        )
        return _interfile(path, geometry, self.study, visit, counts)


class Cylinder(Camera):
    """Lists of events. Each pair of crystals counts its line integral, times their efficiencies."""

    slices, slice_size, mu, pairs = 7, 6.0, 0.096, True
    detectors, rings, radius, bins = 32, 4, 100.0, 15
    grid = (("size", 14), ("pixel_size", 9.5))

    def __init__(self, study):
        self.study, count = study, self.detectors * self.rings
        ring, detector = np.divmod(np.arange(count), self.detectors)
        turn = 2 * np.pi * detector / self.detectors
        flat, depth = -1j * self.radius * np.exp(1j * turn), 2 * self.slice_size * ring
        self.positions = np.transpose([flat.real, flat.imag, depth])
        ends = np.array(np.triu_indices(count, 1))
        apart = np.diff(detector[ends], axis=0)[0] % self.detectors
        self.ends = ends[:, abs(apart - self.detectors // 2) <= self.bins // 2]
        first, second = self.ends[..., None]
        self.lines = Lines(
            abs(flat[first] + flat[second]) / 2,
            (depth[first] + depth[second]) / 2,
            (depth[first] - depth[second]) / abs(flat[first] - flat[second]),
        )
        # Their mean is not one and they differ by ring, so that a norm which is lost shows.
        crystals = 0.8 + 0.1 * np.sin(2 * turn) + 0.06 * ring if study.norm else np.ones(count)
        self.weights = crystals[first] * crystals[second]
        self.singles = 1 + 0.2 * np.cos(turn) + 0.1 * ring  # in proportion
        timing = {"time_bins": study.time_bins, "time_bin_size": TIME_BIN, "along_fwhm": TIME_FWHM}
        self.options = self.described(dict(self.grid) | (timing if study.time_bins else {}))

    def described(self, fields):
        plain = dr.DetectorCylinder(
            detectors=self.detectors,
            rings=self.rings,
            radius=self.radius,
            ring_spacing=2 * self.slice_size,
            bins=self.bins,
            **fields,
        )
        added = {"span": self.study.span, "mashing": self.study.mashing}
        self.geometry = plain.replace(**added)
        options = {"events": True, "geometry": plain} | {n: v for n, v in added.items() if v > 1}
        if self.study.norm:
            sums = np.bincount(self.bin_of_pair[0], self.weights[:, 0])
            options["norm"] = 1 / sums.reshape(self.geometry.pair_counts().shape[:3])
        return options

    @functools.cached_property
    def bin_of_pair(self):
        """Its bin in the flattened sinogram, and a sign: -1 if the bin has its ends swapped."""
        pairs = self.geometry.detector_pairs
        views, _, bins = np.indices(pairs.shape[:3])
        table = np.full((2, self.detectors, self.detectors), -1)
        table[:, pairs[..., 0], pairs[..., 1]] = views, bins
        rings, detectors = np.divmod(self.ends, self.detectors)
        is_kept = table[0, *detectors] >= 0
        view, index = table[:, *np.where(is_kept, detectors, detectors[::-1])]
        row = self.geometry.ring_pairs[*np.where(is_kept, rings, rings[::-1])]
        shape = self.geometry.pair_counts().shape[:3]
        return np.ravel_multi_index((view, row, index), shape), np.where(is_kept, 1, -1)

    def rates(self, activity, mu):
        return self.weights * self.lines.emitted(activity, mu, pairs=True)

    def chance(self):
        """(pair, 1): the randoms, in proportion."""
        return self.singles[self.ends].prod(axis=0)[:, None]

    def near_rod(self):
        """(pair, 1): the share of its randoms that cannot be told from the rod's events."""
        extent = 2 * self.lines.half_chord(WATER) + TIME_FWHM
        share = np.minimum(1, extent / self.window) if self.study.time_bins else 1
        return share * (self.lines.offset < WATER)

    @property
    def window(self):
        return 1000 * self.study.window * MM_PER_PS

    def events(self, spell, rng):
        """Of the trues, the randoms and the delayed: the pair, and mm towards its first crystal."""
        drawn = rng.poisson(spell.trues).ravel()
        pair = np.repeat(np.arange(drawn.size) // len(NODES), drawn)
        yield pair, rng.normal(np.repeat(self.lines.steps().ravel(), drawn), TIME_FWHM / 2.3548)
        for _ in range({None: 0, "singles": 1, "delayed": 2}[self.study.randoms]):
            pair = np.repeat(np.arange(len(spell.randoms)), rng.poisson(spell.randoms[:, 0]))
            yield pair, self.window * rng.uniform(-0.5, 0.5, len(pair))

    def record(self, path, visit, spells, rng):
        parts = []
        for spell in spells:
            for kind, (pair, along) in enumerate(self.events(spell, rng)):
                # Randoms fall as the square of the activity.
                rate = np.log(2) / visit.half_life * (2 if kind else 1)
                share, length = rng.random(len(pair)), spell.stop - spell.start
                if rate:
                    share = -np.log1p(share * np.expm1(-rate * length)) / (rate * length)
                time = spell.start + length * share
                parts.append((pair, along, time, np.full(len(pair), kind == 2)))
        pair, along, time, delayed = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(time)
        first, second = self.ends.astype(np.int16)[:, pair[order]]
        columns = {"first": first, "second": second, "time": time[order]}
        if self.study.time_bins:
            columns["tof"] = (along[order] / MM_PER_PS).astype(np.float32)
        if self.study.randoms == "delayed":
            columns["delayed"] = delayed[order]
        np.savez(path := path.with_suffix(".npz"), **columns)
        return path


class Table(Cylinder):
    def described(self, fields):
        grid = {"slices": self.slices, "slice_size": self.slice_size, "field_radius": 67}
        options = {"geometry": dr.CrystalTable(positions=self.positions, **fields | grid)}
        if self.study.norm:
            count = len(self.positions)
            whole = np.ones((count, count))
            whole[*self.ends] = whole[*self.ends[::-1]] = self.weights[:, 0]
            first, _, index = np.indices((count, 1, count // 2))
            options["norm"] = 1 / whole[first, (first + index + 1) % count]
        return options | {"events": True}


class Sinogram(Cylinder):
    """The same events, as a 3-D histogram in Interfile."""

    def described(self, fields):
        norm = {name: each for name, each in super().described(fields).items() if name == "norm"}
        return dict(self.grid) | norm | {"fully_3d": True}

    def record(self, path, visit, spells, rng):
        (bins, signs), times = self.bin_of_pair, self.study.time_bins or 1
        shape = (*self.geometry.pair_counts().shape[:3], times)
        counts = np.zeros((len(spells), np.prod(shape)))
        for frame, spell in zip(counts, spells, strict=True):
            for pair, along in self.events(spell, rng):
                time = np.floor(along * signs[pair] / TIME_BIN + times / 2).astype(int)
                time *= times > 1
                index = (bins[pair] * times + time)[(time >= 0) & (time < times)]
                frame += np.bincount(index, minlength=len(frame))
        return _interfile(path, self.geometry, self.study, visit, counts.reshape(-1, *shape))


SCANNERS = {
    each.__name__.lower(): each
    for each in (Camera, Fan, Pinhole, Ring, Rebinned, Sinogram, Cylinder, Table)
}
