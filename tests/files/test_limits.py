"""What a file claims costs nothing until it is checked, and what it holds costs in proportion."""

import contextlib
import gzip
import io
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from pydicom import encaps, uid

import daskrecon as dr
from daskrecon.files import limits
from daskrecon.files.arrays import raw
from daskrecon.files.table import read_list
from daskrecon.opening import inputs
from daskrecon.opening.inspection import inspect_path
from daskrecon.opening.options import ScanOptions
from tests.files import writers as w

LITTLE = 8 << 20  # bytes; the smallest claim here is 32 times as much


@contextlib.contextmanager
def within(size):
    """NumPy reports what it allocates, whether or not the pages are ever touched."""
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < size
    finally:
        tracemalloc.stop()


def test_the_measure_sees_memory_that_is_never_touched():
    with pytest.raises(AssertionError), within(LITTLE):
        np.empty(LITTLE, "u1")


def _npy_header(shape):
    header = io.BytesIO()
    fields = {"descr": "|u1", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


def npy(path, shape):
    path.write_bytes(_npy_header(shape))


def npz(path, shape, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", method) as archive:
        archive.writestr("counts.npy", _npy_header(shape))
        archive.filelist[0].file_size += int(np.prod(shape))


def nifti(path, shape, pack=bytes):
    header = nibabel.Nifti2Header()
    header.set_data_shape(shape[::-1])
    header.set_sform(np.eye(4), 1)
    header.write_to(content := io.BytesIO())
    path.write_bytes(pack(content.getvalue()))


def matlab(path, shape, packed=False, size=None):
    size = min(int(np.prod(shape)), 1 << 31) if size is None else size
    dimensions = struct.pack(f"<II{len(shape)}i", 5, 4 * len(shape), *shape)
    dimensions += bytes(-len(dimensions) % 8)
    body = struct.pack("<4I", 6, 8, 9, 0) + dimensions + struct.pack("<HH4sII", 1, 1, b"y", 2, size)
    element = struct.pack("<II", 14, len(body) + size) + body
    if packed:
        element = struct.pack("<II", 15, len(zlib.compress(element))) + zlib.compress(element)
    path.write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + element)


def hdf5(path, shape):
    with h5py.File(path, "w") as file:
        file.create_dataset("counts", shape, "u1", chunks=True, compression="gzip")


def tiff(path, shape, compression=None):
    tifffile.imwrite(path, np.ones((2, 2), "u1"), compression=compression, metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        rows = int(np.prod(shape[:-1]))
        for name, length in (
            ("ImageLength", rows),
            ("RowsPerStrip", rows),
            ("ImageWidth", shape[-1]),
        ):
            file.pages[0].tags[name].overwrite(min(length, (1 << 32) - 1), dtype=4)


def dicom(path, shape, compressed=False):
    dataset = w.nm()
    if compressed:
        dataset.compress(uid.RLELossless)
        frames = encaps.generate_frames(dataset.PixelData, number_of_frames=48)
        dataset.PixelData = encaps.encapsulate(list(frames))
    dataset.Rows, dataset.Columns = min(int(np.prod(shape[:-1])), 65535), min(shape[-1], 65535)
    w.save(dataset, path)


def interfile(path, shape):
    sizes = f"matrix size [1] := {shape[-1]}", f"matrix size [2] := {shape[-2]}"
    views = f"number of projections := {shape[0]}", "extent of rotation := 360"
    w.interfile(path, np.ones(4), *sizes, *views)


def interfile_image(path, shape):
    sizes = (f"matrix size [{3 - at}] := {length}" for at, length in enumerate(shape))
    w.interfile(path, np.ones(4), "process status := reconstructed", *sizes)


WRITERS = {
    "npy": npy,
    "npz": npz,
    "npz compressed": lambda *args: npz(*args, zipfile.ZIP_DEFLATED),
    "nifti": nifti,
    "nifti compressed": lambda *args: nifti(*args, gzip.compress),
    "matlab": matlab,
    "matlab compressed": lambda *args: matlab(*args, packed=True),
    "interfile": interfile,
    "interfile image": interfile_image,
    "hdf5": hdf5,
    "tiff": tiff,
    "tiff compressed": lambda *args: tiff(*args, "zlib"),
    "tiff lzma": lambda *args: tiff(*args, "lzma"),
    "dicom": dicom,
    "dicom compressed": lambda *args: dicom(*args, compressed=True),
}
CLAIMS = {
    "more than it holds": ((2, 1 << 13, 1 << 14), "truncated|damaged|never written|should have"),
    "a large frame": ((2, 1 << 16, 1 << 16), "limit"),
    "many values": ((1 << 20, 1 << 14, 1 << 15), "limit"),
}


def load(path):
    """As `info` does, which adds up a small scan; then one slice of a large one."""
    inspect_path(path, {})
    np.asarray(inputs.read(path, ScanOptions()).counts[:1, :1])


@pytest.fixture(scope="module", autouse=True)
def _imported(tmp_path_factory):
    """So that the libraries' first imports are not counted."""
    for write in WRITERS.values():
        write(path := tmp_path_factory.mktemp("first") / "scan", (2, 3, 4))
        with contextlib.suppress(dr.InputError):
            load(path)


@pytest.mark.parametrize("claim", CLAIMS)
@pytest.mark.parametrize("name", WRITERS)
def test_a_claim_is_refused_before_memory_is_taken(tmp_path, name, claim):
    shape, message = CLAIMS[claim]
    WRITERS[name](path := tmp_path / "scan", shape)
    with within(LITTLE), pytest.raises(dr.InputError, match=message):
        load(path)


@pytest.mark.parametrize("name", ["npy", "npz", "nifti", "matlab", "interfile", "hdf5"])
def test_an_axis_has_its_limit(tmp_path, name):
    WRITERS[name](path := tmp_path / "scan", ((1 << 20) + 1, 2, 2))
    with pytest.raises(dr.InputError, match="limit of 1,048,576 on an axis"):
        load(path)


def _sparse(path, start, size):
    with path.open("wb") as file:
        file.write(start)
        file.truncate(len(start) + size)
    return path


def test_a_flat_array_is_read_whole_unless_it_is_a_list_of_events(tmp_path):
    path = _sparse(tmp_path / "a.npy", _npy_header((1 << 30, 2)), 1 << 31)
    for read in inputs.read_image, load:
        with within(LITTLE), pytest.raises(dr.InputError, match="read whole") as error:
            read(path)
        assert "as .npy" not in str(error.value)
    with within(LITTLE):
        events = inputs.read(path, ScanOptions(events=True)).counts
        assert np.asarray(events[-5:]).tolist() == [[0, 0]] * 5


def test_lengths_within_headers_are_not_believed(tmp_path):
    (tmp_path / "a").write_bytes(b"\x93NUMPY\2\0" + struct.pack("<I", 1 << 30) + b"{")
    matlab(tmp_path / "b", (2, 2), size=1 << 30)
    for name in "ab":
        with within(LITTLE), pytest.raises(dr.InputError, match="damaged"):
            load(tmp_path / name)


@pytest.mark.parametrize("offset", [0, 368])
def test_nifti_voxels_are_found_whatever_precedes_them(tmp_path, offset):
    values = np.arange(24, dtype="<f4").reshape(2, 3, 4)
    header = nibabel.Nifti1Image(values, np.eye(4)).header
    header["vox_offset"], header["scl_slope"], header["scl_inter"] = offset, 2, 1
    extension = struct.pack("<4B2i8x", 1, 0, 0, 0, 1 << 30, 4) if offset else bytes(4)
    (tmp_path / "a").write_bytes(header.binaryblock + extension + values.tobytes("F"))
    with within(LITTLE):
        np.testing.assert_array_equal(inputs.read_image(tmp_path / "a").values, 2 * values + 1)


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_an_npz_is_unpacked_no_further_than_it_is_read(tmp_path, method):
    values, path = np.asfortranarray(np.arange(24.0).reshape(2, 3, 4)), tmp_path / "a"

    def write(damage=0):
        with zipfile.ZipFile(path, "w", method) as archive:
            with archive.open("counts.npy", "w") as file:
                np.save(file, values)
            archive.filelist[0].CRC ^= damage
            if not damage:
                archive.writestr("more.npy", _npy_header((4,)) + bytes(2 * LITTLE))
                archive.filelist[1].file_size = len(_npy_header((4,))) + 4

    write()
    with within(LITTLE):
        np.testing.assert_array_equal(inputs.read(path, ScanOptions()).counts, values)
    if method == zipfile.ZIP_LZMA:
        write(damage=1)
        with pytest.raises(dr.InputError, match="checksum"):
            load(path)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.npz", "a.mat", "a.tif"])
def test_a_file_that_holds_far_more_than_its_size_is_read(tmp_path, name):
    values, path = np.zeros((40, 100, 100), "f4"), tmp_path / name
    values[-1, -1, -2] = 7
    {
        "a.nii.gz": lambda: nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), path),
        "a.npz": lambda: np.savez_compressed(path, values),
        "a.mat": lambda: scipy.io.savemat(path, {"mu": values}, do_compression=True),
        "a.tif": lambda: tifffile.imwrite(path, values, compression="zlib"),
    }[name]()
    assert path.stat().st_size < values.nbytes / 100
    image = inputs.read_image(path)
    np.testing.assert_array_equal(getattr(image, "values", image), values)


@pytest.mark.parametrize("packed", [False, True])
def test_matlab_variables_are_listed_as_scipy_lists_them(tmp_path, packed):
    arrays = {"a": np.int8(3), "a_long_name": np.eye(3, 5), "mask": np.ones((2, 3, 4), bool)}
    others = {"text": "abc", "fields": {"x": 1}, "cells": np.array([1, "a"], object)}
    scipy.io.savemat(path := tmp_path / "a.mat", others | arrays, do_compression=packed)
    found = inputs.find_format(path).variables(path)
    expected = {name: shape for name, shape, _ in scipy.io.whosmat(path) if name in arrays}
    assert {name: each.shape for name, each in found.items()} == expected
    for name, values in arrays.items():
        np.testing.assert_array_equal(found[name].load(0), values)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_the_objects_in_a_file_have_their_limit(tmp_path, monkeypatch, name):
    arrays = {"counts": np.ones((4, 2, 4)), "a": 1, "b": 2}
    np.savez(tmp_path / "a.npz", **arrays)
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    monkeypatch.setattr(limits, "MOST_ITEMS", 3)
    load(tmp_path / name)
    monkeypatch.setattr(limits, "MOST_ITEMS", 2)
    with pytest.raises(dr.InputError, match="objects, the limit"):
        load(tmp_path / name)


def test_text_has_its_limits(tmp_path):
    path = _sparse(tmp_path / "a.csv", b"1,2\n" * 4096, 256 << 20)
    with within(LITTLE), pytest.raises(dr.InputError, match="limit"):
        load(path)
    with pytest.raises(dr.InputError, match="limit"):
        load(w.interfile(tmp_path / "a.hs", np.ones(4), *["; " + "x" * 1000] * 5000))


@pytest.mark.parametrize("line", ["7,1," * 100 + "3\n", "12;4,5;" * 100 + "\n", "12,3\n"])
def test_a_table_takes_memory_in_proportion(tmp_path, line):
    size = (tmp_path / "a").write_text(line * (150_000 // len(line)))
    with within(15 * size):
        inputs.read(tmp_path / "a", ScanOptions(events=len(line) < 9))


def test_a_list_on_one_line_is_read(tmp_path):
    (tmp_path / "a").write_text(" ".join(map(str, range(9000))))
    assert read_list(tmp_path / "a").tolist() == list(range(9000))


def test_a_pet_header_alone_takes_little(tmp_path):
    path = w.stir_pet(tmp_path / "a.hs", arc_corrected=False)
    inspect_path(path, {})
    text = path.read_text().replace("[1] := 40", "[1] := 8192").replace(":= 192", ":= 19200")
    path.write_text(text.replace("{ 6}", "{ 8192}").replace("a.raw", "b.raw"))
    with within(LITTLE):
        assert inspect_path(path, {}).data["shape"] == [48, 8192, 8192]


def test_one_event_cannot_ask_for_any_number_of_slices():
    ring = dr.DetectorRing(detectors=1100, radius=400)
    assert dr.histogram_events(np.array([[0, 550, 1]]), ring).sum() == 1
    with within(LITTLE), pytest.raises(dr.InputError, match="limit of .* slices"):
        dr.histogram_events(np.array([[0, 550, 4095]]), ring)


@given(st.data(), st.sampled_from("CF"), st.sampled_from([(7,), (5, 3), (4, 3, 5)]), st.booleans())
def test_planes_one_by_one_and_in_blocks_are_the_same(
    tmp_path, monkeypatch, data, order, shape, blocks
):
    monkeypatch.setattr(raw, "_SMALL_PLANE", 64 * blocks)
    monkeypatch.setattr(raw, "_BLOCK", 64)
    values = np.arange(np.prod(shape), dtype=">u2").reshape(shape)
    (tmp_path / "a").write_bytes(b"abc" + values.tobytes(order))
    array = raw.RawArray(tmp_path / "a", values.dtype, shape, 3, order)
    for _ in range(4):
        where = tuple(data.draw(st.slices(n) | st.integers(-n, n - 1)) for n in shape)
        assert array[where].tolist() == values[where].tolist()
