"""Measured lists, and STIR's results for them."""

import nibabel
import numpy as np
import pytest
import uproot
from scipy.ndimage import center_of_mass, gaussian_filter

import daskrecon as dr
from daskrecon.arrays import sinogram_to_lanes, volume_from_lanes
from daskrecon.scanners.cylinder.projector import CylinderOperator
from tests.scanners.cylinders import cylinder
from tests.twins import rms

pytestmark = pytest.mark.filterwarnings("ignore:the list is cut short")
LIST = "pet-mmr/PET_ACQ_small.l.hdr.STIR"


@pytest.fixture
def mmr(scans):
    options = {"norm": scans / "pet-mmr/norm.n.hdr", "size": 65, "pixel_size": 4}
    return dr.open_scan(scans / LIST, span=11, randoms="none", **options)


def test_the_histogram_is_stirs(scans, mmr):
    theirs, ours = np.load(scans / "pet-mmr/histogram_span11.npz"), np.asarray(mmr.counts)
    ours = ours.swapaxes(0, 1).ravel()
    np.testing.assert_array_equal(np.flatnonzero(ours), theirs["prompts_index"])
    np.testing.assert_array_equal(ours[theirs["prompts_index"]], theirs["prompts_count"])


@pytest.mark.slow
def test_the_image_and_the_sensitivity_are_stirs(scans, mmr):
    theirs, grid = np.load(scans / "pet-mmr/osem_2x3.npz"), mmr.geometry.grid
    inside, sigmas = (
        np.hypot(grid.x, grid.y[:, None]) < 112,
        16 / 2.3548 / np.array(mmr.geometry.voxel_size),
    )

    def difference(scan):
        image = dr.reconstruct(scan, dr.OSEM(iterations=2, subsets=3), check=False).image
        # STIR's OSEM wipes out end slices that one subset has no event in, and ours does not.
        return rms(
            *(gaussian_filter(each, sigmas)[8:-8, inside] for each in (image, theirs["image"] / 4))
        )

    assert not theirs["image"][[0, 1, -2, -1]][:, inside].any()
    assert difference(mmr) < 0.015
    with pytest.warns(dr.DataWarning, match="holds the normalization"):
        assert difference(dr.open_scan(mmr, efficiency=1)) > 0.1
    operator = CylinderOperator(mmr.geometry.replace(interleaved=False)).restrict(
        np.arange(0, 252, 3)
    )
    seen = volume_from_lanes(operator.back(sinogram_to_lanes(mmr.layers["efficiency"][::3])))
    assert round(rms(seen[:, inside], 4 * theirs["sensitivity_subset0"][:, inside]), 3) <= 0.013


@pytest.mark.slow
def test_the_command_goes_from_the_list_to_a_volume(scans, run, tmp_path):
    flags = (
        "--norm",
        scans / "pet-mmr/norm.n.hdr",
        "--span",
        11,
        "--mashing",
        2,
        "--pixel-size",
        8,
        "--size",
        60,
    )
    status, _, errors = run("reconstruct", scans / LIST, *flags, "-o", tmp_path / "volume.nii.gz")
    assert status == 0
    assert "randoms are fitted to 35,320 delayed events" in errors
    image = nibabel.load(tmp_path / "volume.nii.gz").get_fdata()
    assert image[15:45, 15:45].sum() > 0.9 * image.sum()


def test_another_scanners_normalization_is_refused(scans):
    counts = np.zeros(cylinder().pair_counts().shape)
    with pytest.raises(dr.InputError, match="another scanner's"):
        dr.open_scan(counts, geometry=cylinder(), norm=scans / "pet-mmr/norm.n.hdr")
    with pytest.raises(dr.InputError, match="norm"):
        dr.open_scan(scans / LIST, norm=scans / "pet3d-phantom/span3_af.hs")


@pytest.mark.slow
def test_the_point_is_found_among_flat_blocks(scans):
    words = np.fromfile(scans / "pet-safir/point_5.clm.safir", "<u8", offset=32)
    words = words[words >> 62 == 0]
    pairs = [
        (words >> ring & 0xFF) * 180 + (words >> at & 0xFFFF) for ring, at in ((0, 16), (8, 32))
    ]
    table = np.loadtxt(scans / "pet-safir/crystal_map_front.txt")
    positions = table[np.argsort(table[:, 0] * 180 + table[:, 1]), 2:]
    geometry = dr.CrystalTable(positions=positions, field_radius=10, slices=21)
    scan = dr.open_scan(np.transpose(pairs), events=True, geometry=geometry)
    image = dr.reconstruct(scan, dr.OSEM(iterations=2)).image
    found = (center_of_mass(image) - (np.array(image.shape) - 1) / 2) * geometry.voxel_size
    assert np.linalg.norm(found - (0, 0, 4.6)) < 0.5


@pytest.mark.slow
def test_scatter_has_the_shape_of_stirs(scans):
    theirs = dr.open_scan(scans / "pet3d-phantom/scatter.hs", fully_3d=True)
    phantom = np.load(scans / "pet3d-phantom/phantom.npz")
    geometry = theirs.geometry.replace(size=81, pixel_size=3, slices=23, slice_size=4)

    def difference(activity):
        scan = dr.Scan(theirs.counts, geometry, mu_map=phantom["mu"])
        ours = (
            dr.simulate_scatter(scan, image=activity, energy_resolution=0.15)
            .correction("scatter")
            .counts
        )
        factor = float(theirs.counts.sum() / ours.sum())
        return rms(ours * factor, theirs.counts)

    assert difference(phantom["activity"]) < 0.03
    assert difference(phantom["activity"][:, :, ::-1]) > 0.1


@pytest.mark.slow
def test_gates_own_list_comes_out_where_its_sources_were(scans, run, tmp_path):
    path = scans / "pet-clearpet/ClearPET20.Coincidences.root"
    flags = "--geometry", scans / "pet-clearpet/crystals.json", "--pixel-size", 4, "--slice-size", 4
    flags += "--size", 17, "--iterations", 3

    def reconstructed(source):
        status, _, errors = run(
            "reconstruct", source, *flags, "-o", tmp_path / f"{source.stem}.nii"
        )
        assert status == 0
        assert "warning" not in errors
        image = nibabel.load(tmp_path / f"{source.stem}.nii")
        places = nibabel.affines.apply_affine(
            image.affine, np.moveaxis(np.indices(image.shape), 0, -1)
        )
        return image.get_fdata(), places * (-1, -1, 1), errors

    values, places, errors = reconstructed(path)
    assert "delayed events are those of ClearPET20.delay.root" in errors
    for y in -20, 20:
        near = np.hypot(places[..., 0], places[..., 1] - y) < 9
        assert values[near].sum() > 0.3 * values.sum()
    # The two lines are their own mirror image, so keep what GATE says came from one end of one.
    with uproot.open(path) as file:
        fields = file["tree"].arrays(filter_name=["globalPos*", "time*", "source*"], library="np")
    kept = (fields["sourceID1"] == 0) & (abs(fields["sourcePosZ1"] - 20) < 8)
    with uproot.recreate(tmp_path / "end.root") as file:
        tree = file.mktree("tree", {name: each.dtype for name, each in fields.items()})
        tree.extend({name: each[kept] for name, each in fields.items()})
    values, places, _ = reconstructed(tmp_path / "end.root")
    values = values * (values > values.max() / 4)  # scatter would pull the centroid to the axis
    np.testing.assert_allclose(np.tensordot(values, places, 3) / values.sum(), (0, -20, 20), atol=2)


def test_the_mmrs_middle_lies_at_its_bed_position(mmr):
    middle = mmr.affine @ [63, 32, 32, 1]
    np.testing.assert_allclose(middle[:3], 0, atol=1e-4)
    assert mmr.affine[2, 0] < 0
