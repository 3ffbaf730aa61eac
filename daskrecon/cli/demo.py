"""A first run that needs no data."""

import time
from pathlib import Path
from typing import Annotated

import daskrecon as dr
from daskrecon.cli.computing import check_preview, write_preview
from daskrecon.cli.flags import Flags, Overwrite, Quiet, output
from daskrecon.cli.terminal import reported, say


def demo(
    out: Annotated[Path, output("The figure; demo.png by default.")] = Path("demo.png"),
    *,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Simulate a chest, reconstruct it three ways, and draw it."""
    with reported():
        import numpy as np

        from daskrecon.plots import plot_images

        check_preview(str(out), overwrite)
        scan = dr.simulate_scan("torso")
        say(f"Simulated 64 slices of 128 x 128 from 120 views: {scan.counts.sum():,.0f} counts.")
        methods = {
            "FBP": dr.FBP(filter="hann"),
            "OSEM": dr.OSEM(post_filter=6),
            "Penalized (SVRG)": dr.SVRG(iterations=4, tolerance=0),
        }
        if not quiet:
            say("Loading the kernels; the first run on a machine compiles them.")
        tiny = dr.simulate_scan("torso", size=32, views=16, slices=scan.slices)
        for method in methods.values():
            dr.reconstruct(tiny, method, progress=False)
        middle = scan.slices // 2
        panels = {"Truth": scan.truth[middle]}
        for name, method in methods.items():
            started = time.perf_counter()
            image = dr.reconstruct(scan, method, progress=False).image
            seconds = time.perf_counter() - started
            error = np.linalg.norm(image - scan.truth) / np.linalg.norm(scan.truth)
            say(f"{name:<17} {seconds:5.2f} s   error {error:.1%} (RMS, relative to the truth)")
            panels[f"{name}: error {error:.0%}"] = image[middle]
        limits: Flags = {"vmin": 0, "vmax": float(panels["Truth"].max())}
        write_preview(plot_images(panels, scan.geometry, "counts per view", **limits), str(out))
        say(f"wrote {out}")
