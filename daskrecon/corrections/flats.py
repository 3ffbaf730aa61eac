"""Which flats and darks belong, judged against each other and against the projections.

Every test is of a share of the beam, and counts only what stands out from the frames' own noise,
so none depends on how many counts there are.
"""

from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array, divide

# Frames are compared by their means over these (rows, columns) of tiles. The coarser ones see
# through more noise, and the finer ones see a smaller sample.
_WHOLE = ((1, 1),)
_TILINGS = ((1, 1), (1, 4), (3, 16))
# Standard errors. Of the thousands of tiles in a stack, none gets this far by chance.
_SIGMAS = 6.0
# A flat's level may be off by this share: a storage ring decays and is topped up.
_DRIFT = 0.1
# With this share of it lost, the beam is down.
_BEAM_DOWN = 0.4
# A part of a flat may be off by this share, once its level is allowed for.
_SHADOW = 0.03
# A dark may be off by this share of what the projections have above it.
_GLOW = 0.01
# An outlier is this many times further out than two thirds of the frames are.
_STRAY = 5.0
# So many of these tolerances are worth a word, where too many frames share them to be outliers.
_DOUBTFUL = 3.0
# And so many are no drift, however many frames share them.
_GROSS = 10.0
# The dim rim of a beam is judged as if it had this share of the mean.
_DIM = 0.25
# Frames that are this small a part of the way from the projections to the best frame are neither.
_LIKE_VIEWS = 0.05
# Projections that are brighter than the flat by this share, anywhere, show something in the flat.
_OUTSHONE = 0.25
# Noise and fringes lift a share of the beam over 1, but not this far.
_LARGEST_SHARE = 2.0
# A sample that lets no more than a part in so many through, anywhere, makes no picture.
_FAR_ABOVE = 30.0


class Verdict(NamedTuple):
    outliers: Array  # a mask of the frames
    uneven: bool  # the others differ too, with no telling which are right


def _tiles(frames: Array, tilings: tuple[tuple[int, int], ...]) -> tuple[Array, Array]:
    """The means (frame, tile), and the pixels in each tile."""
    means, sizes = [], []
    for tiling in tilings:
        rows, columns = (
            np.unique(np.linspace(0, length, count + 1).astype(int))
            for length, count in zip(frames.shape[1:], tiling, strict=True)
        )
        sums = np.add.reduceat(np.add.reduceat(frames, rows[:-1], 1), columns[:-1], 2)
        sizes.append(np.outer(np.diff(rows), np.diff(columns)).ravel())
        means.append(sums.reshape(len(frames), -1) / sizes[-1])
    return np.concatenate(means, axis=1), np.concatenate(sizes)


def _beyond_noise(differences: Array, tilings: tuple[tuple[int, int], ...]) -> Array:
    """The tiles' means, or zero where noise could have made them."""
    means, sizes = _tiles(differences, tilings)
    # Neighbors differ by noise alone. A speck raises this as much as the mean, and so passes.
    squares = (differences - np.roll(differences, 1, axis=2)) ** 2 / 2
    variance = np.maximum(_tiles(squares, tilings)[0], _tiles(squares, _WHOLE)[0])
    return np.where(means**2 > _SIGMAS**2 * variance / sizes, means, 0.0)


def _beam(flat: Array) -> Array:
    return np.maximum(_tiles(flat[None], _TILINGS)[0], _DIM * abs(flat.mean()))


def _reference(frames: Array, views: Array, sign: int) -> tuple[Array, bool]:
    """The frame to go by, and whether the projections had to overrule most of the others."""
    means = _tiles(frames, _TILINGS)[0]
    typical = np.quantile(means, 0.5, axis=0, method="higher" if sign > 0 else "lower")
    usual = frames[np.abs(means - typical).max(axis=1).argmin()]
    best = frames[(sign * means[:, 0]).argmax()]
    ahead = [sign * (frame.mean() - views.mean()) for frame in (usual, best)]
    if ahead[1] <= 0 or ahead[0] > _LIKE_VIEWS * ahead[1]:
        return usual, False
    # The brightest flat may be overexposed; it is not, if some part of a projection matches it.
    matched = divide(_tiles(views, _TILINGS)[0], _beam(best)).max() > 1 - _DRIFT
    dim = usual.mean() < (1 - _DRIFT) * views.mean()
    return (best, True) if sign < 0 or matched or dim else (usual, False)


def judge(frames: Array, views: Array, *, flats: bool) -> Verdict:
    """`frames` and a few projections are (frame, row, column), of the same pixels."""
    reference, overruled = _reference(frames, views, 1 if flats else -1)
    # In tolerances, and positive towards a dimmer flat or a brighter dark.
    if flats:
        level = abs(reference.mean())
        gains = divide(frames.mean(axis=(1, 2), keepdims=True), reference.mean())
        drift = divide(_beyond_noise(reference - frames, _WHOLE), _DRIFT * level)
        shadow = _beyond_noise(gains * reference - frames, _TILINGS)
        drift[drift > _BEAM_DOWN / _DRIFT] = np.inf
        offs = np.concatenate([drift, divide(shadow, _SHADOW * _beam(reference))], axis=1)
    else:
        signal = max(views.mean() - reference.mean(), _LIKE_VIEWS * abs(views.mean()))
        offs = divide(_beyond_noise(frames - reference, _TILINGS), _GLOW * signal)
    distances = np.abs(offs).max(axis=1)
    usual = 0 if overruled else np.sort(distances)[(2 * len(frames) - 1) // 3]
    outliers = (distances > max(1, _STRAY * usual)) | (offs.max(axis=1) > _GROSS)
    return Verdict(outliers, bool(distances[~outliers].max() > _DOUBTFUL))


def is_divided(frame: Array, views: Array) -> bool:
    """Whether the projections are shares of the beam already, and this frame is still in counts."""
    top = views.max()
    return bool(top < _LARGEST_SHARE and (views % 1).any() and frame.mean() > _FAR_ABOVE * top > 0)


def is_dim(flat: Array, views: Array) -> bool:
    """Whether the projections as a whole are brighter than the flat."""
    excess = _beyond_noise(views.mean(axis=0, keepdims=True) - flat, _WHOLE)
    return bool(excess[0, 0] > _DRIFT * abs(views.mean()))


def is_shaded(flat: Array, views: Array) -> bool:
    """Whether they are in some part of it."""
    return bool((_beyond_noise(views - flat, _TILINGS) > _OUTSHONE * _beam(flat)).any())


def is_lit(dark: Array, views: Array) -> bool:
    """Whether the dark is brighter than some part of a projection, or as bright as they all are."""
    shadow = np.ptp(_tiles(views, _TILINGS)[0])
    margin = min(_LIKE_VIEWS * abs(views.mean()), _OUTSHONE * shadow)
    if (_beyond_noise(dark - views, _TILINGS) > margin).any():
        return True
    # With few counts the two may be alike by chance; not so if the dark shows the sample.
    own = np.ptp(_beyond_noise(dark[None] - dark.mean(), _TILINGS))
    return bool(abs(dark.mean() - views.mean()) < _GLOW * shadow and own > shadow / 2)
