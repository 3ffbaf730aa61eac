"""A geometry file as people save it, and the memory that the largest geometries take."""

import json

import dask.array
import numpy as np
import pytest

import daskrecon as dr
from daskrecon.geometry.grid import Grid
from daskrecon.opening.inputs import read_geometry
from tests.files.test_limits import LITTLE, within

RING = '{"name": "ring", "detectors": 64, "radius": 90, "size": ["16", 16.0]}'
ANGLES = np.arange(0, 360, 45)
CONE = {"source_distance": 1000, "detector_distance": 200, "bins": 16, "bin_size": 1}
SOURCES = CONE | {"angles": ANGLES, "collimation": 20}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_any_unicode_is_read(tmp_path, encoding):
    (tmp_path / "a").write_text(RING, encoding)
    assert dr.DetectorRing(**read_geometry(tmp_path / "a")).size == (16, 16)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RING.replace("}", ', "radius": 9}'), "radius is given twice"),
        ('{"name": {}}', "name should be text"),
        ("[1, 2]", "object in braces"),
        ('{"virtual_rings": [1, null]}', "should hold numbers, but has null"),
        (json.dumps({"angles": ["x" * 9000, *range(9000)]}), "should hold numbers"),
        (json.dumps(dict.fromkeys(range(200), 0)), "200 fields"),
        ("[" * 9000, "JSON file"),
        *((f"[{each * 1_100_000}0]", "limit for a geometry") for each in ("[],", "{},", "1,2,3,")),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_file_is_refused_in_little_memory(tmp_path, text, message):
    (tmp_path / "a").write_text(text)
    with within(LITTLE), pytest.raises(dr.InputError, match=message):
        read_geometry(tmp_path / "a")


def test_a_large_file_is_not_read(tmp_path):
    with (tmp_path / "a").open("wb") as file:
        file.truncate(200 << 20)
    with within(LITTLE), pytest.raises(dr.InputError, match="209,715,200 bytes"):
        read_geometry(tmp_path / "a")


def test_a_long_list_of_faults_costs_no_more_than_one():
    with within(LITTLE), pytest.raises(dr.InputError, match=r"angles\[0\] should be a finite"):
        dr.ParallelBeam(angles=np.full(100_000, np.nan), bins=8)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dr.DetectorRing(detectors=4096, radius=1000, field_radius=999, size=32768),
        lambda: dr.ParallelBeam(angles=ANGLES, bins=16, size=32768),
        lambda: dr.ParallelBeam(angles=ANGLES, bins=32768),
        lambda: dr.ConeBeam(angles=ANGLES, rows=4, size=32768, pixel_size=0.01, **CONE),
        lambda: dr.DetectorCylinder(
            detectors=64, rings=2, radius=90, ring_spacing=4, bins=32, size=32768
        ),
    ],
)
def test_a_huge_geometry_is_refused_by_the_plan_in_little_memory(make):
    def plan(geometry):
        views, bins = geometry.sinogram_shape
        rows = geometry.extent.rows if geometry.extent else 1
        counts = dask.array.zeros((views, rows, bins), dtype="f4")
        return dr.plan(dr.Scan(counts, geometry), memory_limit="2GB")

    assert plan(dr.ParallelBeam(angles=ANGLES, bins=16)).peak_memory < 1e9
    with within(LITTLE), pytest.raises(dr.InputError, match="needs at least"):
        plan(make())


def test_a_plan_does_not_build_a_large_matrix():
    def plan(sources):
        positions = np.linspace(-9, 9, sources)
        geometry = dr.LineSources(positions=positions, size=64, pixel_size=0.25, **SOURCES)
        return dr.plan(dr.Scan(np.ones((8, 16)), geometry, blank=10), memory_limit="4GB")

    few = plan(2)
    with within(LITTLE):
        many = plan(1024)
    assert many.projector == "stored"
    assert many.disk > 100 * few.disk


@pytest.mark.slow
def test_randoms_are_not_fitted_for_a_huge_ring():
    ring = dr.DetectorCylinder(detectors=8192, rings=1, radius=900, ring_spacing=4, bins=16)
    events = {"first": [0, 1], "second": [4096, 4097], "delayed": [0, 1]}
    assert dr.open_scan(events, events=True, geometry=ring, randoms="none").lists[0].total() == 1
    with within(LITTLE), pytest.raises(dr.InputError, match="4,096 detectors in a ring"):
        dr.open_scan(events, events=True, geometry=ring)


def test_tiny_pixels_are_named():
    ring = dr.DetectorRing(detectors=8, radius=100, pixel_size=1e-9)
    with pytest.raises(dr.InputError, match="pixel_size and slice_size in mm"):
        dr.plan(dr.Scan(np.ones(ring.sinogram_shape), ring))


def test_the_tables_of_many_sources_and_holes_stay_small():
    places = np.linspace(-9, 9, 4096)
    with within(LITTLE), pytest.raises(dr.InputError, match="bins times sources"):
        dr.LineSources(positions=places, **SOURCES | {"bins": 8192, "bin_size": 0.01})
    with within(LITTLE):
        holes, many = [{"across": each} for each in places], np.linspace(0, 360, 4096)
        assert dr.Pinhole(angles=many, rows=4, holes=holes, **CONE | {"source_distance": 100}).grid


@pytest.mark.parametrize("shape", [(1, 1), (2, 7), (5, 5), (10, 10), (25, 25), (64, 33), (13, 40)])
@pytest.mark.parametrize("circle", [False, True])
def test_the_pixels_are_counted_as_the_support_has_them(shape, circle):
    grid = Grid(shape, (1, 1), circle)
    assert grid.pixel_count == grid.support.sum()
