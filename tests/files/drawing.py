"""Structure sets, segmentations and the series that they are drawn on."""

import highdicom
import numpy as np
from pydicom import uid
from pydicom.sr.codedict import codes
from scipy.spatial.transform import Rotation

import daskrecon as dr
from daskrecon.corrections.placement import PlacedImage
from tests.files import writers as w


def square(z, half=10.0, x=0.0):
    return np.array([(x + a * half, b * half, z) for a, b in ((-1, -1), (1, -1), (1, 1), (-1, 1))])


def structure_set(path, regions, decimals=3, frame="1.2.3.5", series=()):
    """A contour names the slice of `series` that it lies in, if the region's name has its UID."""

    def images(slices):
        return [w.item(ReferencedSOPInstanceUID=each.SOPInstanceUID) for each in slices]

    def contour(name, points):
        own = [e for one in series for e in one if e.SeriesInstanceUID in name]
        return w.item(
            ContourGeometricType="CLOSED_PLANAR",
            ContourData=[f"{value:.{decimals}f}" for value in points.ravel()],
            ContourImageSequence=images(
                e for e in own if e.ImagePositionPatient[2] == points[0, 2]
            ),
        )

    made = w._instance(uid.RTStructureSetStorage, np.zeros((1, 1)), Modality="RTSTRUCT")
    del made.PixelData, made.FrameOfReferenceUID
    listed = [
        w.item(SeriesInstanceUID=one[0].SeriesInstanceUID, ContourImageSequence=images(one))
        for one in series
    ]
    study = w.item(RTReferencedSeriesSequence=listed)
    made.ReferencedFrameOfReferenceSequence = [w.item(RTReferencedStudySequence=[study])]
    made.StructureSetROISequence = [
        w.item(ROINumber=at, ROIName=name, ReferencedFrameOfReferenceUID=frame)
        for at, name in enumerate(regions)
    ]
    made.ROIContourSequence = [
        w.item(ReferencedROINumber=at, ContourSequence=[contour(name, each) for each in own])
        for at, (name, own) in enumerate(regions.items())
    ]
    return w.save(made, path)


def slices_at(depths, value=lambda z: 0, size=(15, 17), **elements):
    """A CT with pixels of 2 mm about x = y = 0, whose frames of one bit end within a byte."""
    shared = dict.fromkeys(["AccessionNumber", "StudyID", "PatientBirthDate", "PatientSex"], "")
    shared |= {"Modality": "CT", "SliceThickness": 2, "RescaleSlope": 1, "RescaleIntercept": -1024}
    shared |= {"PixelSpacing": [2, 2], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
    return [
        w._instance(
            uid.CTImageStorage,
            np.full(size, round(value(z)) + 1024),
            ImagePositionPatient=[1 - size[1], 1 - size[0], round(float(z), 4)],
            **shared | elements,
        )
        for z in depths
    ]


def saved(slices, folder):
    folder.mkdir()
    for at, each in enumerate(slices):
        w.save(each, folder / f"{at}.dcm")
    return folder


def segmentation(slices, masks, kind="BINARY", **options):
    """By highdicom. `masks` is (slice, row, column, segment)."""
    about = codes.SCT.Tissue, codes.SCT.Tissue, "MANUAL"
    described = [
        highdicom.seg.SegmentDescription(at + 1, f"s{at}", *about) for at in range(masks.shape[-1])
    ]
    numbers = uid.generate_uid(), 1, uid.generate_uid(), 1, *"abcd"
    return highdicom.seg.Segmentation(slices, masks, kind, described, *numbers, **options)


def ones(steps=(1, 1, 1), width=80, middle=(0.13, 0.21, 0.37), turn=(0, 0, 0)):
    """A cube of an image, turned by these degrees about the axes."""
    shape, affine = np.ceil(width / np.array(steps)).astype(int), np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", turn, degrees=True).as_matrix() * steps
    affine[:3, 3] = middle - affine[:3, :3] @ (shape - 1) / 2
    return PlacedImage(np.ones(shape, np.float32), affine)


def volumes(image, rois):
    """In mm³."""
    return {row["region"]: 1000 * row["volume_ml"] for row in dr.measure_regions(image, rois)}
