"""DICOM's pixels: padding and units, whole series, and what reading them may cost."""

import struct
import tracemalloc
import zlib

import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import encaps, filereader, uid

import daskrecon as dr
from daskrecon.opening.inputs import read_image
from tests.files import writers as w

# Air, a ring of padding at the edge, and a lopsided block of water.
NUMBERS = np.full((3, 8, 10), -1000)
NUMBERS[:, 2:5, 3:8] = 0
EDGE = np.ones(NUMBERS.shape, bool)
EDGE[:, 1:-1, 1:-1] = False


def ct(folder, numbers=NUMBERS, **elements):
    return w.ct_series(folder, numbers, (0, 0, 0), (2, 1, 1), **elements)


def rewritten(folder, change):
    for path in folder.iterdir():
        change(dataset := pydicom.dcmread(path))
        dataset.save_as(path)
    return folder


@pytest.mark.parametrize(
    ("stored", "value", "limit", "signed"),
    [(4095, 4095, None, 0), (4000, 4095, 3900, 0), (65535, -1, None, 0), (1024, 1024, None, 1)],
)
def test_padding_is_air(tmp_path, stored, value, limit, signed):
    def pad(dataset):
        dataset.add_new("PixelPaddingValue", "SS" if value < 0 or signed else "US", value)
        dataset.add_new("PixelPaddingRangeLimit", "US", limit)

    folder = ct(tmp_path, np.where(EDGE, stored - 1024, NUMBERS), PixelRepresentation=signed)
    assert read_image(folder).values[0, 0, 0] == stored - 1024
    np.testing.assert_array_equal(read_image(rewritten(folder, pad)).values, NUMBERS)


@pytest.mark.parametrize(
    ("elements", "message", "units"),
    [
        ({"RescaleType": "Z_EFF"}, "no CT numbers", "z_eff"),
        ({"RescaleType": "US"}, "taken as HU", "hu"),
        ({"KVP": 80}, "KVP is 80", "hu"),
        ({"PhotometricInterpretation": "MONOCHROME1"}, "not inverted", "hu"),
        ({"NumberOfSlices": 4}, "some are missing", "hu"),
    ],
)
def test_what_bears_on_a_map_is_named_once(tmp_path, elements, message, units):
    read_image(ct(tmp_path, RescaleType="HU", KVP=130, NumberOfSlices=3))
    with pytest.warns(dr.DataWarning, match=message) as said:
        assert read_image(ct(tmp_path, **elements)).units == units
    assert len(said) == 1


@pytest.mark.parametrize("keep", [0, 200, 420])
def test_a_damaged_end_of_a_series_is_not_dropped_in_silence(tmp_path, keep):
    folder = ct(tmp_path)
    (folder / "notes.txt").write_text("not a slice")
    assert len(read_image(folder).values) == 3
    last = max(folder.glob("1*"), key=lambda p: pydicom.dcmread(p).ImagePositionPatient[2])
    last.write_bytes(last.read_bytes()[:keep])
    with pytest.warns(dr.DataWarning, match=f"left out: {last.name}"):
        assert len(read_image(folder).values) == 2


def enhanced(path, heights, **elements):
    """Each frame holds its own height, by a rescaling of its own."""
    groups = [
        w.item(
            PlanePositionSequence=[w.item(ImagePositionPatient=[0, 0, z])],
            PixelValueTransformationSequence=[w.item(RescaleSlope=2, RescaleIntercept=-z)],
        )
        for z in heights
    ]
    shared = w.item(
        PlaneOrientationSequence=[w.item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])],
        PixelMeasuresSequence=[w.item(PixelSpacing=[1, 1])],
    )
    frames = np.multiply.outer(heights, np.ones((2, 3)))
    dataset = w._instance(uid.EnhancedCTImageStorage, frames, Modality="CT", **elements)
    dataset.NumberOfFrames, dataset.PerFrameFunctionalGroupsSequence = len(heights), groups
    dataset.SharedFunctionalGroupsSequence = [shared]
    return w.save(dataset, path)


def test_an_enhanced_ct_is_parsed_a_fixed_number_of_times(tmp_path, monkeypatch):
    path = enhanced(tmp_path / "a", np.random.default_rng(0).permutation(30).tolist())
    calls, original = [], filereader.read_preamble
    monkeypatch.setattr(
        filereader, "read_preamble", lambda *a, **k: calls.append(1) or original(*a, **k)
    )
    np.testing.assert_array_equal(read_image(path).values[:, 1, 2], range(30))
    assert 0 < len(calls) < 5


def test_any_part_of_a_concatenation_gives_the_whole(tmp_path):
    for name, heights in ("a", [4, 3, 2]), ("b", [1, 0]):
        enhanced(tmp_path / name, heights, ConcatenationUID="1.2.7", InConcatenationTotalNumber=2)
    np.testing.assert_array_equal(read_image(tmp_path / "b").values[:, 0, 0], range(5))
    (tmp_path / "b").unlink()
    with pytest.warns(dr.DataWarning, match="some are missing"):
        read_image(tmp_path / "a")


def test_an_nm_map_in_single_slices_with_siemens_divisor(tmp_path):
    def nuclear(dataset):
        dataset.update(w.item(Modality="NM", ImageType=["DERIVED", "PRIMARY", "RECON TOMO"]))
        dataset.update(w.item(Manufacturer="SIEMENS NM", SliceThickness=2, RescaleIntercept=0))
        dataset.add_new(0x00331038, "FL", 10000.0)

    folder = rewritten(ct(tmp_path), nuclear)
    with pytest.warns(dr.DataWarning, match="divided by 10000"):
        image = read_image(next(folder.iterdir()))
    np.testing.assert_allclose(image.values, (NUMBERS + 1024) / 1e4, rtol=1e-6)


@pytest.fixture(scope="module")
def encodings(tmp_path_factory):
    folder, deflated, rle = tmp_path_factory.mktemp("encodings"), w.nm(shuffled=True), w.nm()
    deflated.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    rle.compress(uid.RLELossless)
    return [dr.open_scan(w.save(each, folder / str(id(each)))) for each in (deflated, rle)]


@given(st.slices(48), st.integers(0, w.ROWS - 1))
def test_any_views_can_be_read_from_packed_files(encodings, views, row):
    for scan in encodings:
        np.testing.assert_array_equal(scan.counts[views, row], w.at_our(w.ANGLES)[views, row])


def deflated_with_zeros(path, dataset, tag, megabytes):
    """With a last element of that many zeros, which are never all in memory."""
    del dataset.PixelData
    dataset.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    content = w.save(dataset, path).read_bytes()
    body = 144 + int.from_bytes(content[140:144], "little")
    packer = zlib.compressobj(1, wbits=-15)
    element = struct.pack("<HH2sHI", *tag, b"OW", 0, megabytes << 20)
    start = packer.compress(zlib.decompress(content[body:], -15) + element)
    start += packer.flush(zlib.Z_FULL_FLUSH)
    zeros = packer.compress(bytes(1 << 20)) + packer.flush(zlib.Z_FULL_FLUSH)
    path.write_bytes(content[:body] + start + zeros * megabytes + packer.flush())
    return path


@pytest.mark.parametrize(
    ("tag", "size", "message"),
    [
        ((0x7FE0, 0x10), (w.ROWS, w.BINS), "sizes are wrong"),
        ((0x7FE0, 0x10), (65535, 65535), "beyond the limit of"),
        ((0x7001, 0x1010), (w.ROWS, w.BINS), "should inflate to"),
    ],
)
def test_a_deflated_file_is_refused_before_it_is_inflated(tmp_path, tag, size, message):
    dataset = w.nm()
    dataset.Rows, dataset.Columns = size
    path = deflated_with_zeros(tmp_path / "a", dataset, tag, 200)
    tracemalloc.start()
    try:
        with pytest.raises(dr.InputError, match=message):
            dr.open_scan(path)
        assert tracemalloc.get_traced_memory()[1] < 20 << 20
    finally:
        tracemalloc.stop()


def test_compressed_frames_are_counted_and_sized_before_decoding(tmp_path):
    dataset = w.nm(arc=30)
    dataset.Rows = 38
    frames = np.pad(w.nm(arc=30).pixel_array, [(0, 0), (0, 32), (0, 0)])
    dataset.compress(uid.JPEG2000Lossless, frames)
    streams = list(encaps.generate_frames(dataset.PixelData, number_of_frames=4))

    def counts(streams):
        dataset.PixelData = encaps.encapsulate(streams, fragments_per_frame=3, has_bot=False)
        return np.asarray(dr.open_scan(w.save(dataset, tmp_path / "a")).counts)

    np.testing.assert_array_equal(counts(streams), frames)
    with pytest.raises(dr.InputError, match="should have 4 whole compressed frames, but has 5"):
        counts([*streams, streams[0]])
    huge = streams[0].replace(struct.pack(">II", 40, 38), struct.pack(">II", 60000, 60000))
    with pytest.raises(dr.InputError, match=r"claims \(60000, 60000, 1\)"):
        counts([huge, *streams[1:]])


def test_a_deflated_file_must_end_with_its_pixels(tmp_path):
    dataset = w.nm(arc=30)
    dataset.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    content = w.save(dataset, path := tmp_path / "a").read_bytes()
    body = 144 + int.from_bytes(content[140:144], "little")
    whole = zlib.decompress(content[body:], -15)
    path.write_bytes(
        content[:body] + zlib.compress(whole + b"\xfc\xff\xfc\xffOB" + bytes(6), wbits=-15)
    )
    np.testing.assert_array_equal(dr.open_scan(path).counts, dataset.pixel_array)
    for damaged in whole[:-2], whole + bytes(20):
        path.write_bytes(content[:body] + zlib.compress(damaged, wbits=-15))
        with pytest.raises(dr.InputError, match="truncated or damaged"):
            dr.open_scan(path)
