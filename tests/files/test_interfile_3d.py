"""3-D PET sinograms, as STIR and Siemens lay them out."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import daskrecon as dr
from daskrecon.files.arrays import raw
from daskrecon.lazy.regions import Region, windowed
from tests.files.test_interfile_keys import stir_image
from tests.scanners.cylinders import TIMING, cylinder, lopsided, write_siemens, write_stir
from tests.twins import assert_close, rms

TIMED = cylinder(span=3, mashing=2, view_offset=-5, size=None, **TIMING)
MMR = dr.DetectorCylinder.preset("mmr", max_ring_difference=16, mashing=42, bins=20)
MCT = dr.DetectorCylinder.preset("mct", max_ring_difference=27, mashing=84, bins=12)


def numbered(geometry, most=1 << 24):
    views, *rest = geometry.sinogram_shape
    return np.random.default_rng(0).integers(most, size=(views, geometry.extent.rows, *rest))


@pytest.mark.parametrize(
    "geometry",
    [cylinder(), cylinder(span=2), cylinder(arc_corrected=True, bin_size=3.5), TIMED],
    ids=["span 1", "GE", "arc-corrected", "timed"],
)
@pytest.mark.parametrize("views_first", [True, False])
def test_stirs_file_gives_each_value_its_place(tmp_path, geometry, views_first):
    counts = numbered(geometry)
    by_steepness = lambda parts: sorted(parts, key=lambda each: abs(sum(each)))  # noqa: E731
    order = sorted if views_first else by_steepness
    path = write_stir(tmp_path / "a.hs", geometry, counts, views_first=views_first, order=order)
    scan = dr.open_scan(path, fully_3d=True, size=geometry.size)
    np.testing.assert_array_equal(scan.counts, counts)
    stated = geometry.replace(max_ring_difference=7).to_json()
    assert scan.geometry.to_json() == {
        name: pytest.approx(value) if isinstance(value, float) else value
        for name, value in stated.items()
    }


@pytest.fixture(scope="module")
def shuffled(tmp_path_factory):
    times = [4, 5, 3, 6, 2, 7, 1, 8, 0]
    order = {"TOF bin order": "{" + ",".join(str(time - 4) for time in times) + "}"}
    path = tmp_path_factory.mktemp("timed") / "a.hs"
    return windowed(
        dr.open_scan(write_stir(path, TIMED, numbered(TIMED), times=times, **order)).counts
    )


@given(st.tuples(*(st.slices(n).filter(lambda s: (s.step or 1) > 0) for n in (24, 47, 44, 9))))
def test_any_part_of_a_file_is_that_of_the_whole(shuffled, where):
    np.testing.assert_array_equal(shuffled[where], numbered(TIMED)[where])


def test_a_view_is_read_without_the_rest(shuffled, monkeypatch):
    read, fill = [], raw._fill
    monkeypatch.setattr(raw, "_fill", lambda file, part: read.append(part.size) or fill(file, part))
    assert np.asarray(shuffled[3:12:8]).size == sum(read)


@pytest.mark.parametrize("geometry", [MMR, MCT], ids=["mMR", "mCT"])
def test_siemens_file_gives_each_value_its_place(tmp_path, geometry):
    counts = numbered(geometry, 1 << 15)
    scan = dr.open_scan(write_siemens(tmp_path / "a.s.hdr", geometry, counts), randoms="none")
    assert scan.geometry == geometry
    np.testing.assert_array_equal(scan.counts, counts)
    alone = write_siemens(tmp_path / "b.s.hdr", geometry, counts, delayed=False)
    np.testing.assert_array_equal(dr.open_scan(alone).counts, counts)


@pytest.mark.parametrize("position", ["HFS", "HFP", "FFS", "FFP"])
def test_the_patient_lies_as_in_the_rebinned_scan(tmp_path, position):
    geometry = cylinder(span=3, view_offset=4)
    counts = dr.simulate_scan(lopsided(), geometry, noise=False).counts
    path = write_stir(tmp_path / "a.hs", geometry, counts, **{"patient position": position})
    options = {"size": 38, "pixel_size": 4, "efficiency": 1}
    whole, rebinned = (
        dr.reconstruct(dr.open_scan(path, fully_3d=each, **options), check=False)
        for each in (True, None)
    )
    np.testing.assert_allclose(whole.affine, rebinned.affine)
    ours, theirs = (each.image / each.image.sum() for each in (whole, rebinned))
    assert 1.5 * rms(ours, theirs) < min(rms(np.flip(ours, axis), theirs) for axis in range(3))


def test_layers_may_lack_the_time_axis(tmp_path):
    whole, rng = TIMED.without_time(), np.random.default_rng(0)
    factors = rng.uniform(0.5, 1, numbered(whole).shape)
    randoms = rng.uniform(0, 90, factors.shape)
    volume = lopsided().volume(TIMED, 15)
    counts = dr.system_matrix(TIMED).forward(volume) * factors[..., None] + randoms[..., None] / 9
    scan = dr.open_scan(
        write_stir(tmp_path / "a.hs", TIMED, counts),
        efficiency=write_stir(tmp_path / "e.hs", whole, factors),
        background=write_stir(tmp_path / "b.hs", whole, randoms, views_first=False),
    )
    assert "shared equally among the 9 time bins" in " ".join(scan.notes)
    assert all(isinstance(windowed(values), Region) for values in scan.layers.values())
    found = dr.reconstruct(scan, dr.OSEM(iterations=8)).image
    assert rms(found, volume) < 0.1
    arrays = dr.Scan(counts, TIMED, efficiency=factors, background=randoms / 9)
    assert_close(found, dr.reconstruct(arrays, dr.OSEM(iterations=8)).image, 1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"span": 2}, "another span than the scan: its segments"),
        ({"max_ring_difference": 4}, "another span"),
        ({"detectors": 48, "mashing": 1}, "its detectors in a ring should be 96"),
        ({"radius": 150}, "its radius should be 120"),
        ({"ring_spacing": 7}, "its ring spacing"),
        ({"view_offset": 0}, "its view offset"),
        ({"arc_corrected": True, "bin_size": 3.9}, "its arc correction"),
        ({"time_bin_size": 20}, "its time bins"),
    ],
)
@pytest.mark.parametrize("layer", ["efficiency", "background"])
def test_a_layer_of_another_scanner_is_refused(tmp_path, changes, message, layer):
    other = TIMED.replace(**changes)
    with pytest.raises(dr.InputError, match=f"the --{layer} is.*{message}"):
        dr.open_scan(
            write_stir(tmp_path / "a.hs", TIMED, numbered(TIMED)),
            **{layer: write_stir(tmp_path / "b.hs", other, numbered(other))},
        )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"Number of rings": 9}, "correct 'number of rings'"),
        ({"Number of rings": 7}, "within ±6"),
        ({"Number of detectors per ring": 100}, "do not make 24 views"),
        ({"TOF mashing factor": 1}, r"make 27, but 'matrix size \[5\]' is 9"),
        ({"TOF timing resolution (ps)": None}, "timing resolution"),
        ({"TOF bin order": "{0,1,2}"}, "should name each of 9"),
        ({"matrix axis label [5]": "frames"}, "timing positions"),
        ({"matrix size [1]": 45}, "bytes"),
        ({"Inner ring diameter (cm)": None}, "inner ring diameter"),
    ],
)
def test_stirs_header_is_held_against_itself_and_its_data(tmp_path, keys, message):
    with pytest.raises(dr.InputError, match=message):
        dr.open_scan(write_stir(tmp_path / "a.hs", TIMED, numbered(TIMED), **keys))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"%compression": "on"}, "unpack it"),
        ({"%axial compression": 1}, "'%segment table'"),
        ({"!originating system": 1208}, "--geometry"),
        ({"!originating system": 1104}, "the mct has 55 rings"),
        ({"data offset in bytes[2]": 1000}, "should begin a sinogram"),
        ({"matrix size[1]": 21}, "bytes"),
        ({"scan data type description[2]": "scatter"}, "expected prompts"),
    ],
)
def test_siemens_header_is_held_against_itself_and_its_data(tmp_path, keys, message):
    with pytest.raises(dr.InputError, match=message):
        dr.open_scan(write_siemens(tmp_path / "a.s.hdr", MMR, numbered(MMR, 9), **keys))


def test_a_geometry_of_the_users_takes_the_headers_place(tmp_path):
    keys = {"!originating system": 9999, "%patient orientation": "FFS"}
    path = write_siemens(tmp_path / "a.s.hdr", MMR, numbered(MMR, 9), delayed=False, **keys)
    fields = {"name": "cylinder", "preset": "mmr", "max_ring_difference": 16, "mashing": 42}
    (tmp_path / "own.json").write_text(json.dumps(fields))
    assert dr.open_scan(path, geometry=tmp_path / "own.json").geometry == MMR.replace(
        feet_first=True
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fully_3d": False}, "never rebinned"),
        ({"slices": "2:5"}, "leave out --slices"),
        ({"bin_size": 3}, "goes with arc-corrected"),
        ({"center": "auto"}, "cannot be found"),
        ({"mu_outline": 0.1}, "parallel-beam"),
        ({"transmission": 1, "blank": 2}, "--efficiency"),
    ],
)
def test_options_of_other_scans_are_refused(tmp_path, options, message):
    with pytest.raises(dr.InputError, match=message):
        dr.open_scan(write_stir(tmp_path / "a.hs", TIMED, numbered(TIMED)), **options)
    with pytest.raises(dr.InputError, match="--fully-3d is for a PET sinogram"):
        dr.open_scan(np.ones((8, 8)), angles="0:180", fully_3d=True)


def test_a_stir_map_is_turned_with_the_patient_in_a_store_too(tmp_path):
    counts, image = (
        np.ones(cylinder().pair_counts().shape),
        stir_image(tmp_path / "b.hv", planes=31),
    )
    found = {}
    for way in "supine", "prone":
        path = write_stir(tmp_path / "a.hs", cylinder(), counts, **{"patient rotation": way})
        dr.open_scan(path, fully_3d=True).save(tmp_path / "a.zarr", overwrite=True)
        found[way] = dr.open_scan(tmp_path / "a.zarr", truth=image).truth
        np.testing.assert_array_equal(
            found[way], dr.open_scan(path, fully_3d=True, truth=image).truth
        )
    assert rms(found["prone"], found["supine"][:, ::-1, ::-1]) < 1e-4
    assert rms(found["prone"], found["supine"]) > 0.5


def test_a_transmission_scan_is_not_taken_for_emission(tmp_path):
    counts = np.ones(cylinder().pair_counts().shape)
    path = write_stir(tmp_path / "a.hs", cylinder(), counts, **{"PET data type": "Transmission"})
    with pytest.raises(dr.InputError, match="takes emission scans, not transmission"):
        dr.open_scan(path, fully_3d=True)
