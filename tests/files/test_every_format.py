"""The same phantom comes out at the same patient coordinates, whatever it went in as."""

import pickle

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from pydicom import uid

import daskrecon as dr
from tests.files import writers as w
from tests.twins import assert_close

COUNTS = w.at_our(w.ANGLES)
SIZES = {"bin_size": w.BIN_SIZE, "slice_size": w.ROW_SIZE}
BARE = SIZES | {"angles": "30:390"}


def _rle(path):
    dataset = w.nm()
    dataset.compress(uid.RLELossless)
    return w.save(dataset, path)


def _syntax(path, syntax):
    dataset = w.nm()
    dataset.file_meta.TransferSyntaxUID = syntax
    return w.save(dataset, path)


def _no_preamble(path):
    dataset = w.nm()
    del dataset.file_meta
    dataset.save_as(path, implicit_vr=True)


def _two_heads(path):
    one, other = w.at_our(30 - 7.5 * np.arange(12)), w.at_our(120 - 7.5 * np.arange(12))
    heads = [w.spect_head(12, 90, start, "CW") for start in (210, 300)]
    lines = ["number of energy windows := 2"]
    for at, (low, high) in enumerate([(108, 126), (126, 154)], 1):
        lines += [f"energy window lower level [{at}] := {low}"]
        lines += [f"energy window upper level [{at}] := {high}"]
        lines += ["number of detector heads := 2", *heads]
    w.interfile(path, np.concatenate([0 * one + 500, 0 * other + 500, one, other]), *lines)


def _tiff_folder(path, frames=COUNTS, **options):
    path.mkdir()
    for view, frame in enumerate(frames):
        tifffile.imwrite(path / f"scan2_{view}.tif", frame, **options)
    (path / "notes.txt").write_text("1 2 3")


def _tiffs_with_flats(path):
    counts, flats, darks = w.xray()
    _tiff_folder(path, counts)
    for name, frames in ("flat", flats), ("dark", darks):
        for at, frame in enumerate(frames):
            tifffile.imwrite(path / f"{name}_{at}.tif", frame)


def _saved(save, *args, **options):
    def write(path):
        with path.open("wb") as file:
            save(file, *args, **options)

    return write


def _plain_hdf5(path):
    with h5py.File(path, "w") as file:
        file["run/a"], file["run/b"] = COUNTS.transpose(1, 0, 2), COUNTS


GRAY = {"photometric": "minisblack"}
TURNED = {"axes": "bin,slice,view"}
CASES = {
    "dicom": (lambda p: w.save(w.nm(), p), {}),
    "dicom clockwise": (lambda p: w.save(w.nm(direction="CW", shuffled=True), p), {}),
    "dicom heads 180 apart": (
        lambda p: w.save(w.nm((210, 30), "CW", 180, w.THREE_WINDOWS, shuffled=True), p),
        {},
    ),
    "dicom heads 90 apart": (lambda p: w.save(w.nm((210, 300), "CC", 90, w.THREE_WINDOWS), p), {}),
    "dicom rle": (_rle, {}),
    "dicom implicit": (lambda p: _syntax(p, uid.ImplicitVRLittleEndian), {}),
    "dicom deflated": (lambda p: _syntax(p, uid.DeflatedExplicitVRLittleEndian), {}),
    "dicom without preamble": (_no_preamble, {}),
    "dicom folder": (lambda p: (p.mkdir(), w.save(w.nm(), p / "IM1")), {}),
    "interfile stir": (lambda p: w.interfile(p, COUNTS, w.spect_head(48, 360, 210)), {}),
    "interfile simind": (
        lambda p: w.interfile(
            p, COUNTS, "program author := M Ljungberg", w.spect_head(48, 360, 30)
        ),
        {},
    ),
    "interfile heads and windows": (_two_heads, {}),
    "pet": (w.stir_pet, {}),
    "pet oblique": (lambda p: w.stir_pet(p, oblique=True, views_first=False), {}),
    "pet no arc correction": (lambda p: w.stir_pet(p, oblique=True, arc_corrected=False), {}),
    "pet feet first": (lambda p: w.stir_pet(p, lying=(-1, 1, -1)), {}),
    "pet prone": (lambda p: w.stir_pet(p, lying=(-1, -1, 1)), {}),
    "pet feet first and prone": (lambda p: w.stir_pet(p, lying=(1, -1, -1)), {}),
    "data exchange": (w.data_exchange, SIZES),
    "data exchange of sinograms": (lambda p: w.data_exchange(p, (1, 0, 2)), SIZES),
    "nxtomo": (w.nxtomo, {}),
    "hdf5": (_plain_hdf5, BARE | {"dataset": "run/a", "axes": "slice,view,bin"}),
    "tiff": (lambda p: tifffile.imwrite(p, COUNTS, byteorder=">", **GRAY), BARE),
    "tiff in strips": (
        lambda p: tifffile.imwrite(p, COUNTS, compression="zlib", rowsperstrip=4, **GRAY),
        BARE,
    ),
    "tiff folder": (lambda p: _tiff_folder(p, byteorder=">"), BARE),
    "tiff folder in tiles": (lambda p: _tiff_folder(p, tile=(16, 16)), BARE),
    "tiff folder with flats": (_tiffs_with_flats, BARE),
    "npy": (_saved(np.save, COUNTS.T), BARE | TURNED),
    "npz": (_saved(np.savez, notes={}, sinogram=COUNTS, theta=w.ANGLES, **SIZES), {}),
    "npz compressed": (_saved(np.savez_compressed, COUNTS), BARE),
    "matlab": (_saved(scipy.io.savemat, {"y": COUNTS.T, "angles": w.ANGLES} | SIZES), TURNED),
    "matlab 7.3": (lambda p: w.matlab_73(p, y=COUNTS.T, angles=w.ANGLES, **SIZES), TURNED),
}
WHOLE = {"npz compressed", "matlab"}


@pytest.mark.parametrize("name", CASES)
def test_the_points_are_in_place(name, tmp_path):
    write, options = CASES[name]
    write(path := tmp_path / "no-suffix")
    scan = dr.open_scan(path, **options)
    w.assert_phantom(scan)
    if name not in WHOLE:
        assert isinstance(scan.counts, da.Array)
        part = scan.select(3, 5).counts
        np.testing.assert_array_equal(
            pickle.loads(pickle.dumps(part)), scan.counts[:].compute()[:, 3:5]
        )
        np.testing.assert_array_equal(scan.counts[7, 2], scan.counts.compute()[7, 2])


@pytest.mark.parametrize("name", ["dicom rle", "pet oblique", "nxtomo", "tiff folder", "npz"])
def test_workers_read_the_file_themselves(name, tmp_path, client):
    write, options = CASES[name]
    write(path := tmp_path / "scan")
    scan = dr.open_scan(path, **options)
    on_workers = dr.reconstruct(scan, dr.FBP(), client=client, slab=2).image
    assert_close(on_workers, dr.reconstruct(scan, dr.FBP()).image)


def test_rebinned_planes_are_weighed_by_what_went_into_them(tmp_path):
    direct, oblique = w.stir_pet(tmp_path / "a.hs"), w.stir_pet(tmp_path / "b.hs", oblique=True)
    scan = dr.open_scan(oblique)
    assert any("rebinned" in note for note in scan.notes)
    assert_close(dr.reconstruct(scan).image, dr.reconstruct(dr.open_scan(direct)).image)
    # A normalization in the same layout must not count the segments twice.
    ones = w.stir_pet(tmp_path / "c.hs", oblique=True).with_suffix(".raw")
    np.ones(ones.stat().st_size // 2, "<u2").tofile(ones)
    weights = dr.open_scan(oblique, efficiency=tmp_path / "c.hs").layer("efficiency")
    assert np.asarray(weights)[0, :, 0].tolist() == [1, 3, 3, 3, 3, 1]


def test_a_text_sinogram_is_one_slice(tmp_path):
    np.savetxt(tmp_path / "row.csv", COUNTS[:, 1], "%d", ",")
    np.savetxt(tmp_path / "angles.txt", w.ANGLES)
    scan = dr.open_scan(tmp_path / "row.csv", angles=tmp_path / "angles.txt", bin_size=3)
    whole = dr.open_scan(COUNTS, **BARE)
    assert_close(dr.reconstruct(scan).image, dr.reconstruct(whole).image[1])


def test_an_array_in_a_file_is_named_after_a_colon(tmp_path):
    counts, flats, darks = w.xray()
    np.savez(path := tmp_path / "all.npz", y=counts, b=flats, d=darks, a=w.ANGLES)
    with pytest.raises(dr.InputError, match=r"y \(48, 6, 40\), b .* --dataset"):
        dr.open_scan(path)
    parts = {"blank": f"{path}:b", "dark": f"{path}:d", "angles": f"{path}:a"}
    w.assert_phantom(dr.open_scan(path, dataset="y", **parts, **SIZES))


class _Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_nothing_is_unpickled(tmp_path):
    trap = np.array([[_Trap(tmp_path / "sprung")] * 2] * 2)
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "b.npz", counts=trap)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(trap))
    for name in "a.npy", "b.npz", "c.npy":
        for options in {}, {"mu_map": tmp_path / name}, {"angles": tmp_path / name}:
            with pytest.raises(dr.InputError):
                dr.open_scan(COUNTS if options else tmp_path / name, **BARE | options)
    assert not (tmp_path / "sprung").exists()
