import json
import threading

import nibabel
import numpy as np
import pytest
import xarray
import zarr
from hypothesis import given
from hypothesis import strategies as st

import daskrecon as dr
from daskrecon.operators.entries import to_csr
from daskrecon.operators.strips import StripBlocks
from daskrecon.stores.arrays import StoredArray
from daskrecon.stores.chunks import chunks_of
from daskrecon.stores.location import Location
from daskrecon.stores.matrix_cache import CachedBlocks, disk_bytes
from tests.twins import POINTS, small_scan, three_points, turn


def _chunk(array):
    return sorted(path for path in (array / "c").rglob("*") if path.is_file())[-1]


def _flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "missing": lambda path: path.unlink(),
    "corrupt": _flip_a_bit,
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "empty": lambda path: path.write_bytes(b""),
}
any_damage = pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)


def test_a_scan_comes_back_whole(tmp_path):
    simulated = small_scan(20, preset="spect", background=0.1)
    scan = dr.open_scan(simulated, rois={"hot": simulated.truth > 2}, calibration=5, origin="1,2,3")
    scan.save(tmp_path / "scan.zarr")
    stored = dr.open_scan(tmp_path / "scan.zarr")
    assert (stored.geometry, stored.facts) == (scan.geometry, scan.facts)
    assert stored.layers.keys() == scan.layers.keys()
    for name, values in scan.layers.items():
        np.testing.assert_array_equal(stored.layers[name], values.astype(np.float32))
    assert xarray.open_zarr(tmp_path / "scan.zarr", consolidated=False).counts.dims == (
        "view",
        "slice",
        "bin",
    )


@pytest.mark.parametrize("flat", [False, True])
def test_a_result_opens_in_xarray(tmp_path, flat):
    scan = small_scan()
    scan = dr.Scan(scan.counts[:, 2], scan.geometry) if flat else scan
    result = dr.reconstruct(scan, out=tmp_path / "volume.zarr")
    image = xarray.open_zarr(tmp_path / "volume.zarr", consolidated=False).image
    assert image.dims == ("slice", "y", "x")[flat:]
    np.testing.assert_array_equal(image, dr.reconstruct(scan).image)
    np.testing.assert_array_equal(image.x, scan.geometry.grid.x)
    np.testing.assert_array_equal(
        result.history["log_likelihood"], dr.reconstruct(scan).history["log_likelihood"]
    )


@pytest.mark.parametrize("name", ["volume.nii", "volume.nii.gz"])
def test_nifti_puts_each_point_where_it_is_in_the_patient(tmp_path, name):
    geometry = dr.ParallelBeam(
        angles=turn(60, 30), bins=50, bin_size=2.5, slice_size=4, pixel_size=(2, 3)
    )
    scan = dr.Scan(three_points(geometry), geometry, origin=(10, 20, 30)).select(1, 6)
    result = dr.reconstruct(scan, out=tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    image = nibabel.load(tmp_path / name)
    values = image.get_fdata()
    np.testing.assert_array_equal(values.T, result.image)
    np.testing.assert_allclose(image.get_qform(), image.get_sform(), atol=1e-5)
    for x, y, index, _ in POINTS:
        cut = values[..., index - 1]
        centroid = [*(np.sum(axis * cut) / cut.sum() for axis in np.indices(cut.shape)), index - 1]
        right, front, up = nibabel.affines.apply_affine(image.affine, centroid)
        np.testing.assert_allclose([-right, -front, up], [x + 10, y + 20, 30 - 4 * index], atol=0.1)


@any_damage
def test_a_damaged_scan_is_an_error(tmp_path, damage):
    small_scan(40).save(tmp_path / "scan.zarr")
    damage(_chunk(tmp_path / "scan.zarr" / "counts"))
    with pytest.raises(dr.InputError, match="counts is damaged"):
        dr.reconstruct(dr.open_scan(tmp_path / "scan.zarr"), out=tmp_path / "volume.zarr")
    assert not (tmp_path / "volume.zarr").exists()


@any_damage
def test_a_damaged_result_is_an_error(tmp_path, damage):
    out = tmp_path / "volume.zarr"
    dr.reconstruct(small_scan(), out=out)
    damage(_chunk(out / "image"))
    for use in (
        lambda: dr.open_result(out).image,
        lambda: dr.open_result(out).lazy().sum().compute(),
        lambda: dr.open_result(out).save(tmp_path / "volume.npy"),
        lambda: dr.reconstruct(small_scan(), out=out),
    ):
        with pytest.raises(dr.InputError, match="image is damaged"):
            use()
    assert [path.name for path in tmp_path.iterdir()] == ["volume.zarr"]


def test_an_empty_slice_is_not_taken_for_a_missing_one(tmp_path):
    scan = dr.Scan(np.zeros((8, 3, 8)), dr.ParallelBeam(angles=turn(8), bins=8))
    scan.save(tmp_path / "scan.zarr")
    assert not dr.reconstruct(
        dr.open_scan(tmp_path / "scan.zarr"), out=tmp_path / "v.zarr"
    ).image.any()


def test_a_newer_format_is_refused_by_name(tmp_path):
    small_scan().save(tmp_path / "scan.zarr")
    zarr.open_group(tmp_path / "scan.zarr").attrs["format_version"] = 99
    with pytest.raises(dr.InputError, match="format_version 99"):
        dr.open_scan(tmp_path / "scan.zarr")


def test_a_bad_scan_does_not_replace_a_good_one(tmp_path):
    scan, path = small_scan(), tmp_path / "scan.zarr"
    scan.save(path)
    with pytest.raises(dr.InputError, match="finite"):
        dr.Scan(scan.counts * np.nan, scan.geometry).save(path, overwrite=True)
    np.testing.assert_array_equal(dr.open_scan(path).counts, scan.counts)
    assert list(tmp_path.iterdir()) == [path]


class Counting(StripBlocks):
    built = 0

    def block(self, *place):
        self.built += 1
        return super().block(*place)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DASKRECON_CACHE", str(tmp_path))
    return tmp_path / "matrices"


def _source(start=0):
    return Counting(dr.ParallelBeam(angles=turn(130, start), bins=20))


@any_damage
def test_the_cache_is_reused_and_mends_itself(cache, damage):
    source = _source()
    expected = to_csr(source)
    assert (to_csr(CachedBlocks(source)) != expected).nnz == 0
    to_csr(CachedBlocks(source))
    assert source.built == 3
    damage(_chunk(cache / f"{source.key}.zarr" / "blocks"))
    for _ in range(2):
        assert (to_csr(CachedBlocks(source)) != expected).nnz == 0
    assert source.built == 4


def test_zarr_itself_reads_a_cached_block(cache):
    source = _source()
    block = CachedBlocks(source).block(1, 0)
    chunk = zarr.open_group(cache / f"{source.key}.zarr", mode="r")["blocks"][1, 0]
    assert chunk[:48].view("<u8").tolist() == [part.nbytes for part in block]


def test_the_cache_drops_the_matrix_unused_for_longest(cache, monkeypatch):
    first, second, third = map(_source, (1, 2, 3))
    monkeypatch.setenv("DASKRECON_CACHE_SIZE", str(int(2.5 * disk_bytes(first))))
    for source in first, second, first, third:
        to_csr(CachedBlocks(source))
    assert {path.stem for path in cache.iterdir()} == {first.key, third.key}
    assert sum(
        path.stat().st_size for path in cache.rglob("*") if path.is_file()
    ) < 2.5 * disk_bytes(first)


def test_jobs_may_fill_and_empty_the_cache_at_once(cache, monkeypatch):
    monkeypatch.setenv("DASKRECON_CACHE_SIZE", str(int(1.5 * disk_bytes(_source()))))
    wrong = []

    def job(start):
        expected = to_csr(_source(start))
        wrong.extend((to_csr(CachedBlocks(_source(start))) != expected).nnz for _ in range(6))

    threads = [threading.Thread(target=job, args=(start,)) for start in (1, 1, 2, 2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert wrong == [0] * 24


def test_the_root_says_how_a_result_was_made(tmp_path):
    dr.reconstruct(small_scan(), dr.MLEM(iterations=2), out=tmp_path / "volume.zarr")
    root = json.loads((tmp_path / "volume.zarr" / "zarr.json").read_text())["attributes"]
    assert (root["kind"], root["format_version"], root["complete"]) == ("result", 3, True)
    assert (root["specification"]["method"]["iterations"], root["software_version"]) == (
        2,
        dr.__version__,
    )


@given(st.data())
def test_chunks_that_are_read_directly_are_what_zarr_reads(tmp_path_factory, data):
    shape = data.draw(st.lists(st.integers(1, 7), min_size=1, max_size=4))
    chunks = [data.draw(st.integers(1, length + 1)) for length in shape]
    layout = {
        "compress": data.draw(st.booleans()),
        "dtype": data.draw(st.sampled_from(["float32", "float64"])),
    }
    place = Location.of(tmp_path_factory.mktemp("array"))
    array = StoredArray.create(place, shape, chunks, "abcd"[: len(shape)], **layout)
    array[1:] = np.random.default_rng(0).random(shape)[1:]
    assert chunks_of(array.description)
    where = tuple(data.draw(st.slices(length)) for length in shape)
    where = tuple(
        slice(*part.indices(length)[:2]) for part, length in zip(where, shape, strict=True)
    )
    for index in where, (..., where[-1]), where[0], 0:
        np.testing.assert_array_equal(array.read(index), zarr.open_array(place.url)[index])


def test_an_array_that_zarr_has_rewritten_is_still_read(tmp_path):
    image = dr.reconstruct(small_scan(), out=tmp_path / "a.zarr").image
    zarr.create_array(tmp_path / "a.zarr/image", data=image, chunks=(2, 5, 5), overwrite=True)
    np.testing.assert_array_equal(dr.open_result(tmp_path / "a.zarr").image, image)
