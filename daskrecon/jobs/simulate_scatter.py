"""PET's scatter, as a job of its own."""

from typing import Any

from daskrecon.cluster.options import Placement
from daskrecon.cluster.site import open_site
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.jobs.steps.input_survey import survey
from daskrecon.jobs.steps.scatter_rounds import with_scatter
from daskrecon.lazy.arrays import computed
from daskrecon.models.layers import check_values
from daskrecon.opening.corrections.simulated_scatter import wanting_scatter
from daskrecon.opening.inputs import read_image
from daskrecon.stores.input_files import remembers_inputs


@remembers_inputs
def simulate_scatter(
    scan: Scan,
    *,
    image: Any = None,
    energy_window: tuple[float, float] | None = None,
    energy_resolution: float | None = None,
    **options: Any,
) -> Scan:
    """The scan with its scatter added to the background; ``correction("scatter")`` gives it alone.

    Single scatter is simulated from the attenuation map and a coarse image, and scaled to the
    counts beside the body. The image is then made again with it, three times in all.

    Parameters
    ----------
    scan : Scan
        Of a `DetectorCylinder`, with a `mu_map`, and its randoms in the background.
    image : array_like, Result or path, optional
        Simulate once from this activity, in the scan's units, and do not scale it.
    energy_window : (low, high), optional
        In keV; by default as the scan was opened with ``scatter="sss"``, or 425 to 650.
    energy_resolution : float, optional
        The FWHM at 511 keV as a share of that; by default likewise, or 0.145.
    **options
        Where it runs, as for `reconstruct`.
    """
    if not isinstance(scan, Scan):
        raise InputError(f"expected a Scan, but got {type(scan).__name__}; use open_scan(path)")
    stated = scan.facts.to_json().get("scatter", {})
    scan = wanting_scatter(scan, stated, energy_window, energy_resolution)
    if image is not None:
        image = computed(scan.with_layers(start=read_image(image)).layers["start"])
        check_values("start", image, 0, "the image from slice")
    with open_site(Placement(**options)) as site:
        runner = site.start()
        survey(runner, scan, scan.slices)
        return with_scatter(runner, scan, image)
