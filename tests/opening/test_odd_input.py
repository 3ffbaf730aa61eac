"""Damaged files, and counts that are not what they are taken for."""

import re
import warnings

import h5py
import numpy as np
import pytest
import tifffile

import daskrecon as dr
from daskrecon.opening.inspection import inspect_path
from tests.files import writers as w
from tests.files.test_every_format import BARE, CASES, COUNTS, SIZES

WORDS = b"0 -1 1 2 3 7 1e9 1e400 nan 0.5 1,5 {} {1,2} , x / \x00 \xff \xe2\x80\xa8".split(b" ")


def mutated(content, rng):
    pieces = re.split(rb"([\d.]+|\n)", content)
    for at in rng.integers(len(pieces), size=rng.integers(1, 4)):
        choices = [b"", pieces[rng.integers(len(pieces))], *[WORDS[rng.integers(len(WORDS))]] * 4]
        pieces[at] = choices[rng.integers(len(choices))]
    return b"".join(pieces)


def survives(path, **options):
    """Whether it was read. Anything but a clear error fails the test."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dr.DataWarning)
        try:
            inspect_path(path, options)
        except dr.InputError:
            return False
    return True


def _image(path):
    dr.reconstruct(dr.open_scan(COUNTS, **BARE), dr.FBP()).save(path.with_suffix(".hv"))
    path.with_suffix(".hv").rename(path)


TEXTS = {name: CASES[name][0] for name in ("interfile simind", "interfile heads and windows")}
TEXTS |= {name: CASES[name][0] for name in ("pet oblique", "pet no arc correction")}
TEXTS |= {"image": _image, "table": lambda p: p.write_text("a;b;c\n4;1,5;3\n9;2;1\n5;5;7\n")}


@pytest.mark.parametrize("name", TEXTS)
def test_our_parsers_survive_fuzzing(name, tmp_path):
    TEXTS[name](path := tmp_path / "scan")
    content, rng, read = path.read_bytes(), np.random.default_rng(8), []
    for _ in range(200):
        path.write_bytes(mutated(content, rng))
        read.append(survives(path))
        survives(tmp_path / "scan", angles=path)
    assert 0 < sum(read) < len(read)


BINARY = ["dicom", "dicom rle", "data exchange", "tiff", "tiff in strips", "npy", "npz", "matlab"]


@pytest.mark.parametrize("name", BINARY)
def test_a_truncated_file_is_never_read(name, tmp_path):
    write, options = CASES[name]
    write(path := tmp_path / "scan")
    content = path.read_bytes()
    for share in 0, 0.01, 0.3, 0.7:
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(dr.InputError):
            dr.reconstruct(dr.open_scan(path, **options), dr.FBP())


def test_hdf5_data_that_are_not_there_are_not_zeros(tmp_path):
    w.nxtomo(tmp_path / "a.nx").with_name("frames.h5").unlink()
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("exchange/data", (9, 4, 4), "u2", chunks=(1, 4, 4))[:5] = 1
    with h5py.File(tmp_path / "c.h5", "w") as file:
        layout = h5py.VirtualLayout((9, 4, 4), "u2")
        layout[:] = h5py.VirtualSource("gone.h5", "frames", (9, 4, 4))
        file.create_virtual_dataset("exchange/data", layout)
    for name, message in ("a.nx", "is missing"), ("b.h5", "only 5 were"), ("c.h5", "gone.h5"):
        with pytest.raises(dr.InputError, match=message):
            dr.open_scan(tmp_path / name)


def test_data_exchange_without_theta_warns(tmp_path):
    with pytest.warns(dr.DataWarning, match="taken to be 0:180"):
        scan = dr.open_scan(w.data_exchange(tmp_path / "a.h5", theta=None), center=19.5)
    assert scan.geometry.angles[:2] == (0, 3.75)


def test_a_folder_of_tiffs_must_be_one_whole_series(tmp_path):
    CASES["tiff folder"][0](folder := tmp_path / "scan")
    (folder / "scan2_9.tif").unlink()
    with pytest.warns(dr.DataWarning, match="gap after scan2_8.tif"):
        dr.open_scan(folder, **BARE)
    tifffile.imwrite(folder / "scan2_9.tif", COUNTS[9, :4])
    with pytest.raises(dr.InputError, match=r"\(4, 40\) uint16 in scan2_9.tif"):
        dr.open_scan(folder, **BARE)
    tifffile.imwrite(folder / "preview.tif", COUNTS[0])
    with pytest.raises(dr.InputError, match="one numbered series"):
        dr.open_scan(folder, **BARE)


@pytest.fixture(scope="module")
def transmitted():
    scan = dr.simulate_scan("transmission", size=48, views=64, slices=3)
    return scan.counts, float(scan.layer("blank").mean())


def saved(tmp_path, values):
    np.save(tmp_path / "scan.npy", values)
    return tmp_path / "scan.npy"


def test_counts_that_look_logged_are_refused(tmp_path, transmitted):
    counts, blank = transmitted
    path = saved(tmp_path, np.log(blank / np.maximum(counts, 1)))
    for options in {}, {"blank": blank}, {"blank": 1}:
        with pytest.raises(dr.InputError, match="already logged; pass --kind line-integrals"):
            dr.open_scan(path, angles="0:180", **options)
    assert dr.open_scan(path, angles="0:180", kind="line-integrals").kind == "line-integrals"
    assert dr.open_scan(saved(tmp_path, counts / blank), angles="0:180", blank=1).slices == 3


def test_transmission_without_a_blank_is_not_taken_for_emission(tmp_path, transmitted):
    with pytest.raises(dr.InputError, match="pass --blank"):
        dr.open_scan(saved(tmp_path, transmitted[0]), angles="0:180")


@pytest.mark.parametrize(
    ("order", "axes"), [((2, 1, 0), "bin,slice,view"), ((1, 0, 2), "slice,view,bin")]
)
def test_axes_in_another_order_are_noticed(tmp_path, order, axes):
    counts = np.concatenate([COUNTS, 0 * COUNTS, 0 * COUNTS], axis=1)
    path = saved(tmp_path, counts.transpose(order))
    for angles in "30:390", w.ANGLES:
        with pytest.raises(dr.InputError, match="--axes"):
            dr.open_scan(path, angles=angles)
    w.assert_phantom(dr.open_scan(path, angles="30:390", axes=axes, **SIZES))
