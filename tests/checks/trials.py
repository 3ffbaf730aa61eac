"""Random scans by formula, described rightly or with one fault. The benchmarks use them too."""

import dataclasses
import functools

import numpy as np
from scipy.ndimage import gaussian_filter

import daskrecon as dr
from daskrecon.phantoms.ellipsoids import slice_centers
from daskrecon.scanners.parallel.formulas import parallel_rays

FIELD = 420.0  # mm


@dataclasses.dataclass(frozen=True)
class Trial:
    seed: int
    modality: str  # spect, pet or x-ray
    angles: np.ndarray
    bins: int
    rows: int
    counts: float
    blur: float  # sigma in mm
    scatter: float
    mapped: bool
    phantom: dr.Phantom

    @classmethod
    def draw(cls, seed, counts=(1e5, 1e7), turn=None, modality=None, **fixed):
        rng = np.random.default_rng(seed)
        drawn = str(rng.choice(["spect", "spect", "spect", "pet", "x-ray"]))
        modality = modality or drawn
        drawn = rng.choice([180, 360, 360] if modality == "spect" else [180, 180, 360])
        views = int(rng.choice([48, 60, 64, 96, 120]))
        steps = rng.choice([-1, 1]) * np.arange(views) * (turn or drawn) / views
        fields = {
            "angles": rng.uniform(0, 360) + steps,
            "bins": int(rng.choice([64, 64, 96, 128])),
            "rows": int(rng.choice([1, 8, 16, 24])),
            "counts": float(np.exp(rng.uniform(*np.log(counts)))),
            "blur": rng.choice([0, 4, 6]) * (modality != "x-ray"),
            "scatter": rng.choice([0, 0.15, 0.3]) * (1 if modality != "x-ray" else 0.02),
            "mapped": bool(rng.random() < 0.5) and modality != "x-ray",
        } | fixed
        depth = fields["rows"] * FIELD / fields["bins"]
        return cls(seed, modality, phantom=lopsided(rng, depth), **fields)

    def replace(self, **changes):
        return dataclasses.replace(self, **changes)

    def rng(self, stream):
        return np.random.default_rng([self.seed, stream])

    def geometry(self, **changes):
        fields = {"angles": self.angles, "bins": self.bins, "bin_size": FIELD / self.bins}
        modality = "pet" if self.modality == "pet" else "spect"
        return dr.ParallelBeam(modality=modality, **fields | changes)

    def means(self, phantom=None, **changes):
        """What is detected for each unit of activity, or of blank; with blur and scatter."""
        phantom, geometry = phantom or self.phantom, self.geometry(**changes)
        means = _lines(phantom, geometry, self.rows, self.modality)
        blurred, spread = (
            gaussian_filter(means, np.array([0, 1, 1]) * sigma / geometry.sampling, mode="nearest")
            for sigma in (self.blur, 35.0)
        )
        return blurred * (1 - self.scatter) + spread * self.scatter

    def mu_map(self, phantom=None):
        return (phantom or self.phantom).volume(self.geometry(), self.rows, "mu", fine=1)

    def scan(self, means=None, mu_map=None, kind=None, **changes):
        """Poisson counts about `means`, with the description that `changes` give."""
        means = self.means() if means is None else means
        scale, layers = self.counts / means.sum(), {"kind": kind}
        if self.modality == "x-ray":
            # An X-ray bin needs more photons than a camera's to see through a body.
            scale *= 30
            layers["blank"] = scale if kind is None else None
        elif self.mapped and "size" not in changes:
            layers["mu_map"] = self.mu_map() if mu_map is None else mu_map
        return dr.Scan(self.rng(1).poisson(means * scale), self.geometry(**changes), **layers)


@functools.lru_cache(maxsize=4)
def _lines(phantom, geometry, rows, modality):
    rays, lines = parallel_rays(geometry, 2), []
    for z in slice_centers(geometry, rows):
        if modality == "spect":
            lines.append(phantom.attenuated_integrals(rays, z, 10.0))
        else:
            sent = phantom.integrals(rays, z, "activity") if modality == "pet" else 1
            lines.append(sent * np.exp(-phantom.integrals(rays, z, "mu") / 15))
    return np.stack(lines, axis=1).mean(axis=-1)


def lopsided(rng, depth):
    """A tilted, off-center body of water with hot organs, and perhaps a lung or a bone."""
    long = rng.uniform(90, 155)
    short, tilt = long * rng.uniform(0.55, 0.9), rng.uniform(0, 180)
    middle = rng.uniform(5, min(40, 175 - long)) * np.exp(2j * np.pi * rng.random())
    height = max(depth, 60) * rng.uniform(0.45, 3)
    center = middle.real, middle.imag, 0
    shapes = [
        dr.Ellipsoid(center=center, radii=(long, short, height), activity=1, mu=0.15, angle=tilt)
    ]
    extras = [(-0.7, -0.1), (-0.5, 0.1)][rng.integers(2) :][: rng.integers(2)]
    for activity, mu in [(rng.uniform(1, 8), 0) for _ in range(rng.integers(2, 5))] + extras:
        unit = rng.uniform(0.15, 0.6) * np.exp(2j * np.pi * rng.random())
        place = middle + (unit.real * long + 1j * unit.imag * short) * np.exp(1j * np.radians(tilt))
        radii = (*(short * rng.uniform(0.1, 0.3, 2)), min(0.3 * height, rng.uniform(15, 50)))
        z = rng.uniform(-0.25, 0.25) * min(depth, height)
        shapes.append(
            dr.Ellipsoid(
                center=(place.real, place.imag, z),
                radii=radii,
                activity=activity,
                mu=mu,
                angle=rng.uniform(0, 180),
            )
        )
    return dr.Phantom(ellipsoids=shapes)


def moved(phantom, shift, scale=1.0):
    return dr.Phantom(
        ellipsoids=[
            each.replace(
                center=np.multiply(each.center, scale) + shift, radii=np.multiply(each.radii, scale)
            )
            for each in phantom.ellipsoids
        ]
    )


def _sideways(rng, length):
    turn = rng.uniform(0, 2 * np.pi)
    return length * np.array([np.cos(turn), np.sin(turn), 0])


def _stretched(trial, factor):
    return trial.angles[0] + (trial.angles - trial.angles[0]) * factor


def _axis(trial):
    center = (trial.bins - 1) / 2 + trial.rng(2).choice([-2, 2])
    return trial.scan(trial.means(center=center))


def _reversed_head(trial):
    angles, half = trial.angles.copy(), len(trial.angles) // 2
    turned = trial.rng(2).random() < 0.5
    angles[half:] = 2 * angles[half] - angles[half:] if turned else angles[half:][::-1]
    return trial.scan(trial.means(angles=angles))


def _out_of_order(trial):
    rng, views = trial.rng(2), len(trial.angles)
    swapped, one = np.arange(views), rng.integers(views // 2)
    other = one + rng.integers(views // 6, views // 2)
    swapped[[one, other]] = other, one
    by_name = sorted(range(views), key=str)
    alternating = np.arange(views).reshape(2, -1).T.ravel()
    orders = rng.permutation(views), swapped, by_name, alternating
    return trial.scan(trial.means()[orders[rng.integers(4)]])


def _motion(trial, axial):
    rng, views, size = trial.rng(2), len(trial.angles), 2 * FIELD / trial.bins
    shift = np.array([0, 0, rng.choice([-size, size])]) if axial else _sideways(rng, size)
    a_head = views // rng.choice([1, 2])
    late = np.arange(views) % a_head >= rng.uniform(0.2, 0.8) * a_head
    before, after = trial.means(), trial.means(moved(trial.phantom, shift))
    return trial.scan(np.where(late[:, None, None], after, before))


def _slipped(trial):
    rng, views = trial.rng(2), len(trial.angles)
    late = np.arange(views)[:, None, None] >= rng.uniform(0.2, 0.8) * views
    return trial.scan(np.where(late, np.roll(trial.means(), rng.choice([-2, 2]), 2), trial.means()))


def _scaled(trial, where, factor):
    means = trial.means().copy()
    means[where] *= factor
    return trial.scan(means)


def _weak_head(trial):
    half = len(trial.angles) // 2
    return _scaled(trial, np.s_[half:] if trial.rng(2).random() < 0.5 else np.s_[:half], 0.7)


def _dead_column(trial):
    return _scaled(trial, np.s_[..., int(trial.bins * trial.rng(2).uniform(0.35, 0.65))], 0)


def _blank_rows(trial):
    tall = trial.replace(rows=trial.rows - 6)
    return trial.scan(np.pad(tall.means(_long(trial.phantom)), [(0, 0), (3, 3), (0, 0)]))


def _long(phantom):
    body, *organs = phantom.ellipsoids
    return dr.Phantom(ellipsoids=[body.replace(radii=(*body.radii[:2], 500)), *organs])


def _beyond_detector(trial):
    scale = FIELD / 2 * trial.rng(2).uniform(1.15, 1.4) / trial.phantom.ellipsoids[0].radii[0]
    return trial.replace(phantom=moved(trial.phantom, 0, scale), mapped=False).scan()


def _beyond_grid(trial):
    return trial.scan(size=int(1.6 * trial.phantom.ellipsoids[0].radii[0] * trial.bins / FIELD))


def _displaced_map(trial):
    return trial.scan(mu_map=trial.mu_map(moved(trial.phantom, _sideways(trial.rng(2), 25))))


def _mirrored_map(trial):
    """About the axis that changes the body's outline more."""
    mu_map = trial.mu_map()
    flips = mu_map[:, ::-1], mu_map[:, :, ::-1]
    return trial.scan(mu_map=max(flips, key=lambda each: ((each > 0) != (mu_map > 0)).sum()))


def _other_kind(trial):
    if trial.modality == "x-ray":
        return trial.scan(kind=trial.rng(2).choice(["emission", "line-integrals"]))
    counts = trial.scan().counts
    return dr.Scan(counts, trial.geometry(), blank=float(counts.max()))


_CAMERA = {"modality": "spect"}
# Each fault's cause, what it asks of a trial, and the scan that has it.
FAULTS = {
    "axis 2 bins off": ("axis", {}, _axis),
    "half turn called full": ("angles", {"turn": 180}, lambda t: t.scan(angles=_stretched(t, 2))),
    "full turn called half": ("angles", {"turn": 360}, lambda t: t.scan(angles=_stretched(t, 0.5))),
    "radians": ("angles", {}, lambda t: t.scan(angles=np.radians(t.angles) + 100)),
    "second head reversed": ("angles", _CAMERA, _reversed_head),
    "views out of order": ("order", {}, _out_of_order),
    "moved 2 bins sideways": ("motion", {}, functools.partial(_motion, axial=False)),
    "moved 2 rows along the axis": (
        "motion",
        _CAMERA | {"rows": 24},
        functools.partial(_motion, axial=True),
    ),
    "empty view": ("view", {}, lambda t: _scaled(t, t.rng(2).integers(len(t.angles)), 0)),
    "head 30% weak": ("head", _CAMERA, _weak_head),
    "dead column": ("column", {}, _dead_column),
    "blank rows": ("rows", _CAMERA | {"rows": 24, "mapped": False}, _blank_rows),
    "beyond the detector": ("detector", {}, _beyond_detector),
    "beyond the grid": ("grid", {}, _beyond_grid),
    "map 25 mm off": ("map", _CAMERA | {"mapped": True}, _displaced_map),
    "map mirrored": ("map", _CAMERA | {"mapped": True}, _mirrored_map),
    "another kind": ("kind", {}, _other_kind),
    "later views slipped 2 bins": ("motion", {}, _slipped),
}


def faulty(name, seed, **asked):
    _, needs, make = FAULTS[name]
    return make(Trial.draw(seed, **needs | asked))


def right(seed, **asked):
    """From a few hundred counts to nearly free of noise."""
    return Trial.draw(seed, **{"counts": (3e2, 1e9)} | asked).scan()


def plain_object(seed):
    """A right scan of what users try first: discs, points, tubes and boxes, often free of noise."""
    rng = np.random.default_rng(seed)
    bins, views = rng.choice([16, 24, 32, 49, 64, 128, 200]), rng.choice([12, 16, 30, 60, 90, 180])
    turn = rng.choice([180, 360, -360, 200])
    angles = rng.choice([0, 30]) + np.linspace(0, turn, views, endpoint=rng.random() < 0.2)
    cos, sin = (each(np.radians(angles))[:, None] for each in (np.cos, np.sin))
    lines, places = np.zeros((views, bins)), np.arange(bins) - (bins - 1) / 2
    for _ in range(rng.choice([1, 1, 2, 4])):
        radius = max(1.5, bins * rng.choice([0.02, 0.1, 0.25, 0.42]))
        x, y = rng.choice([0, 0.3, 1]) * (0.45 * bins - radius) * rng.uniform(-0.7, 0.7, 2)
        offsets, shape = places - x * cos + y * sin, rng.choice(["disc", "disc", "tube", "box"])
        if shape == "box":
            wide, narrow = np.sort(np.abs([cos, sin]) * 0.7 * radius + 0.3, axis=0)[::-1]
            lines += (
                radius**2 / wide * np.clip((wide + narrow - np.abs(offsets)) / narrow / 2, 0, 1)
            )
        else:
            outer, inner = (
                2 * np.sqrt(np.maximum(each**2 - offsets**2, 0))
                for each in (radius, max(0, 0.8 * radius - 1) * (shape == "tube"))
            )
            lines += outer - inner
    lines = np.repeat(lines[:, None] / lines.max(), rng.choice([1, 8]), axis=1)
    level, noisy = 10 ** rng.uniform(0.5, 5), rng.random() < 0.5
    geometry = dr.ParallelBeam(angles=angles, bins=bins)
    kind = rng.choice(["emission", "emission", "transmission", "line-integrals"])
    if kind == "line-integrals":
        return dr.Scan(lines + noisy * rng.normal(0, level**-0.5, lines.shape), geometry, kind=kind)
    if kind == "emission":
        means, blank = level * (lines + rng.choice([0, 0, 0.1, 1])), None
    else:
        means, blank = level * np.exp(-rng.choice([0.3, 2, 5]) * lines), level
    return dr.Scan(rng.poisson(means) if noisy else means, geometry, blank=blank)
