"""The flags that several commands share, named like their Python options."""

from typing import Any, NamedTuple

from daskrecon.opening.corrections import OPTIONS

_NUMBERS = "number", "positive", "non-negative"


class Flag(NamedTuple):
    name: str
    kind: Any
    help: str
    metavar: str | None = None


SCAN = (
    Flag("angles", str, "Degrees, such as 0:360, or 0:-360 for clockwise.", "RANGE|FILE"),
    Flag("bin_size", float, "Without it, lengths are in bins.", "MM"),
    Flag("slice_size", float, "The bin size by default.", "MM"),
    Flag("center", str, "The bin that the rotation axis falls on.", "BIN|auto"),
    Flag("axes", str, "The order of a bare array's axes, such as bin,slice,view.", "ORDER"),
    Flag("dataset", str, "The array in an HDF5, MATLAB or .npz file.", "NAME"),
    Flag("window", str, "The energy window, or several; by default the photopeak.", "N|NAME|N,N"),
    Flag("frames", str, "Only this gate or time frame, counted from 0, or these.", "K|A:B"),
    Flag("yields", str, "Of several windows: their counts for one activity.", "A,B"),
    Flag("bed_positions", str, "Of several inputs: each one's z of slice 0.", "MM,MM"),
    Flag("sum_frames", bool, "Add the gates or frames up."),
    Flag("frame_durations", str, "Cut a list into frames, or time an array's.", "6x10,4x60"),
    Flag("kind", str, "emission, transmission or line-integrals.", "KIND"),
    Flag("modality", str, "spect or pet: how an attenuation map acts.", "NAME"),
    Flag("geometry", str, "A JSON file with the whole geometry; or fan, cone or pinhole.", "FILE"),
    Flag("source_distance", float, "From the detector to the focus, or the pinhole.", "MM"),
    Flag("detector_distance", float, "From the detector to the axis.", "MM"),
    Flag("row_center", float, "Of a cone or a pinhole: the row in the orbit's plane.", "ROW"),
    Flag("hole_diameter", float, "Of a pinhole.", "MM"),
    Flag("pinholes", str, "STIR's two files for pinhole SPECT.", "DETECTOR,COLLIMATOR"),
    Flag("events", bool, "The input is a list of detector pairs, for the scanner in --geometry."),
    Flag("time_range", str, "Of a list: only the events within these seconds.", "A:B"),
    Flag("span", int, "Of a list: add up this many ring differences.", "N"),
    Flag("mashing", int, "Of a list: add up this many views.", "N"),
    Flag("sort_into", str, "Where a list is sorted; by default the cache.", "FOLDER"),
    Flag("fully_3d", bool, "Keep a PET sinogram's oblique segments, and do not rebin them."),
    Flag("origin", str, "Where the axis meets slice 0, in LPS mm.", "X,Y,Z"),
)
MODEL = (
    Flag("background", str, "Expected scatter and randoms in each bin.", "FILE|NUMBER"),
    Flag("efficiency", str, "Of each bin; zero leaves the bin out.", "FILE|NUMBER"),
    Flag("blank", str, "The counts with no object; makes it a transmission scan.", "FILE|NUMBER"),
    Flag("dark", str, "The counts with no beam.", "FILE|NUMBER"),
    Flag("mu_map", str, "Attenuation per cm, or a CT series; or one for each frame.", "FILE"),
    Flag("mu_units", str, "per-cm, per-mm, per-bin, or hu with --energy.", "UNITS"),
    Flag("energy", float, "Of the photons, to convert CT numbers.", "KEV"),
    Flag("radius", str, "From the axis to the collimator: mm, or a file of them.", "MM|FILE"),
    Flag(
        "psf",
        str,
        "Collimator blur: sigma at the face, and its growth with depth.",
        "SIGMA0_MM,SLOPE",
    ),
    Flag("collimator", str, "Hole diameter, hole length and intrinsic FWHM in mm.", "D,L,FWHM"),
    Flag("axial_blur", bool, "Let the collimator blur between slices too (the default)."),
    Flag("psf_fwhm", float, "Fully 3-D PET: the resolution to model.", "MM"),
    *(Flag(o.name, float if o.accepts in _NUMBERS else str, o.help, o.metavar) for o in OPTIONS),
    Flag("calibration", float, "Bq for one count in one view; gives an image in Bq/mL.", "BQ"),
    Flag("half_life", float, "With --duration, corrects for decay during the scan.", "SECONDS"),
    Flag("duration", float, "Of the scan.", "SECONDS"),
    Flag("anatomy", str, "The image that guides --bowsher or --kernel.", "FILE"),
    Flag("support", str, "A mask of where the image may be nonzero.", "FILE"),
    Flag("rois", str, "Regions: labels, a DICOM SEG or an RT structure set.", "FILE"),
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
        "method",
        str,
        "osem (default for emission), ossps (transmission), fbp, mlem, cgls, svrg, map, mmse or "
        "psca.",
        "NAME",
    ),
    Flag("iterations", int, "Passes over the data, or the most of them.", "N"),
    Flag("subsets", int, "Ordered subsets of the views.", "N"),
    Flag("tolerance", float, "Stop early: at this likelihood gap (EM), or relative change.", "T"),
    Flag("likelihood", bool, "osem: record the likelihood after each iteration (the default)."),
    Flag("prior", str, "quadratic, huber, log-cosh, relative-difference or geman-mcclure.", "NAME"),
    Flag("beta", str, "The prior's weight; by default chosen from the data.", "BETA|auto"),
    Flag("resolution", float, "In place of --beta: the FWHM to reach, in mm.", "FWHM"),
    Flag("delta", float, "The prior's scale, in the image's units.", "DELTA"),
    Flag("gamma", float, "How much relative-difference spares edges; 2 by default.", "GAMMA"),
    Flag("dimensions", int, "Of the prior's or the kernel's neighborhood.", "2|3"),
    Flag("diagonals", bool, "Count diagonal neighbors (the default)."),
    Flag("bowsher", int, "Keep this many neighbors, by --anatomy.", "N"),
    Flag("subpixels", int, "Solve on pixels N times smaller; 2 with many counts.", "N"),
    Flag("beta_estimator", str, "map, mmse: how beta is found.", "em|moments"),
    Flag("maximum", float, "map, mmse: the top of the image's range.", "VALUE"),
    Flag("levels", int, "map, mmse: the gray levels; by default a continuous range.", "N"),
    Flag("optimizer", str, "map: icm, descent or anneal.", "NAME"),
    Flag("chains", int, "mmse: a multiple of 8.", "N"),
    Flag("burn_in", int, "mmse: the sweeps before those that are kept.", "N"),
    Flag("overlap", bool, "Model the overlap of line sources (the default)."),
    Flag("rings", bool, "ossps: estimate each bin's gain error too, against rings."),
    Flag("precondition", bool, "ossps: one subset and a filter; the default for large slices."),
    Flag("fourier", bool, "Project by Fourier transforms; the default beyond 256 bins."),
    Flag("curvature", str, "psca: optimal or precomputed.", "NAME"),
    Flag("initial", str, "EM: start from a flat image or from FBP.", "flat|fbp"),
    Flag("shrinkage", str, "EM: peng, clevenson-zidek or tsui-press.", "NAME"),
    Flag("sieve", float, "Emission: build slices from Gaussians this wide.", "FWHM"),
    Flag(
        "kernel",
        float,
        "Emission: build it from Gaussians that stop at the edges of --anatomy.",
        "FWHM",
    ),
    Flag("kernel_contrast", float, "The step in --anatomy at which they begin to.", "VALUE"),
    Flag("keep", str, "Also keep the images of these iterations.", "A,B,..."),
    Flag("filter", str, "fbp: ramp, shepp-logan, cosine, hamming, hann or butterworth.", "NAME"),
    Flag("cutoff", float, "fbp: as a fraction of the Nyquist frequency.", "F"),
    Flag("post_filter", float, "Smooth the result with a Gaussian; mm.", "FWHM"),
    Flag("axial_filter", float, "Another width across the slices; 0 for none.", "FWHM"),
)
CONNECTION = (
    Flag("scheduler", str, "The address of a dask scheduler.", "ADDRESS"),
    Flag("tls", str, "The folder with its certificates; DASKRECON_TLS by default.", "FOLDER"),
)
RUNNING = (
    Flag("workers", int, "Local processes, in place of threads.", "N"),
    *CONNECTION,
    Flag("plan", str, "auto, slabs or blockwise.", "PLAN"),
    Flag("slab", int, "The slices that each task takes: a slab.", "N"),
    Flag("memory_limit", str, "For each worker, such as 4GB.", "SIZE"),
    Flag("checkpoint_seconds", float, "How often to save the solver's state; 60 by default.", "S"),
    Flag("check", bool, "First hold the scan against its counts, and warn (the default)."),
)
