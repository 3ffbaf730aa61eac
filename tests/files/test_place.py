"""A chiral phantom keeps its handedness and its position, whatever it goes in and comes out as.

The photons are followed in the gantry, and the tables here are DICOM's definitions of positions.
"""

import functools

import nibabel
import numpy as np
import petsird
import pydicom
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import daskrecon as dr
from daskrecon.geometry.patient import matrix_of, nearest_axes
from tests.files import writers as w
from tests.files.lists import SCANNER, exam_of, write_gate, write_petlink, write_petsird
from tests.scanners.cylinders import cylinder, lopsided, write_siemens, write_stir
from tests.scanners.photons import coincidences, in_rod
from tests.twins import rms

# About the scanner's middle, in LPS mm; they weigh 3 : 2 : 1.
POINTS = np.array([[42.0, -14, 12], [-21, -42, -12], [-14, 35, 0]])
L, P, S = np.eye(3)
# Where the gantry's right-handed x, y and z point in the patient.
GANTRY = {
    "HFS": (L, P, S),
    "HFP": (-L, -P, S),
    "FFS": (-L, P, -S),
    "FFP": (L, -P, -S),
    "HFDR": (P, -L, S),
    "HFDL": (-P, L, S),
    "FFDR": (-P, -L, -S),
    "FFDL": (P, L, -S),
}
SNOMED = {"S": "40199007", "P": "1240000", "DR": "102535000", "DL": "102536004"}
SNOMED |= {"HF": "102540008", "FF": "102541007"}
STIR = {"S": "supine", "P": "prone", "DR": "right", "DL": "left", "HF": "head_in", "FF": "feet_in"}
PLAIN = SCANNER.without_time().replace(max_ring_difference=3)
GRID = {"size": 24, "pixel_size": 7}
BED = {"start horizontal bed position (mm)": -640, "start vertical bed position (mm)": 150}
TILT = Rotation.from_rotvec([0.03, -0.02, 0.2]).as_matrix()
SHIFT = np.array([5.0, -9, 300])


@functools.cache
def photons(position, rings_to_head, tilted=False):
    points = POINTS @ np.transpose(GANTRY[position]) @ (TILT if tilted else np.eye(3))
    decays = np.repeat(points * (1, 1, 1 if rings_to_head else -1), [9000, 6000, 3000], axis=0)
    decays += np.random.default_rng(0).normal(0, 5, decays.shape)
    found = coincidences(SCANNER, decays, steepest=0.35)[0]
    return found | {"delayed": np.zeros(len(found["tof"]), bool)}


def histogram(position):
    return np.asarray(dr.open_scan(photons(position, False), events=True, geometry=PLAIN).counts)


def stir(folder, position, **options):
    keys = {"patient orientation": STIR[position[:2]], "patient rotation": STIR[position[2:]]}
    path = write_stir(folder / "a.hs", PLAIN, histogram(position), **keys)
    # The first ring lies at z = 0, in a patient who is head first.
    return dr.open_scan(path, **GRID, **options), -24 * S


def at_the_bed(position):
    return np.array([0, -150, -640]) @ GANTRY[position]


def siemens_sinogram(folder, position):
    keys = BED | {"%patient orientation": position, "!originating system": 1}
    path = write_siemens(folder / "a.s.hdr", PLAIN, histogram(position), delayed=False, **keys)
    return dr.open_scan(path, geometry=PLAIN, **GRID), at_the_bed(position)


def siemens_list(folder, position, **options):
    keys = BED | {"%patient orientation": position}
    path = write_petlink(folder / "a.l.hdr", photons(position, False), **keys)
    return dr.open_scan(path, geometry=SCANNER, **GRID, **options), at_the_bed(position)


def gate_cylinder(folder, position, **options):
    path = write_gate(folder / "a.root", photons(position, True))
    return dr.open_scan(path, geometry=SCANNER, **GRID, **options), np.zeros(3)


def gate_table(folder, position):
    """A scanner that lies 100 mm from the world's zero."""
    path = write_gate(folder / "a.root", photons(position, True), shift=100 * S)
    table = dr.CrystalTable(positions=SCANNER.crystal_positions() + 100 * S, slice_size=8)
    return dr.open_scan(path, geometry=table, **GRID), 100 * S


def petsird_list(folder, position, tilted=False):
    matrix = np.float32(np.c_[TILT if tilted else np.eye(3), SHIFT])
    path = write_petsird(
        folder / "a.petsird",
        photons(position, True, tilted),
        exam=exam_of(SNOMED[position[2:]], SNOMED[position[:2]]),
        gantry_alignment=petsird.RigidTransformation(matrix=matrix),
    )
    return dr.open_scan(path, slice_size=8, **GRID), SHIFT @ GANTRY[position]


def arrays(folder, position):
    axes = "".join("LPSRAI"[np.argmax([*each, *-each])] for each in GANTRY[position])
    scanner = SCANNER.replace(axes=axes)
    scan = dr.open_scan(photons(position, True), events=True, geometry=scanner, **GRID)
    return scan, -24 * S


INPUTS = {
    "stir-3d": (functools.partial(stir, fully_3d=True), GANTRY),
    "stir-rebinned": (stir, GANTRY),
    "siemens-sinogram": (siemens_sinogram, GANTRY),
    "siemens-list": (siemens_list, ["HFS", "FFP", "HFDL"]),
    "gate-cylinder": (gate_cylinder, ["HFS"]),
    "gate-table": (gate_table, ["HFS"]),
    "petsird": (petsird_list, GANTRY),
    "petsird-tilted": (functools.partial(petsird_list, tilted=True), ["HFS", "FFDR"]),
    "arrays": (arrays, ["HFS", "FFDL"]),
}


def places_in(shape, affine):
    return np.moveaxis(np.indices(shape), 0, -1) @ affine[:3, :3].T + affine[:3, 3]


def from_nifti(path):
    image = nibabel.load(path)
    return image.get_fdata(), places_in(image.shape, image.affine) * (-1, -1, 1)


def from_dicom(path):
    dataset = pydicom.dcmread(path)
    head, affine = dataset.DetectorInformationSequence[0], np.eye(4)
    across, down = np.reshape(np.float64(head.ImageOrientationPatient), (2, 3))
    affine[:3, 0] = np.cross(across, down) * float(dataset.SpacingBetweenSlices)
    affine[:3, 1:3] = np.transpose([down, across]) * np.float64(dataset.PixelSpacing)
    affine[:3, 3] = head.ImagePositionPatient
    return np.float64(dataset.pixel_array), places_in(dataset.pixel_array.shape, affine)


def from_interfile(path):
    keys = dict(
        line.strip("!").split(" := ") for line in path.read_text().split("\n") if ":= " in line
    )
    sizes, steps, firsts = (
        np.float64([keys[f"{key} [{axis}]"] for axis in (3, 2, 1)])
        for key in ("matrix size", "scaling factor (mm/pixel)", "first pixel offset (mm)")
    )
    values = np.fromfile(path.with_suffix(".v"), "<f4").reshape(sizes.astype(int))
    places = np.moveaxis(np.indices(values.shape), 0, -1) * steps + firsts
    return values, places[..., ::-1] * (1, 1, -1)


def from_store(path):
    image = xarray.open_zarr(path, consolidated=False)["image"]
    return image.values, np.stack(xarray.broadcast(image.z, image.y, image.x)[::-1], -1)


OUTPUTS = {
    "a.nii.gz": from_nifti,
    "a.dcm": from_dicom,
    "b.hv": from_interfile,
    "a.zarr": from_store,
}


def worst_miss(values, places, points):
    """In mm. A point that is not there, or is not the next in weight, is missed by far."""
    misses, sums = [], []
    for point in points:
        near = np.linalg.norm(places - point, axis=-1) < 22
        sums.append(values[near].sum() / values.sum())
        misses.append(np.abs(values[near] @ places[near] / max(values[near].sum(), 1e-9) - point))
    return np.max(misses) if sum(sums) > 0.7 and min(sums) > 0.08 else np.inf


@pytest.mark.parametrize(("name", "position"), [(n, p) for n in INPUTS for p in INPUTS[n][1]])
def test_the_phantom_keeps_its_handedness_and_its_position(tmp_path, name, position):
    scan, middle = INPUTS[name][0](tmp_path, position)
    result = dr.reconstruct(scan, dr.MLEM(iterations=8), check=False)
    places = places_in(result.image.shape, result.affine)
    assert worst_miss(result.image, places, middle + POINTS) < 3
    for mirror in 1 - 2 * np.eye(3):
        assert worst_miss(result.image, places, middle + POINTS * mirror) > 6
    for file, read in OUTPUTS.items() if position == "HFS" else ():
        result.save(tmp_path / file)
        assert worst_miss(*read(tmp_path / file), middle + POINTS) < 3, file
    scan.save(tmp_path / "scan.zarr") if position[0] == "F" and "petsird" not in name else None
    again = dr.open_scan(tmp_path / "scan.zarr" if (tmp_path / "scan.zarr").exists() else scan)
    assert again.geometry == scan.geometry
    np.testing.assert_array_equal(again.affine, scan.affine)


def water_at(point, places):
    return np.linalg.norm(places - point, axis=-1) < 20


def assert_water(scan, point):
    mu = np.asarray(scan.mu_map)
    places = places_in(mu.shape, scan.affine)
    np.testing.assert_allclose(np.tensordot(mu, places, 3) / mu.sum(), point, atol=1.5)


@pytest.mark.parametrize(
    ("read", "position"), [(siemens_list, "HFS"), (siemens_list, "FFP"), (gate_cylinder, "HFS")]
)
def test_a_ct_lands_on_the_list_with_no_origin_given(tmp_path, read, position):
    middle, point = read(tmp_path, position)[1], np.array([30, -20, 6])
    places = places_in((20, 40, 40), np.c_[4 * np.eye(3)[::-1], middle - (78, 78, 38)])
    numbers = np.where(water_at(middle + point, places), 0, -1000)
    ct = w.ct_series(tmp_path / "ct", numbers, places[0, 0, 0].tolist(), (4, 4, 4))
    assert_water(read(tmp_path, position, mu_map=ct)[0], middle + point)


def siemens_map(path, **keys):
    """Water at (30, -20, 6) in the scanner's own axes, whose planes run as its rings do."""
    places = places_in((20, 40, 40), np.c_[4 * np.eye(3)[::-1], (-78, -78, -38)])
    (0.096 * water_at((30, -20, 6), places)).astype("<f4").tofile(path.with_suffix(""))
    lines = {"%SMS-MI header name space": "image subheader", "!name of data file": path.stem}
    lines |= {"image data byte order": "LITTLEENDIAN", "!PET data type": "image"}
    lines |= {"number format": "float", "!number of bytes per pixel": 4}
    for axis, (label, size) in enumerate(zip("xyz", (40, 40, 20), strict=True), 1):
        lines |= {f"matrix axis label[{axis}]": label, f"matrix size[{axis}]": size}
        lines |= {f"scale factor (mm/pixel) [{axis}]": 4}
    path.write_text("!INTERFILE:=\n" + "".join(f"{k}:={v}\n" for k, v in (lines | keys).items()))
    return path


@pytest.mark.parametrize("position", ["HFS", "FFP"])
@pytest.mark.parametrize("further", [None, 0, 8])
def test_siemens_map_lies_in_the_scanner_at_its_own_bed_position(tmp_path, position, further):
    keys = {"%patient orientation": position}
    if further is not None:
        keys |= BED | {"start horizontal bed position (mm)": further - 640}
    mu_map = siemens_map(tmp_path / "umap.v.hdr", **keys)
    scan, middle = siemens_list(tmp_path, position, mu_map=mu_map)
    assert_water(scan, middle + np.array([30, -20, (further or 0) - 6]) @ GANTRY[position])


@pytest.mark.parametrize(
    ("key", "value"), [("$umap origin (pixels) [1]", 3.5), ("%image orientation", "{-1,0,0,0,1,0}")]
)
def test_a_siemens_map_that_lies_otherwise_is_refused(tmp_path, key, value):
    with pytest.raises(dr.InputError, match="hardware|image orientation"):
        siemens_list(tmp_path, "HFS", mu_map=siemens_map(tmp_path / "u.v.hdr", **{key: value}))


def test_a_bare_map_in_the_order_of_gates_z_is_warned_of(tmp_path):
    rising = np.linspace(0.03, 0.09, 7)[:, None, None] * np.ones((24, 24))
    with pytest.warns(dr.DataWarning, match="run against the GATE file's z"):
        gate_cylinder(tmp_path, "HFS", mu_map=rising)
    own = SCANNER.replace(axes="LPI")
    scan = dr.open_scan(tmp_path / "a.root", geometry=own, mu_map=rising, **GRID)
    plain = dr.open_scan(photons("HFS", True), events=True, geometry=SCANNER, mu_map=rising, **GRID)
    images = [
        dr.reconstruct(each, dr.MLEM(iterations=2), check=False).image for each in (scan, plain)
    ]
    np.testing.assert_allclose(*images, atol=0.01 * images[1].max())


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"radius": 108}, "0.90 times its size"),
        ({"radius": 130}, "1.08 times its size"),
        ({"ring_spacing": 10}, "hits reach from z = -28 to 28"),
        ({"rings": 8}, "crystals from -56 to 56"),
    ],
)
def test_a_geometry_that_does_not_fit_gates_hits_is_warned_of(tmp_path, changes, said):
    dr.open_scan(path := write_gate(tmp_path / "a.root"), geometry=SCANNER)
    for _ in "sorted", "from the cache":
        with pytest.warns(dr.DataWarning, match=said):
            dr.open_scan(path, geometry=SCANNER.replace(**changes))


@pytest.mark.parametrize("axes", ["LPS", "ALI"])
def test_the_check_and_the_scatter_follow_the_axes(axes):
    own = cylinder(span=3, size=24, pixel_size=8)
    plain = dr.simulate_scan(lopsided(0.096), own, attenuation=True, counts=3e6)
    turn = matrix_of("LPI") @ matrix_of(axes)
    order = np.abs(turn).argmax(axis=1)[::-1]
    mu = np.flip(plain.mu_map.transpose(2 - order), np.flatnonzero(turn.sum(axis=1)[::-1] < 0))
    turned = dr.Scan(plain.counts, own.replace(axes=axes), mu_map=mu)
    assert not dr.check(turned)
    scans = (
        dr.Scan(each.counts + 3, each.geometry, mu_map=each.mu_map) for each in (plain, turned)
    )
    one, other = (
        np.asarray(dr.simulate_scatter(each).correction("scatter").counts) for each in scans
    )
    assert rms(other, one) < 0.03 < rms(other[::-1], one)


@given(st.sampled_from(sorted(GANTRY)), st.booleans(), st.tuples(*[st.floats(-0.3, 0.3)] * 3))
def test_the_nearest_axes_never_mirror(position, is_left_handed, tilt):
    exact = np.transpose(GANTRY[position]) * (1, 1, -1 if is_left_handed else 1)
    tilted = Rotation.from_rotvec(tilt).as_matrix() @ exact
    np.testing.assert_array_equal(matrix_of(nearest_axes(tilted)), exact)


def siemens_beds(folder, sign, position="HFS", **keys):
    """A rod that leans and thickens, in two beds 40 mm apart."""
    scanner, paths = cylinder(detectors=48, bins=26, size=18, rings=12, max_ring_difference=2), []
    decays = in_rod(300_000, 25, 160)
    decays[:, 0] += 0.4 * decays[:, 2]
    for at, bed in enumerate((20, -20)):
        seen = (decays @ np.transpose(GANTRY[position]) - (0, 0, bed)) * (1, 1, -1)
        events = coincidences(scanner, seen, steepest=0.1, seed=5 + at)[0]
        counts = np.asarray(dr.open_scan(events, events=True, geometry=scanner).counts)
        keys |= {"start horizontal bed position (mm)": sign * bed, "!originating system": 1}
        keys |= {"%patient orientation": position}
        paths.append(write_siemens(folder / f"{at}.s.hdr", scanner, counts, delayed=False, **keys))
    return dr.open_scan(paths, geometry=scanner)


@pytest.mark.parametrize("position", ["HFS", "FFS"])
def test_siemens_beds_join_in_their_order_and_the_check_notices_the_other(tmp_path, position):
    scan = siemens_beds(tmp_path, 1, position)
    result = dr.reconstruct(scan, dr.OSEM(iterations=2, subsets=4), check=False)
    places = places_in(result.image.shape, result.affine)
    middles = (places * result.image[..., None]).sum((1, 2)) / result.image.sum((1, 2))[:, None]
    np.testing.assert_allclose(middles[:, 0], 0.4 * middles[:, 2], atol=2.5)
    assert "beds" not in [each.cause for each in dr.check(scan)]
    found = dr.check(siemens_beds(tmp_path, -1, position))
    assert any("opposite order" in each.message for each in found)
