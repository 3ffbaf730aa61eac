"""A small, lopsided X-ray scan by formula, and files of it."""

import warnings

import h5py
import numpy as np
import tifffile

import daskrecon as dr

ROWS, BINS, DARK, BEAM = 3, 32, 100.0, 8000.0
ANGLES = 10 + 7.5 * np.arange(24)
GAIN = 1 + 0.1 * np.cos(np.arange(ROWS * BINS)).reshape(ROWS, BINS)
FLAT, UNLIT = DARK + BEAM * GAIN, np.full((ROWS, BINS), DARK)
MIDDLE = (BINS - 1) / 2
DETECTOR = "entry/instrument/detector"


def integrals(angles=ANGLES, center=MIDDLE):
    """Of a Gaussian off the axis, which is denser in each row than in the one before."""
    a = np.radians(angles)[:, None, None]
    along = np.arange(BINS) - center - (5 * np.cos(a) + 2 * np.sin(a))
    return np.linspace(0.6, 1, ROWS)[:, None] * np.exp(-(along**2) / 12)


def views(angles=ANGLES, center=MIDDLE):
    return DARK + BEAM * GAIN * np.exp(-integrals(angles, center))


def error(scan, angles=ANGLES):
    """The largest of the line integrals that the scan stands for."""
    counts, blank, dark = (np.asarray(scan.layers.get(n, 0)) for n in ("counts", "blank", "dark"))
    return np.abs(np.log((blank - dark) / (counts - dark)) - integrals(angles)).max()


def opened(path, **options):
    """The scan, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dr.DataWarning)
        scan = dr.open_scan(path, **options)
    return scan, " | ".join(str(each.message) for each in caught)


def hdf5(path, datasets):
    """A value may come with its units or attributes, as a pair. None leaves the dataset out."""
    with h5py.File(path, "w") as file:
        for name, value in datasets.items():
            value, attributes = value if isinstance(value, tuple) else (value, {})
            if callable(value):
                value(file, name)
            elif value is not None:
                file[name] = value
            if attributes:
                named = attributes if isinstance(attributes, dict) else {"units": attributes}
                file[name].attrs.update(named)
    return path


def unwritten(*shape):
    return lambda file, name: file.create_dataset(name, shape, "f4")


def nxtomo(path, more=(), flats=(FLAT,) * 2, darks=(UNLIT,) * 2, counts=None, angles=ANGLES):
    counts = views(angles) if counts is None else counts
    keys = [2] * len(darks) + [1] * len(flats) + [0] * len(counts)
    datasets = {
        "entry/definition": "NXtomo",
        f"{DETECTOR}/data": np.array([*darks, *flats, *counts]),
        f"{DETECTOR}/image_key": keys,
        "entry/sample/rotation_angle": (np.r_[np.zeros(len(keys)), angles][-len(keys) :], "deg"),
    }
    return hdf5(path, datasets | dict(more))


def exchange(path, more=(), flats=(FLAT,) * 2, darks=(UNLIT,) * 2):
    datasets = {"data": views(), "data_white": list(flats), "data_dark": list(darks)}
    datasets = {f"exchange/{name}": values for name, values in datasets.items()}
    return hdf5(path, datasets | {"exchange/theta": ANGLES} | dict(more))


def tiffs(folder, **series):
    """Each series under its name and a number."""
    folder.mkdir(exist_ok=True, parents=True)
    for name, frames in series.items():
        for at, frame in enumerate(frames):
            tifffile.imwrite(folder / f"{name}_{at:03}.tif", np.float32(frame))
    return folder
