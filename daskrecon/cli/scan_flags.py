"""The flags that describe a scan: the options of `open_scan`."""

from daskrecon.cli.flag import Flag
from daskrecon.opening.corrections import OPTIONS

_NUMBERS = "number", "positive", "non-negative"

SCAN = (
    Flag(
        "angles",
        str,
        "Degrees, such as 0:360, or 0:-360 for clockwise.",
        "RANGE|FILE",
    ),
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
