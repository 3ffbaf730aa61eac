"""Activity outside the attenuation map's body, and the move or mirror that would take it in."""

from collections.abc import Callable

import numpy as np

from daskrecon.arrays import Array, divide
from daskrecon.checks.finding import Finding
from daskrecon.checks.truncation import Shadows

# Of the body's typical attenuation. Lung is less, but lies within the body.
_BODY = 0.3
# The share of all counts that must lie outside.
_LEAST_OUTSIDE = 0.0015
# A move or a mirror explains it if it leaves less than this share of that outside.
_MENDED = 0.2
# The moves that are tried: up to this share of the field, in so many steps each way; then finer.
_FARTHEST, _STEPS = 0.48, 6
_MIRRORS = {
    "mirrored left to right": (-1, 1),
    "mirrored front to back": (1, -1),
    "turned by 180°": (-1, -1),
}


def body_of(mu_map: Array) -> Array:
    coarse = mu_map[:, ::2, ::2] if mu_map[0].size > 4096 else mu_map
    dense = coarse[coarse > coarse.max() / 20]
    if not len(dense):
        return mu_map > 0
    return np.asarray(mu_map > _BODY * np.median(dense[:: 1 + len(dense) // 10_000]))


class _Outlines:
    """The ends of a body's shadow in each view and band."""

    def __init__(self, shadows: Shadows, body: Array) -> None:
        sample, grid = shadows.sample, shadows.sample.geometry.grid
        body = np.broadcast_to(body, (len(sample.rows), *grid.shape))
        bands = np.stack([part.any(axis=0) for part in np.split(body, sample.band_starts[1:])])
        # The first and last pixel of each line of the grid hold all the corners of its hull.
        ends = np.stack(
            [bands.argmax(axis=2), bands.shape[2] - 1 - bands[..., ::-1].argmax(axis=2)]
        )
        self._x = np.where(bands.any(axis=2), grid.x[ends], np.nan)
        self._y, self._angles, self._half = grid.y, shadows.angles, max(grid.spacing) / 2

    def ends(self, mirror: tuple[int, int] = (1, 1)) -> tuple[Array, Array]:
        cos, sin = (each(self._angles)[..., None, None, None] for each in (np.cos, np.sin))
        places = mirror[0] * self._x * cos - mirror[1] * self._y * sin
        low, high = (each.reduce(places, axis=(0, 2, 4)) for each in (np.fmin, np.fmax))
        return np.nan_to_num(low - self._half, nan=1e9), np.nan_to_num(high + self._half, nan=-1e9)


def outside_the_map(shadows: Shadows, body: Array, origin: tuple[float, ...]) -> Finding | None:
    """`body` is (row, y, x), or one slice for all rows."""
    outside, outlines = shadows.outside(shadows.excess(shadows.cells)), _Outlines(shadows, body)
    low, high = outlines.ends()
    share = float(outside(low, high))
    if share < _LEAST_OUTSIDE:
        return None
    cells, middles = shadows.cells, (shadows.edges[1:] + shadows.edges[:-1]) / 2
    beyond = (middles < low[..., None]) | (middles > high[..., None])
    net = cells.counts - cells.background
    share_of_counts = max(float(divide(net[beyond].sum(), net.sum())), share)
    message = (
        f"activity lies outside the attenuation map's body: {share_of_counts:.1%} of the counts "
        "are on lines that miss it; "
    )
    remedies = []
    left, move, certain = _best_move(shadows, outside, low, high)
    mirrored = {name: float(outside(*outlines.ends(signs))) for name, signs in _MIRRORS.items()}
    mirrored["turned head to foot"] = float(outside(low[:, ::-1], high[:, ::-1]))
    name = min(mirrored, key=mirrored.__getitem__)
    best = min(left, mirrored[name]) + _MENDED * share / 4
    if mirrored[name] < min(best, _MENDED * share):
        remedies.append(f"it fits when {name}, so check its axes and the direction of --angles")
    if left < min(best, _MENDED * share):
        remedies.append(_moved(shadows, move, certain, origin))
    otherwise = (
        "no move or mirror of it mends that, so see whether the map is cut off, too small or of "
        "another scan, and whether --bin-size, --origin or --outline-threshold is right"
    )
    return Finding("map", message + ("; or ".join(remedies) or otherwise))


def _best_move(
    shadows: Shadows, outside: Callable[[Array, Array], Array], low: Array, high: Array
) -> tuple[float, Array, bool]:
    """The share left outside; the map's move (x, y, bands); and whether no other does as well."""
    angles, bands = shadows.angles.mean(axis=0), low.shape[1]
    directions = np.stack([np.cos(angles), -np.sin(angles)])
    step = _FARTHEST * (shadows.edges[-1] - shadows.edges[0]) / _STEPS

    def tried(middle: Array, step: float, lifts: Array) -> tuple[Array, Array]:
        flat = (np.indices((2 * _STEPS + 1,) * 2).reshape(2, -1).T - _STEPS) * step + middle[:2]
        along = (flat @ directions)[..., None]
        shares = [
            outside(low[:, taken] + along, high[:, taken] + along)
            for taken in np.clip(np.arange(bands) - lifts[:, None], 0, bands - 1)
        ]
        moves = np.c_[np.tile(flat, (len(lifts), 1)), np.repeat(lifts, len(flat))]
        return np.concatenate(shares), moves

    none = np.zeros(1, int)
    shares, moves = tried(np.zeros(2), step, none)
    shares, moves = tried(moves[shares.argmin()], step / 4, none)
    whole = float(outside(low, high))
    adjacent = (np.diff(shadows.sample.rows) == 1).all()
    if shares.min() > _MENDED * whole / 2 and bands > 2 and adjacent:
        lifts = np.unique(np.linspace(-bands / 3, bands / 3, 9).round().astype(int))
        shares, moves = tried(moves[shares.argmin()], step / 4, lifts)
    good = moves[shares <= shares.min() + 0.03 * whole]
    certain = bool(np.ptp(good[:, :2], axis=0).max() <= 4 * shadows.margin + step / 4)
    nearest = good[np.hypot(*good[:, :2].T).argmin()]
    return float(shares.min()), good.mean(axis=0) if certain else nearest, certain


def _moved(shadows: Shadows, move: Array, certain: bool, origin: tuple[float, ...]) -> str:
    sample = shadows.sample
    rows = move[2] * len(sample.rows) / len(sample.band_starts)
    # Slices run towards the feet, which is -z.
    shift = np.array([move[0], move[1], -rows * sample.geometry.voxel_size[0]])
    unit = "mm" if sample.geometry.in_mm else "bins"
    digits = max(0, -int(np.floor(np.log10(sample.geometry.sampling))))
    x, y, z = (f"{value:g}" for value in shift.round(digits) + 0.0)
    if not certain:
        return f"it is displaced by at least {x}, {y}, {z} {unit} in x, y, z, so register it anew"
    wanted = ",".join(f"{value:g}" for value in (origin - shift).round(digits) + 0.0)
    return (
        f"it fits when moved by about {x}, {y}, {z} {unit} in x, y, z, so register it anew, or if "
        f"its file has a position pass --origin {wanted}"
    )
