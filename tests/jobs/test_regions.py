"""The table of regions, and the files that they come from."""

import csv

import highdicom
import nibabel
import numpy as np
import pytest
from pydicom import uid
from pydicom.sr.codedict import codes

import daskrecon as dr
from tests.files import writers as w
from tests.files.clinics import CAMERA, projected, rod, water

SPOT, RADIUS, ORIGIN = (15, -12), 14, (4, -6, 100)
BQ_PER_ML = 9 / 0.045


def means():
    return projected(rod(), rod(RADIUS, 3, 0, (*SPOT, 0)))


def scan_of(counts, **options):
    return dr.Scan(counts, CAMERA, mu_map=water(), calibration=1, origin=ORIGIN, **options)


def places():
    index = np.moveaxis(np.indices((8, 40, 40)), 0, -1)
    return np.moveaxis(
        index @ scan_of(means()).affine[:3, :3].T + scan_of(means()).affine[:3, 3], -1, 0
    )


def shapes(x, y, z):
    """In the patient. The second has a hole."""
    apart, along = np.hypot(x - 4 - SPOT[0], y + 6 - SPOT[1]), (z < 92.5) & (z > 72.5)
    return {"=core": along & (apart < 9), "ring, außen": along & (apart > 19) & (apart < 24)}


def write_labels(path):
    affine = np.diag([-1, -1, 1.25, 1])
    affine[:3, 3] = 50.5, 60.5, 60.625
    x, y, z = np.moveaxis(
        np.moveaxis(np.indices((120, 120, 40)), 0, -1) @ affine[:3, :3].T + affine[:3, 3], -1, 0
    )
    core, ring = shapes(-x, -y, z).values()
    nibabel.Nifti1Image((core + 2 * ring).astype(np.uint8), affine).to_filename(path / "a.nii")
    return path / "a.nii"


def write_seg(path):
    z, y, x = np.meshgrid(
        61.25 + 2.5 * np.arange(16), np.arange(-60.5, 40), np.arange(-40.5, 70), indexing="ij"
    )
    sources = []
    for depth in z[:, 0, 0]:
        ct = w._instance(
            uid.CTImageStorage, np.zeros(x.shape[1:]), Modality="CT", SliceThickness=2.5
        )
        ct.update(w.item(PixelSpacing=[1, 1], ImageOrientationPatient=[1, 0, 0, 0, 1, 0]))
        ct.update(
            w.item(ImagePositionPatient=[-40.5, -60.5, depth], AccessionNumber="", StudyID="")
        )
        ct.update(w.item(PatientBirthDate="", PatientSex=""))
        sources.append(ct)
    masks = shapes(x, y, z)
    kinds = codes.SCT.Tissue, codes.SCT.Tissue, "MANUAL"
    described = [
        highdicom.seg.SegmentDescription(at, name, *kinds) for at, name in enumerate(masks, 1)
    ]
    numbers = uid.generate_uid(), 1, uid.generate_uid(), 1, *"abcd"
    made = highdicom.seg.Segmentation(
        sources, np.stack([*masks.values()], -1), "BINARY", described, *numbers
    )
    made.save_as(path / "a.dcm")
    return path / "a.dcm"


def write_structures(path):
    def circles(radii, depths):
        turn = np.exp(2j * np.pi * np.arange(90) / 90)
        for z in depths:
            for each in np.outer(radii, turn) + complex(4 + SPOT[0], SPOT[1] - 6):
                points = np.column_stack([each.real, each.imag, 0 * each.real + z]).round(3)
                yield w.item(
                    ContourGeometricType="CLOSED_PLANAR", ContourData=points.ravel().tolist()
                )

    depths = 73.75 + 2.5 * np.arange(8)
    outlines = {"=core": circles([9], depths), "ring, außen": circles([24, 19], depths)}
    outlines["foot"] = circles([9], depths - 900)
    made = w._instance(uid.RTStructureSetStorage, np.zeros((1, 1)), Modality="RTSTRUCT")
    del made.PixelData
    made.StructureSetROISequence = [
        w.item(ROINumber=at, ROIName=name) for at, name in enumerate(outlines)
    ]
    made.ROIContourSequence = [
        w.item(ReferencedROINumber=at, ContourSequence=list(each))
        for at, each in enumerate(outlines.values())
    ][::-1]
    return w.save(made, path / "a.dcm")


@pytest.mark.filterwarnings("ignore:the regions \\['foot'\\] hold no voxel")
@pytest.mark.parametrize("write", [write_labels, write_seg, write_structures])
def test_regions_from_a_file_have_their_volume_and_activity(tmp_path, run, write):
    result = dr.reconstruct(scan_of(means()), dr.OSEM(iterations=12), out=tmp_path / "a.zarr")
    rows = sorted(
        dr.measure_regions(result, path := write(tmp_path)), key=lambda row: row["region"]
    )
    for row, activity, mask in zip(rows, (4, 1), shapes(*places()).values(), strict=True):
        assert row["volume_ml"] == pytest.approx(row["voxels"] * 0.045)
        assert row["voxels"] == pytest.approx(mask.sum(), rel=0.08)
        assert row["mean"] == pytest.approx(activity * BQ_PER_ML, rel=0.03)
        assert (row["total"], row["total_units"]) == (
            pytest.approx(row["mean"] * row["volume_ml"]),
            "Bq",
        )
        assert row["max"] == pytest.approx(result.image[mask].max(), rel=0.02)
    result.save(tmp_path / "b.nii")
    assert run("regions", tmp_path / "b.nii", "--rois", path, "-o", tmp_path / "a.csv")[0] == 0
    with (tmp_path / "a.csv").open(encoding="utf-8-sig") as file:
        read = sorted(csv.DictReader(file), key=lambda row: row["region"])
    assert [row["region"] for row in read] == (
        ["1", "2"] if write is write_labels else ["'=core", "ring, außen"]
    )
    assert [float(row["total"]) for row in read] == pytest.approx([row["total"] for row in rows])
    assert len(dr.open_scan(scan_of(means()), rois=path).facts.roi_names) == 2


@pytest.mark.slow
def test_deviations_from_resampling_are_those_of_true_repeats():
    masks, rng, method = shapes(*places()), np.random.default_rng(0), dr.OSEM(iterations=2)
    repeats = dr.reconstruct(scan_of(counts := rng.poisson(means() / 10, (400, 48, 8, 40))), method)
    truly = [repeats.image[:, mask].mean(axis=1).std(ddof=1) for mask in masks.values()]
    scan = scan_of(counts[:2], frame_durations=[5, 5])
    table = dr.measure_regions(dr.reconstruct(scan, method), masks, scan=scan, replicates=400)
    assert [(row["frame"], row["start_s"]) for row in table] == [(0, 0), (0, 0), (1, 5), (1, 5)]
    assert [row["std"] for row in table] == pytest.approx(truly * 2, rel=0.15)
    assert table[0]["total_std"] / table[0]["total"] == pytest.approx(
        table[0]["std"] / table[0]["mean"]
    )


def test_a_study_gives_its_own_deviations_for_its_own_regions_alone():
    masks = shapes(*places())
    study = dr.replicate(scan_of(means()), replicates=6, rois=masks)
    rows = dr.measure_regions(study, masks | {"new": water() > 0})
    assert [row["std"] for row in rows] == [
        *(e["std"] for e in study.roi_statistics.values()),
        None,
    ]
    assert rows[0]["voxel_std"] > 3 * rows[0]["std"]
    with pytest.warns(dr.DataWarning, match="others of the same name"):
        assert "std" not in dr.measure_regions(study, {"=core": water() > 0})[0]


def test_the_command_resamples_and_refuses_another_scan(tmp_path, run):
    scan_of(np.stack([means()] * 2)).save(scan := tmp_path / "scan.zarr")
    assert run("reconstruct", scan, "-o", tmp_path / "a.zarr")[0] == 0
    command = "regions", tmp_path / "a.zarr", "--rois", write_labels(tmp_path), "--scan", scan
    status, printed, _ = run(*command, "--replicates", 4)
    assert (status, len(printed.splitlines()), "total_std" in printed) == (0, 5, True)
    status, _, errors = run(*command, "--calibration", 2)
    assert (status, "should be the one" in errors) == (2, True)


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    names = ["+1", "@SUM(A1)", " =1+1", "-x", "3-4", "007", "\t=x", 'a"b\nc', "12", "L5"]
    dr.Table({"region": name, "mean": -1.5} for name in names).save(tmp_path / "a.csv")
    with (tmp_path / "a.csv").open() as file:
        rows = list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))[1:]
    assert rows == [
        [name, -1.5] for name in (*(f"'{n}" for n in names[:6]), "\\t=x", 'a"b c', "12", "L5")
    ]


@pytest.mark.parametrize("suffix", [".zarr", ".hv", ".nii", ".dcm"])
def test_a_bare_array_of_labels_is_right_or_refused(tmp_path, suffix):
    result, mask = (
        dr.reconstruct(scan_of(means()), out=tmp_path / f"a{suffix}"),
        shapes(*places())["=core"],
    )
    placed = nibabel.Nifti1Image(mask.astype(np.uint8), np.diag([-1, -1, 1, 1]) @ result.affine)
    is_turned = suffix in (".nii", ".dcm")
    (row,) = dr.measure_regions(tmp_path / f"a{suffix}", placed if is_turned else mask)
    assert (row["mean"], row["units"]) == (
        pytest.approx(result.image[mask].mean(), rel=1e-3),
        "Bq/mL",
    )
    if is_turned:
        with pytest.raises(dr.InputError, match="axes in another order"):
            dr.measure_regions(tmp_path / f"a{suffix}", mask)


def test_a_scan_with_other_corrections_is_named():
    result, bare = (
        dr.reconstruct(scan_of(means())),
        dr.Scan(means(), CAMERA, calibration=1, origin=ORIGIN),
    )
    with pytest.warns(dr.DataWarning, match="open it with the same corrections"):
        dr.measure_regions(result, shapes(*places()), scan=bare, replicates=4)


def test_frames_in_other_files_are_named(tmp_path):
    three, two = (dr.reconstruct(scan_of(np.stack([means()] * count))) for count in (3, 2))
    three.save(tmp_path / "a.hv")
    with pytest.warns(dr.DataWarning, match="a_frame002.hv is from before"):
        two.save(tmp_path / "a.hv", overwrite=True)
    with pytest.warns(dr.DataWarning, match="a_frame002.hv is older than a.hv"):
        rows = dr.measure_regions(tmp_path / "a.hv", shapes(*places()))
    assert [row["frame"] for row in rows] == [0, 0, 1, 1]
    (tmp_path / "a_frame001.hv").unlink()
    with pytest.raises(dr.InputError, match="no a_frame001.hv"):
        dr.measure_regions(tmp_path / "a.hv", shapes(*places()))


def test_a_map_for_another_energy_is_named(tmp_path):
    path = w.save(w.nm(), tmp_path / "a.dcm")
    dr.open_scan(path, mu_map=water(), energy=140)
    with pytest.warns(dr.DataWarning, match="does not hold 208 keV"):
        dr.open_scan(path, mu_map=water(), energy=208)
