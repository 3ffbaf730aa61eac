"""How much each photopeak counts beside the first, from the scan itself."""

import numpy as np

from daskrecon.arrays import sinogram_to_lanes, volume_to_lanes
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.lazy.arrays import computed
from daskrecon.models.assembly import Assembly
from daskrecon.models.emission import EmissionModel
from daskrecon.models.layers import LAYERS, check_values
from daskrecon.scanners.registry import scanner_of
from daskrecon.solvers.emission.em import OSEM
from daskrecon.solvers.loop import solved
from daskrecon.solvers.problem import LocalProblem, subset_views


def estimated_yields(scan: Scan) -> list[float]:
    """Each one's net counts, over those that a quick image of the first predicts for it."""
    scans, beds = scan.parts(), [each.placement for each in scan.measurements if each.placement]
    sums = np.zeros((2, 1 + max(bed.peak for bed in beds)))
    for place in {bed.first_slice for bed in beds if bed.peak == 0}:
        here = [bed.part for bed in beds if bed.first_slice == place]
        models, method = [_model(scans[at]) for at in here], OSEM(iterations=2, likelihood=False)
        views = len(models[0].counts)
        subsets = [[models[0].restrict(v)] for v in subset_views(views, method.subset_count(views))]
        problem = LocalProblem(models[0].operator.geometry, subsets, {}, coupled=True)
        image = solved(problem, method.solver(problem), method.steps)["image"]
        for at, model in zip(here, models, strict=True):
            totals = model.net_counts(), model.mean_change(image, image)
            sums[:, beds[at].peak] += [each.sum(dtype=np.float64) for each in totals]
    if not (sums > 0).all():
        raise InputError(
            "the photopeaks' yields cannot be estimated, since one has no net counts or shares no "
            "bed with the first; pass --yields, or leave that window out"
        )
    ratios = sums[0] / sums[1]
    return [float(f"{each:.4g}") for each in ratios / ratios[0]]


def _model(scan: Scan) -> EmissionModel:
    layers = {}
    for name, values in scan.layers.items():
        check_values(name, values := computed(values), 0, "the block from view")
        layers[name] = (volume_to_lanes if LAYERS[name].space == "image" else sinogram_to_lanes)(
            values.clip(0)
        )
    geometry = scan.geometry
    if geometry.name == "parallel":  # blur moves no counts, and takes most of the time
        geometry = geometry.replace(psf=None)
    model = Assembly(
        geometry, scan.kind, scan.gain(scan.measurements[0]), scanner_of(geometry).blocks()
    ).model(layers)
    assert isinstance(model, EmissionModel)
    return model
