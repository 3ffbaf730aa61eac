"""Small cylinders, a float64 twin of their projector, and their files as others write them."""

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.special import ndtr

import daskrecon as dr

TIMING = {"time_bins": 9, "time_bin_size": 25.0, "along_fwhm": 45.0}
FLAT = {"flat_blocks": 12, "crystal_pitch": 7.5}
UNEVEN = {"ring_positions": [8 * ring + 3 * (ring // 4) for ring in range(8)]}


def cylinder(**changes):
    usual = {"detectors": 96, "rings": 8, "radius": 120, "ring_spacing": 8, "bins": 44, "size": 38}
    return dr.DetectorCylinder(**usual | changes)


def lopsided(mu=0.0):
    """Off the middle in every direction, so that any wrong sign shows."""
    return dr.Phantom(
        ellipsoids=[
            dr.Ellipsoid(center=(8, -6, 0), radii=(50, 40, 60), angle=20, activity=1, mu=mu),
            dr.Ellipsoid(center=(35, 5, 10), radii=(12, 12, 10), activity=6),
            dr.Ellipsoid(center=(-15, -25, -12), radii=(10, 14, 9), activity=3),
        ]
    )


def detector_place(geometry, number):
    turn = np.radians(geometry.view_offset) + 2 * np.pi * number / geometry.detectors
    return geometry.radius * np.array([np.sin(turn), -np.cos(turn)])


def marched(geometry, volume, view, index, rings):
    """One pair of detectors' integral through the trilinear volume, in short steps."""
    t, count = index - geometry.bins // 2, geometry.detectors
    numbers = view + t // 2, view - (t + 1) // 2 + count // 2
    depths = (np.array(rings) - (geometry.rings - 1) / 2) * geometry.ring_spacing
    one, other = ([*detector_place(geometry, n), z] for n, z in zip(numbers, depths, strict=True))
    shares, length = (np.arange(600) + 0.5) / 600, np.linalg.norm(np.subtract(other, one))
    points = np.linspace(one, other, 1201)[1::2, ::-1] / geometry.voxel_size
    values = map_coordinates(volume, (points + (np.array(volume.shape) - 1) / 2).T, order=1)
    if not geometry.time_bins:
        return values.mean() * length
    edges = (np.arange(geometry.time_bins + 1) - geometry.time_bins / 2) * geometry.time_bin_size
    below = ndtr((edges[:, None] - (0.5 - shares) * length) / (geometry.along_fwhm / 2.3548))
    return (np.diff(below, axis=0) * values).mean(axis=1) * length


def by_segments(geometry, counts):
    """{(least, greatest): (view, plane, bin, time)}, with the planes counted by formula."""
    counts, parts = counts.reshape(*counts.shape[:3], -1), {}
    for low, high in geometry.ring_differences:
        least = 0 if low <= 0 <= high else min(abs(low), abs(high))
        size = geometry.rings - least if low == high else 2 * (geometry.rings - least) - 1
        parts[low, high], counts = counts[:, :size], counts[:, size:]
    return parts


def _listed(values):
    return "{" + ",".join(map(str, values)) + "}"


def write_stir(path, geometry, counts, *, views_first=True, order=sorted, times=None, **keys):
    """`order` sorts the segments, and `times` are the time bins as they are to lie in the file."""
    parts, count = by_segments(geometry, counts), geometry.time_bins or 1
    segments, axes = order(parts), ("axial coordinate", "view")[:: 1 if views_first else -1]
    with path.with_suffix(".s").open("wb") as file:
        for time in times or range(count):
            for part in (parts[segment][..., time] for segment in segments):
                file.write((part if views_first else part.swapaxes(0, 1)).astype("<f4").tobytes())
    sizes = {"view": len(counts), "axial coordinate": _listed(parts[s].shape[1] for s in segments)}
    lines = {
        "name of data file": path.with_suffix(".s").name,
        "type of data": "PET",
        "imagedata byte order": "LITTLEENDIAN",
        "number format": "float",
        "number of bytes per pixel": 4,
        "applied corrections": "{arc correction}" if geometry.arc_corrected else "{None}",
        "effective central bin size (cm)": geometry.sampling / 10,
        "number of dimensions": 4 + (count > 1),
        "minimum ring difference per segment": _listed(low for low, _ in segments),
        "maximum ring difference per segment": _listed(high for _, high in segments),
        "Number of rings": geometry.rings,
        "Number of detectors per ring": geometry.detectors,
        "Inner ring diameter (cm)": geometry.radius / 5 - 1,
        "Average depth of interaction (cm)": 0.5,
        "Distance between rings (cm)": geometry.ring_spacing / 10,
        "View offset (degrees)": geometry.view_offset,
    }
    labels = "tangential coordinate", *axes, "segment", *["timing positions"] * (count > 1)
    sizes |= {"tangential coordinate": geometry.bins, "segment": len(parts)}
    for axis, label in enumerate(labels, 1):
        lines |= {f"matrix axis label [{axis}]": label}
        lines |= {f"matrix size [{axis}]": sizes.get(label, count)}
    if count > 1:
        lines["TOF mashing factor"] = 3
        lines["Maximum number of (unmashed) TOF time bins"] = 3 * count
        lines["Size of unmashed TOF time bins (ps)"] = geometry.time_bin_size / 3 / 0.149896229
        lines["TOF timing resolution (ps)"] = geometry.along_fwhm / 0.149896229
    return _header(path, lines | keys)


def write_siemens(path, geometry, counts, *, delayed=7, **keys):
    """Segments lie as 0, -1, +1, and time bins as 0, +1, -1."""
    parts, count = by_segments(geometry, counts), geometry.time_bins or 1
    segments = sorted(parts, key=lambda segment: (abs(sum(segment)), segment))
    times = sorted(range(count), key=lambda time: (abs(time - count // 2), -time))
    planes = np.concatenate([parts[segment] for segment in segments], 1).transpose(3, 1, 0, 2)
    blocks = [*planes[times]]
    if delayed is not False:
        late = by_segments(geometry, np.broadcast_to(delayed, counts.shape[:3]))
        blocks.append(np.concatenate([late[each] for each in segments], 1)[..., 0].swapaxes(0, 1))
    np.array(blocks, "<i2").tofile(path.with_suffix(""))
    lines = {
        "!originating system": 2008 if geometry.rings == 64 else 1104,
        "%SMS-MI header name space": "sinogram subheader",
        "!name of data file": path.with_suffix("").name,
        "image data byte order": "LITTLEENDIAN",
        "%patient orientation": "HFS",
        "!PET data type": "emission",
        "data format": "sinogram",
        "%compression": "off",
        "number format": "signed integer",
        "!number of bytes per pixel": 2,
        "number of dimensions": 3,
        "%axial compression": geometry.span,
        "%maximum ring difference": geometry.max_ring_difference,
        "number of rings": geometry.rings,
        "%number of TOF time bins": count,
        "%TOF mashing factor": 1,
        "%segment table": _listed(parts[segment].shape[1] for segment in segments),
        "number of scan data types": len(blocks),
    }
    labels = "sinogram projections", "sinogram views", "number of sinograms"
    for axis, (label, size) in enumerate(zip(labels, planes.shape[:0:-1], strict=True), 1):
        lines |= {f"matrix axis label[{axis}]": label, f"matrix size[{axis}]": size}
    for at in range(len(blocks)):
        lines[f"scan data type description[{at + 1}]"] = "prompts" if at < count else "randoms"
        lines[f"data offset in bytes[{at + 1}]"] = 2 * at * planes[0].size
    return _header(path, lines | keys)


def _header(path, lines):
    text = "".join(f"{key} := {value}\n" for key, value in lines.items() if value is not None)
    path.write_text(f"!INTERFILE :=\n{text}")
    return path
