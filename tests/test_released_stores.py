"""What a release stored opens, whole, in this version."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import daskrecon as dr
from daskrecon.stores.root import FORMAT_VERSION
from tests.stores import make
from tests.twins import assert_close, strip_matrix


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def folder(request, tmp_path):
    return shutil.copytree(Path(make.__file__).with_name(f"v{request.param}"), tmp_path / "stores")


def test_a_scan(folder):
    scan = dr.open_scan(folder / "scan.zarr")
    assert scan.geometry == dr.ParallelBeam(**make.CAMERA)
    for name, values in ({"counts": make.COUNTS} | make.LAYERS).items():
        np.testing.assert_allclose(np.squeeze(scan.layer(name)), values, rtol=1e-6)
    np.testing.assert_array_equal(scan.layer("rois"), np.stack(list(make.ROIS.values()), -1))
    assert {name: getattr(scan.facts, name) for name in make.FACTS} == make.FACTS
    assert scan.facts.roi_names == tuple(make.ROIS)


@pytest.mark.parametrize(("kind", "method"), [("result", "mmse"), ("study", "mlem")])
def test_a_result_and_a_study(folder, kind, method):
    found = dr.open_result(folder / f"{kind}.zarr")
    held = {name: values.tolist() for name, values in make.numbers(found).items()}
    assert held == json.loads((folder / "numbers.json").read_text())[kind]
    assert (found.method.name, found.units, found.roi_names) == (method, "Bq/mL", ("left", "right"))
    assert found.affine[:3].tolist() == [[0, 0, 3, -5], [0, 3, 0, -2.5], [-4, 0, 0, 3]]


def test_a_study_can_be_extended(folder):
    scan, asked = (
        dr.open_scan(folder / "scan.zarr"),
        {"replicates": 6, "sweep": {"iterations": [1, 2]}},
    )
    before = dr.open_result(folder / "study.zarr").roi_values["left"]
    extended = dr.replicate(scan, dr.MLEM(), out=folder / "study.zarr", **asked)
    np.testing.assert_array_equal(extended.roi_values["left"][:, :4], before)
    assert_close(extended.std, dr.replicate(scan, dr.MLEM(), **asked).std, 1e-4)


def test_matrices(folder):
    matrix = dr.system_matrix(store=folder / "matrix.zarr")
    assert matrix.geometry == dr.ParallelBeam(**make.CAMERA | {"psf": None})
    assert_close(matrix.to_csr().toarray(), strip_matrix(matrix.geometry))
    own = dr.system_matrix(store=folder / "own-matrix.zarr")
    np.testing.assert_array_equal(own.to_csr().toarray(), make.WEIGHTS)


@pytest.mark.parametrize("folder", range(2, FORMAT_VERSION + 1), indirect=True)
@pytest.mark.filterwarnings("ignore::daskrecon.DataWarning")
def test_frames_and_rows_that_are_not_slices(folder):
    held = json.loads((folder / "numbers.json").read_text())
    for name, made in make.newer_scans().items():
        scan, result = (
            dr.open_scan(folder / f"{name}.zarr"),
            dr.open_result(folder / f"{name}-result.zarr"),
        )
        assert scan.geometry == result.geometry == made.geometry
        np.testing.assert_array_equal(scan.counts, made.counts)
        np.testing.assert_equal(make.newer_numbers(result), held[name])
        again = (
            dr.reconstruct(each, make.newer_method(name), check=False) for each in (scan, made)
        )
        assert_close(*(each.image for each in again))


@pytest.mark.parametrize("folder", range(3, FORMAT_VERSION + 1), indirect=True)
def test_corrections_by_name_and_beds_with_frames(folder):
    held = json.loads((folder / "numbers.json").read_text())
    for name in "list", "whole-body":
        for part, values in make.corrected_numbers(dr.open_scan(folder / f"{name}.zarr")).items():
            assert_close(values, np.array(held[name][part]))
    study = dr.open_result(folder / "frames-study.zarr")
    assert {k: v.tolist() for k, v in make.numbers(study).items()} == held["frames-study"]
