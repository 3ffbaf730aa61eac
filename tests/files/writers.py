"""One asymmetric phantom, and files of it written without the package's own writers."""

import h5py
import numpy as np
import pydicom
from pydicom import uid
from scipy.special import ndtr

import daskrecon as dr

BINS, ROWS, BIN_SIZE, ROW_SIZE = 40, 6, 3.0, 5.0
# (left, posterior, row, weight)
POINTS = ((31.0, -18.0, 1, 3.0), (-22.0, -37.0, 2, 2.0), (-9.0, 26.0, 4, 1.0))
ANGLES = 30 + 7.5 * np.arange(48)
MIDDLE_EDGES = (np.arange(BINS + 1) - BINS / 2) * BIN_SIZE


def projections(directions, edges=MIDDLE_EDGES):
    """`directions` is (view, 2): the way in the patient that the bins run."""
    counts = np.zeros((len(directions), ROWS, len(edges) - 1))
    for x, y, row, weight in POINTS:
        along = np.asarray(directions) @ (x, y)
        counts[:, row] += 2000 * weight * np.diff(ndtr((edges - along[:, None]) / 4), axis=1)
    return np.rint(counts).astype("<u2")


def at_our(angles):
    a = np.radians(angles)
    return projections(np.transpose([np.cos(a), -np.sin(a)]))


def at_dicom(angles):
    d = np.radians(angles)
    return projections(np.transpose([-np.cos(d), np.sin(d)]))


def assert_points(values, affine, origin=(0, 0, 0), tolerance=0.3):
    """Each point lies at its patient coordinates, with its share of the total."""
    places = np.moveaxis(np.indices(values.shape), 0, -1) @ affine[:3, :3].T + affine[:3, 3]
    sums = []
    for x, y, row, _ in POINTS:
        wanted = np.add(origin, (x, y, -row * ROW_SIZE))
        near = np.linalg.norm(places - wanted, axis=-1) < 15
        sums.append(values[near].sum())
        np.testing.assert_allclose(values[near] @ places[near] / sums[-1], wanted, atol=tolerance)
    np.testing.assert_allclose(np.divide(sums, sums[2]), [3, 2, 1], rtol=0.03)


def assert_phantom(scan, origin=(0, 0, 0), check=True):
    result = dr.reconstruct(scan, dr.FBP(), check=check)
    assert_points(result.image, result.affine, origin)
    return result


def item(**elements):
    dataset = pydicom.Dataset()
    for keyword, value in elements.items():
        setattr(dataset, keyword, value)
    return dataset


def _instance(sop_class, frames, **elements):
    dataset = item(
        SpecificCharacterSet="ISO_IR 100",
        SOPClassUID=sop_class,
        SOPInstanceUID=uid.generate_uid(),
        PatientName="Phantöm^Canary",
        PatientID="CANARY7",
        StudyInstanceUID="1.2.3.4",
        FrameOfReferenceUID="1.2.3.5",
        SeriesInstanceUID="1.2.3.6",
        StudyDate="20240229",
        StudyTime="101500",
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=0,
        Rows=frames.shape[-2],
        Columns=frames.shape[-1],
        PixelData=frames.astype("<u2").tobytes(),
    )
    dataset.update(item(**elements))
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return dataset


PEAK = ("Tc99m", 126, 154, 1)
THREE_WINDOWS = (("Tc99m", 120, 126, 0.25), PEAK, ("Tc99m", 154, 158, 0.125))


def nm(starts=(210,), direction="CC", arc=360, windows=(PEAK,), origin=None, shuffled=False):
    """A window is (name, low, high, share of the counts)."""
    views = round(arc / 7.5)
    steps = (7.5 if direction == "CC" else -7.5) * np.arange(views)
    frames = np.concatenate([at_dicom(s + steps) * w[3] for w in windows for s in starts])
    vectors = np.indices((len(windows), len(starts), 1, views)).reshape(4, -1) + 1
    order = np.random.default_rng(0).permutation(len(frames)) if shuffled else slice(None)
    heads = [item(StartAngle=start, CollimatorType="PARA") for start in starts]
    for head, d in zip(heads, np.radians(starts), strict=True):
        head.RadialPosition = [100 + head.StartAngle / 10 + view for view in range(views)]
        if origin is not None:
            along = np.array([-np.cos(d), np.sin(d), 0])
            head.ImageOrientationPatient = [*along.round(6), 0, 0, -1]
            head.ImagePositionPatient = list((origin - along * (BINS - 1) / 2 * BIN_SIZE).round(4))
    rotation = item(StartAngle=starts[0], AngularStep=7.5, RotationDirection=direction, ScanArc=arc)
    rotation.update(item(NumberOfFramesInRotation=views, ActualFrameDuration=20000))
    names = "EnergyWindowVector", "DetectorVector", "RotationVector", "AngularViewVector"
    return _instance(
        uid.NuclearMedicineImageStorage,
        frames[order],
        Modality="NM",
        ImageType=["ORIGINAL", "PRIMARY", "TOMO", "EMISSION"],
        NumberOfFrames=len(frames),
        PixelSpacing=[ROW_SIZE, BIN_SIZE],
        FrameIncrementPointer=[0x540010, 0x540020, 0x540050, 0x540090],
        **{name: vector[order].tolist() for name, vector in zip(names, vectors, strict=True)},
        NumberOfEnergyWindows=len(windows),
        NumberOfDetectors=len(starts),
        NumberOfRotations=1,
        DetectorInformationSequence=heads,
        RotationInformationSequence=[rotation],
        EnergyWindowInformationSequence=[
            item(
                EnergyWindowName=name,
                EnergyWindowRangeSequence=[
                    item(EnergyWindowLowerLimit=low, EnergyWindowUpperLimit=high)
                ],
            )
            for name, low, high, _ in windows
        ],
    )


def save(dataset, path):
    dataset.save_as(path, enforce_file_format=True)
    return path


def ct_series(folder, numbers, corner, spacing, **elements):
    """`numbers` is (z, y, x) in HU, from foot to head. The files' names are in no useful order."""
    folder.mkdir(exist_ok=True)
    for name, at in enumerate(np.random.default_rng(0).permutation(len(numbers))):
        dataset = _instance(
            uid.CTImageStorage,
            numbers[at] + 1024,
            Modality="CT",
            RescaleSlope=1,
            RescaleIntercept=-1024,
            PixelSpacing=list(spacing[1:]),
            ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
            ImagePositionPatient=[corner[0], corner[1], corner[2] + int(at) * spacing[0]],
            **elements,
        )
        save(dataset, folder / f"{dataset.SeriesInstanceUID}-{name}")
    return folder


def interfile(path, counts, *lines):
    path.with_suffix(".raw").write_bytes(counts.astype("<u2").tobytes())
    start = "!INTERFILE :=", f"name of data file := {path.stem}.raw"
    form = "imagedata byte order := LITTLEENDIAN", "number of bytes per pixel := 2"
    path.write_text("\n".join([*start, *form, *lines, "!END OF INTERFILE :=", ""]))
    return path


def spect_head(views, extent, start, direction="CCW", radius=""):
    return f"""matrix size [1] := {BINS}
matrix size [2] := {ROWS}
scaling factor (mm/pixel) [1] := {BIN_SIZE}
scaling factor (mm/pixel) [2] := {ROW_SIZE}
number of projections := {views}
extent of rotation := {extent}
direction of rotation := {direction}
start angle := {start}
radius := {radius}"""


def stir_pet(path, *, oblique=False, arc_corrected=True, views_first=True, lying=(1, 1, 1)):
    """`lying` has the signs that take the patient's x, y and rows to the scanner's."""
    views, detectors, radius = 48, 192, 200.0
    phi = np.radians(-5 + 180 / detectors + 180 / views * np.arange(views))
    steps = np.arange(BINS + 1) - 0.5 - BINS // 2
    edges = steps * BIN_SIZE if arc_corrected else radius * np.sin(steps * np.pi / detectors)
    counts = projections(np.transpose([lying[0] * np.cos(phi), lying[1] * np.sin(phi)]), edges)
    # A pair of detectors sees the mean along its strip, whatever the strip's width.
    counts = np.rint(counts * BIN_SIZE / np.diff(edges))[:, :: lying[2]]
    segments = [counts[:, 1:-1], counts, counts[:, 1:-1]] if oblique else [counts]
    lows, highs = ("-4,-1,2", "-2,1,4") if oblique else ("-1", "1")
    view_axis, plane_axis = (3, 2) if views_first else (2, 3)
    return interfile(
        path,
        np.concatenate([(s if views_first else s.swapaxes(0, 1)).ravel() for s in segments]),
        f"""type of data := PET
patient orientation := {"head_in" if lying[2] > 0 else "feet_in"}
patient rotation := {"supine" if lying[1] > 0 else "prone"}
applied corrections := {{{"arc correction" if arc_corrected else "None"}}}
number of dimensions := 4
matrix axis label [4] := segment
matrix size [4] := {len(segments)}
matrix axis label [{view_axis}] := view
matrix size [{view_axis}] := {views}
matrix axis label [{plane_axis}] := axial coordinate
matrix size [{plane_axis}] := {{ {",".join(str(s.shape[1]) for s in segments)}}}
matrix axis label [1] := tangential coordinate
matrix size [1] := {BINS}
minimum ring difference per segment := {{ {lows}}}
maximum ring difference per segment := {{ {highs}}}
Number of detectors per ring := {detectors}
Inner ring diameter (cm) := 38
Average depth of interaction (cm) := 1
Distance between rings (cm) := {ROW_SIZE / 5}
View offset (degrees) := -5
effective central bin size (cm) := {BIN_SIZE / 10}""",
    )


def xray(angles=ANGLES):
    """Counts, flats and darks of the phantom as an absorber."""
    dark = np.arange(BINS) % 7 + 100.0
    gain = 30000 + 300.0 * np.cos(np.arange(ROWS * BINS)).reshape(ROWS, BINS)
    counts = np.rint(dark + gain * np.exp(-(at_our(angles) / 2000.0)))
    flats = np.rint(dark + gain + [[[-50]], [[50]]])
    darks = np.broadcast_to(dark, flats.shape) + np.array([[[-5]], [[5]]])
    return [each.astype("u2") for each in (counts, flats, darks)]


def data_exchange(path, order=(0, 1, 2), theta=ANGLES):
    with h5py.File(path, "w") as file:
        for name, frames in zip(("data", "data_white", "data_dark"), xray(), strict=True):
            dataset = file.create_dataset(f"exchange/{name}", data=frames.transpose(order))
            axes = name.replace("data", "theta"), "y", "x"
            dataset.attrs["axes"] = ":".join(axes[axis] for axis in order)
        if theta is not None:
            file["exchange/theta"] = theta
    return path


def nxtomo(path):
    """Flats in mid-scan, an invalid frame, an alignment frame, radians, and linked data."""
    counts, flats, darks = xray()
    junk = np.ones_like(counts[:1])
    frames = np.concatenate([darks, flats[:1], counts[:20], junk, flats[1:], counts[20:], junk])
    keys = [2, 2, 1, *[0] * 20, 3, 1, *[0] * 28, 0]
    with h5py.File(path.with_name("frames.h5"), "w") as file:
        file.create_dataset("frames", data=frames, chunks=(1, ROWS, BINS), compression="gzip")
    with h5py.File(path, "w") as file:
        file["scan 7/definition"] = "NXtomo"
        detector = file.create_group("scan 7/instrument/detector")
        detector["data"] = h5py.ExternalLink("frames.h5", "/frames")
        detector["image_key"], detector["image_key_control"] = keys, [*keys[:-1], -1]
        for axis, size in ("x", BIN_SIZE), ("y", ROW_SIZE):
            detector.create_dataset(f"{axis}_pixel_size", data=size / 1000).attrs["units"] = "m"
        angles = np.radians([0, 0, 0, *ANGLES[:20], 0, 0, *ANGLES[20:], 90])
        file.create_dataset("scan 7/sample/rotation_angle", data=angles).attrs["units"] = "rad"
        file["scan 7/loop"] = h5py.SoftLink("/scan 7")
    return path


def matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            dataset = file.create_dataset(name, data=np.atleast_2d(values).T.astype(float))
            dataset.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\0\2IM")
    return path
