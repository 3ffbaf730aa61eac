"""The groups of flags that several commands share. Their names match the Python options."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import typer


class Flag(NamedTuple):
    name: str
    kind: Any
    help: str
    metavar: str | None = None


SCAN = (
    Flag(
        "angles",
        str,
        "Degrees: START:STOP (STOP left out; below START for clockwise), or a file.",
        "RANGE|FILE",
    ),
    Flag("bin_size", float, "Without it, lengths are in bins.", "MM"),
    Flag("slice_size", float, "The bin size by default.", "MM"),
    Flag("center", str, "The bin that the rotation axis falls on.", "BIN"),
    Flag("axes", str, "The order of a bare array's axes, such as bin,slice,view.", "ORDER"),
    Flag("kind", str, "emission, transmission or line-integrals.", "KIND"),
    Flag("modality", str, "spect or pet: how an attenuation map acts.", "NAME"),
    Flag("geometry", str, "A JSON file with the whole geometry.", "FILE"),
    Flag("origin", str, "Where the axis meets slice 0, in LPS mm.", "X,Y,Z"),
)
MODEL = (
    Flag("background", str, "Expected scatter and randoms in each bin.", "FILE|NUMBER"),
    Flag("efficiency", str, "Of each bin; zero leaves the bin out.", "FILE|NUMBER"),
    Flag("mu_map", str, "Attenuation per cm.", "FILE"),
    Flag("mu_units", str, "per-cm, per-mm, per-bin, or hu with --energy.", "UNITS"),
    Flag("energy", float, "Of the photons, to convert CT numbers.", "KEV"),
    Flag("mu_outline", float, "Fill the body's outline with this attenuation.", "PER_CM"),
    Flag(
        "outline_threshold",
        float,
        "Of the typical value, for the outline; 0.5 by default.",
        "SHARE",
    ),
    Flag("radius", str, "From the axis to the collimator: mm, or a file of them.", "MM|FILE"),
    Flag(
        "psf",
        str,
        "Collimator blur: sigma at the face, and its growth with depth.",
        "SIGMA0_MM,SLOPE",
    ),
    Flag("collimator", str, "Hole diameter, hole length and intrinsic FWHM in mm.", "D,L,FWHM"),
    Flag("scatter", str, "Estimate scatter from two or three energy windows.", "dew|tew"),
    Flag("lower_window", str, "The counts below the photopeak.", "FILE"),
    Flag("upper_window", str, "The counts above the photopeak.", "FILE"),
    Flag("window_widths", str, "In keV, if the files do not say.", "PEAK,LOWER,UPPER"),
    Flag("scatter_factor", float, "For dew; 0.5 by default.", "K"),
    Flag("scatter_fwhm", float, "Smoothing of the estimate; 20 by default.", "MM"),
    Flag("calibration", float, "Bq for one count in one view; gives an image in Bq/mL.", "BQ"),
    Flag("half_life", float, "With --duration, corrects for decay during the scan.", "SECONDS"),
    Flag("duration", float, "Of the scan.", "SECONDS"),
    Flag("anatomy", str, "The image that guides --bowsher.", "FILE"),
    Flag("support", str, "A mask of where the image may be nonzero.", "FILE"),
    Flag("rois", str, "An image of labels: regions to report the mean of.", "FILE"),
    Flag("truth", str, "The true image, for bias and RMSE.", "FILE"),
)
GRID = (
    Flag("size", str, "Pixels across, or NY,NX; by default enough to cover the detector.", "N"),
    Flag("pixel_size", str, "Or DY,DX; the bin size by default.", "MM"),
    Flag("circle", bool, "Keep the pixels outside the inscribed circle at zero (the default)."),
    Flag("slices", str, "Only these; B is left out.", "A:B"),
)
METHOD = (
    Flag(
        "method", str, "fbp, mlem, osem, cgls or svrg; by default one that suits the scan.", "NAME"
    ),
    Flag("iterations", int, "Passes over the data, or the most of them.", "N"),
    Flag("subsets", int, "Ordered subsets of the views.", "N"),
    Flag("tolerance", float, "Stop early: at this likelihood gap (EM), or relative change.", "T"),
    Flag("likelihood", bool, "osem: record the likelihood after each iteration (the default)."),
    Flag("prior", str, "quadratic, huber, log-cosh, relative-difference or geman-mcclure.", "NAME"),
    Flag("beta", str, "The prior's weight; by default chosen from the data.", "BETA"),
    Flag("delta", float, "The prior's scale, in the image's units.", "DELTA"),
    Flag("gamma", float, "How much relative-difference spares edges; 2 by default.", "GAMMA"),
    Flag("dimensions", int, "Of the prior's neighborhood.", "2|3"),
    Flag("diagonals", bool, "Count diagonal neighbors (the default)."),
    Flag("bowsher", int, "Keep this many neighbors, by --anatomy.", "N"),
    Flag("sieve", float, "EM: build slices from Gaussians this wide.", "FWHM"),
    Flag("filter", str, "fbp: ramp, shepp-logan, cosine, hamming, hann or butterworth.", "NAME"),
    Flag("cutoff", float, "fbp: as a fraction of the Nyquist frequency.", "F"),
    Flag("post_filter", float, "Smooth the result with a Gaussian; mm.", "FWHM"),
    Flag("axial_filter", float, "Another width across the slices; 0 for none.", "FWHM"),
)
RUNNING = (
    Flag("workers", int, "Start this many local processes; by default threads are used.", "N"),
    Flag("scheduler", str, "Run on this dask scheduler.", "ADDRESS"),
    Flag("plan", str, "auto, slabs or blockwise.", "PLAN"),
    Flag("slab", int, "The slices in each slab.", "N"),
    Flag("memory_limit", str, "For each worker, such as 4GB.", "SIZE"),
    Flag("checkpoint_seconds", float, "How often to save the solver's state; 60 by default.", "S"),
)

# Each keyword of a command gets the flags of these help panels that the user gave, as a dict.
_GROUPS: dict[str, dict[str, tuple[Flag, ...]]] = {
    "scan_flags": {"Scan": SCAN, "Model": MODEL, "Grid": GRID},
    "method_flags": {"Method": METHOD},
    "running_flags": {"Running": RUNNING},
}


def _parameter(flag: Flag, panel: str) -> inspect.Parameter:
    spelled = flag.name.replace("_", "-")
    names = f"--{spelled}/--no-{spelled}" if flag.kind is bool else f"--{spelled}"
    option = typer.Option(
        names, help=flag.help, metavar=flag.metavar, rich_help_panel=panel, show_default=False
    )
    annotation = Annotated[flag.kind | None, option]  # type: ignore[name-defined]
    return inspect.Parameter(
        flag.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    signature = inspect.signature(command)
    groups = {name: panels for name, panels in _GROUPS.items() if name in signature.parameters}
    parameters = [each for each in signature.parameters.values() if each.name not in groups]
    for panels in groups.values():
        parameters += [_parameter(flag, panel) for panel, flags in panels.items() for flag in flags]

    @functools.wraps(command)
    def gathered(**values: Any) -> None:
        for name, panels in groups.items():
            given = {
                flag.name: values.pop(flag.name) for flags in panels.values() for flag in flags
            }
            values[name] = {key: value for key, value in given.items() if value is not None}
        command(**values)

    gathered.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    gathered.__annotations__ = {each.name: each.annotation for each in parameters}
    return gathered


Input = Annotated[
    str,
    typer.Argument(metavar="INPUT", help="A scan: a file, or a .zarr store.", show_default=False),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace an earlier output, computing afresh.")
]
Quiet = Annotated[
    bool, typer.Option("--quiet", "-q", help="Show no progress; warnings still show.")
]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Print the plan, its memory and its disk use.")
]
Preview = Annotated[
    str | None, typer.Option(metavar="PNG", help="Also write a picture.", show_default=False)
]
Flags = dict[str, Any]


def output(help_text: str) -> Any:
    return typer.Option("--output", "-o", metavar="OUTPUT", help=help_text, show_default=False)
