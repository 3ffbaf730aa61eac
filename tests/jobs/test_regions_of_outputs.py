"""Regions are measured in every file that a result is saved as."""

import contextlib
import functools

import nibabel
import numpy as np
import pytest

import daskrecon as dr
from daskrecon.files import FORMATS
from tests.files import writers as w
from tests.files.clinics import gated, projected, rod
from tests.files.drawing import square, structure_set

SUFFIXES = [".zarr", *(suffix for each in FORMATS for suffix in each.suffixes)]
UNPLACED = ".npy", ".tif", ".tiff"


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    @functools.cache
    def result(kind):
        counts = np.stack([projected(rod(), rod(14, n, 0, (15, -12, 0))) for n in (1, 3, 2)])
        counts *= np.arange(1, 9)[:, None]
        path = w.save(gated(counts), tmp_path_factory.mktemp("gated") / "a.dcm")
        scan = dr.open_scan(path, origin=(4, -6, 100))
        if kind != "gated":
            timing = {} if kind == "static" else {"frame_durations": [10, 20, 30.5]}
            counts = {"static": counts[0], "dynamic": counts, "one slice": counts[:, :, :1]}[kind]
            scan = dr.Scan(counts, scan.geometry, origin=(4, -6, 100), **timing)
        return dr.reconstruct(scan, dr.OSEM(iterations=1), check=False)

    return result


@pytest.mark.parametrize("kind", ["static", "gated", "dynamic", "one slice"])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_every_output_gives_the_means_of_every_frame(tmp_path, results, kind, suffix):
    result = results(kind)
    result.save(path := tmp_path / f"a{suffix}")
    mask = np.zeros(result.image.shape[-3:], np.uint8)
    mask[:3, 12:19, 21:30] = 1
    affine = np.diag([-1, -1, 1, 1]) @ result.affine[:, [2, 1, 0, 3]]
    doubt = pytest.warns(dr.DataWarning, match="taken to be on the regions' grid")
    with doubt if suffix in UNPLACED else contextlib.nullcontext():
        rows = dr.measure_regions(path, nibabel.Nifti1Image(mask.T, affine))
    means = result.image[..., mask > 0].mean(axis=-1).reshape(-1)
    assert [row["mean"] for row in rows] == pytest.approx(means, rel=1e-3)
    assert [row["volume_ml"] for row in rows] == pytest.approx([mask.sum() * 0.045] * len(means))
    assert rows[0]["units"] == ("unknown" if suffix == ".npy" else result.units)
    if suffix in (".zarr", ".dcm") and kind != "static":
        times = [(row["start_s"], row["duration_s"]) for row in rows]
        np.testing.assert_allclose(times, result.frame_times)


def test_a_dicom_frame_of_an_earlier_image_is_not_taken(tmp_path, results):
    results("dynamic").save(path := tmp_path / "a.dcm")
    with pytest.warns(dr.DataWarning, match="is from before"):
        results("static").save(path, overwrite=True)
    rois = structure_set(tmp_path / "rois.dcm", {"a": [square(90), square(95)]}, frame="")
    assert len(dr.measure_regions(path, rois)) == 1


def test_an_array_has_no_volume_and_takes_no_contours(tmp_path, results):
    (result := results("static")).save(path := tmp_path / "a.npy")
    (row,) = dr.measure_regions(path, mask := result.image > 1)
    assert (row["volume_ml"], row["mean"]) == (None, pytest.approx(result.image[mask].mean()))
    rois = structure_set(tmp_path / "rois.dcm", {"a": [square(-5, 6), square(0, 6)]})
    with pytest.raises(dr.InputError, match="neither that nor a voxel size"):
        dr.measure_regions(path, rois)
    result.save(path := tmp_path / "a.tif")
    with pytest.warns(dr.DataWarning, match="if its scan had an origin"):
        (row,) = dr.measure_regions(path, rois)
    assert row["mean"] == pytest.approx(result.image[:2, 18:22, 18:22].mean())
