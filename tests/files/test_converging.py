"""Converging scans from files: DICOM's collimators, STIR's pinholes, and a measured fan."""

import numpy as np
import pytest
import scipy.io
from scipy.ndimage import binary_fill_holes, center_of_mass, gaussian_filter, map_coordinates
from scipy.optimize import least_squares

import daskrecon as dr
from tests.files import writers as w
from tests.files.clinics import dataset
from tests.twins import assert_close

SHARED = {"angles": w.ANGLES, "bins": 40, "bin_size": 3}
RADII = 100 + 21 + np.arange(48.0)
COLLIMATORS = {
    "FANB": (
        dr.FanBeam(
            source_distance=500, detector_distance=144.5, radius=RADII, slice_size=5, **SHARED
        ),
        500,
    ),
    "CONE": (
        dr.ConeBeam(
            source_distance=500, detector_distance=144.5, radius=RADII, rows=8, row_size=5, **SHARED
        ),
        500,
    ),
    "PINH": (
        dr.Pinhole(
            source_distance=140,
            detector_distance=284.5,
            radius=RADII + 140,
            rows=8,
            row_size=5,
            **SHARED,
        ),
        -140,
    ),
}


@pytest.mark.parametrize("kind", COLLIMATORS)
def test_dicoms_collimator_chooses_the_geometry(tmp_path, kind):
    (geometry, focus), ball = (
        COLLIMATORS[kind],
        dr.Ellipsoid(center=(14, -9, 2), radii=(8, 8, 8), activity=1),
    )
    scan = dr.simulate_scan(dr.Phantom(ellipsoids=[ball]), geometry, slices=8, noise=False)
    made = dataset(scan.counts)
    made.DetectorInformationSequence[0].update(w.item(CollimatorType=kind, FocalDistance=focus))
    found = dr.open_scan(path := w.save(made, tmp_path / "a.dcm"))
    assert found.geometry == geometry
    result = dr.reconstruct(found)
    assert (result.affine @ [*center_of_mass(result.image), 1])[:2] == pytest.approx(
        (14, -9), abs=0.3
    )
    made.DetectorInformationSequence[0].update(w.item(CollimatorType="PARA", FocalDistance=0))
    by_flags = dr.open_scan(w.save(made, path), geometry=geometry.name, source_distance=abs(focus))
    assert by_flags.geometry == geometry


@pytest.mark.parametrize("compressed", [False, True])
def test_a_matlab_structure_gives_its_members(tmp_path, compressed):
    counts = np.random.default_rng(0).poisson(9, (6, 8)).astype(float)
    members = {
        "note": "text",
        "cells": np.array([1, "a"], object),
        "sinogram": counts,
        "set": {"n": 3, "degrees": np.arange(6) * 30.0},
    }
    scipy.io.savemat(path := tmp_path / "a.mat", {"scan": members}, do_compression=compressed)
    scan = dr.open_scan(path, angles=f"{path}:scan/set/degrees", kind="emission")
    assert_close(scan.counts, counts)
    assert scan.geometry.angles == (0, 30, 60, 90, 120, 150)


@pytest.mark.slow
def test_the_measured_fan_gives_a_disc_of_70_mm(scans, run, tmp_path):
    path = next((scans / "xray-fan").glob("*.mat"))
    flags = [
        "--geometry",
        "fan",
        "--source-distance",
        553.74,
        "--detector-distance",
        553.74 - 410.66,
    ]
    flags += [
        "--bin-size",
        0.2,
        "--angles",
        f"{path}:CtDataLimited/parameters/angles",
        "--kind",
        "line-integrals",
    ]
    assert run("convert", path, *flags, "--pixel-size", 0.6, "-o", tmp_path / "a.zarr")[0] == 0
    integrals = dr.open_scan(tmp_path / "a.zarr")
    assert not dr.check(integrals)

    def width(geometry):
        scan = dr.Scan(1e4 * np.exp(-integrals.counts), geometry, blank=1e4)
        image, grid = (
            dr.reconstruct(scan, dr.OSSPS(iterations=60, tolerance=0), check=False).image,
            geometry.grid,
        )
        middle = center_of_mass(binary_fill_holes(image > image.max() / 3))
        # Only the edges that some line touches are sharp: those across the middle view's lines.
        along, found = np.arange(-45, 45, 0.05), []
        for angle in np.radians([20, 30, 40]):
            places = (
                np.array(middle)[:, None]
                + np.outer([-np.sin(angle), np.cos(angle)], along) / grid.spacing[0]
            )
            profile = map_coordinates(image, places, order=1)
            found.append(np.ptp(along[profile > np.median(profile[abs(along) < 33]) / 2]))
        return np.mean(found)

    assert width(integrals.geometry) == pytest.approx(70, abs=1)
    assert abs(width(integrals.geometry.replace(detector_distance=100, size=140)) - 70) > 3


def lines_of(image, middle):
    """(line, x and y and FWHM) in mm, of Gaussians fitted to the middle of the lines."""
    plane, found = image[40:80].mean(axis=0), []
    y, x = (np.indices(plane.shape) - middle) * 0.5
    for start in (0, 0), (0, -9.9), (-9.9, 0):
        near = np.hypot(x - start[0], y - start[1]) < 4

        def misfit(p, near=near):
            squares = (x[near] - p[0]) ** 2 + (y[near] - p[1]) ** 2
            return p[3] * np.exp(-4 * np.log(2) * squares / p[2] ** 2) - plane[near] / plane.max()

        found.append(least_squares(misfit, [*start, 1.5, 1]).x[:3])
    return np.array(found)


@pytest.mark.filterwarnings("ignore:the patient is prone")
@pytest.mark.slow
def test_stirs_pinhole_scan_gives_its_three_lines(scans):
    folder = scans / "spect-pinhole"
    files = folder / "detector.txt", folder / "collimator.txt"
    scan = dr.open_scan(
        folder / "input.hs", pinholes=files, size=92, pixel_size=0.5, slice_size=0.5
    )
    mu_map, theirs = (
        np.fromfile(folder / n, "<f4").reshape(120, 92, 92) for n in ("attmap.v", "OSEM_7.v")
    )
    scan = dr.Scan(
        scan.counts, scan.geometry.replace(slices=120), mu_map=mu_map, support=theirs[60] > 0
    )
    ours, longer = (
        dr.reconstruct(scan, dr.OSEM(iterations=n, subsets=7, likelihood=False)).image
        for n in (1, 2)
    )
    found, expected = lines_of(ours, 45.5), lines_of(theirs, 45.5)
    assert np.linalg.norm((found - expected)[:, :2], axis=1).max() < 0.5
    # After STIR's one iteration the middle line is still 9% wider, and the others 2%.
    np.testing.assert_allclose(found[:, 2], expected[:, 2], rtol=0.1)
    assert (lines_of(longer, 45.5)[:, 2] < expected[:, 2]).all()
    # The lines are even along the axis, but both images have the same noise.
    noise = [
        (gaussian_filter(x, 1.5) - gaussian_filter(x, (6, 1.5, 1.5)))[20:100].ravel()
        for x in (ours, ours[::-1], theirs)
    ]
    alike, reverse = np.corrcoef(noise)[2, :2]
    assert alike > reverse + 0.1
    with pytest.raises(dr.InputError, match="the detector's file, then the collimator's"):
        dr.open_scan(folder / "input.hs", pinholes=files[::-1])
