"""The flags that describe a scan: the options of `open_scan`."""

from daskrecon.cli.flag import Flag

SCAN = (
    Flag(
        "angles",
        str,
        "Degrees: START:STOP (STOP left out; below START for clockwise), or a file.",
        "RANGE|FILE",
    ),
    Flag("bin_size", float, "Without it, lengths are in bins.", "MM"),
    Flag("slice_size", float, "The bin size by default.", "MM"),
    Flag("center", str, "The bin that the rotation axis falls on, or auto to find it.", "BIN|auto"),
    Flag("axes", str, "The order of a bare array's axes, such as bin,slice,view.", "ORDER"),
    Flag("dataset", str, "The array in an HDF5, MATLAB or .npz file.", "NAME"),
    Flag("window", str, "The energy window; by default the photopeak.", "N|NAME"),
    Flag("kind", str, "emission, transmission or line-integrals.", "KIND"),
    Flag("modality", str, "spect or pet: how an attenuation map acts.", "NAME"),
    Flag("geometry", str, "A JSON file with the whole geometry.", "FILE"),
    Flag("events", bool, "The input is a list of detector pairs, for the ring in --geometry."),
    Flag("origin", str, "Where the axis meets slice 0, in LPS mm.", "X,Y,Z"),
)
MODEL = (
    Flag("background", str, "Expected scatter and randoms in each bin.", "FILE|NUMBER"),
    Flag("efficiency", str, "Of each bin; zero leaves the bin out.", "FILE|NUMBER"),
    Flag("blank", str, "The counts with no object; makes it a transmission scan.", "FILE|NUMBER"),
    Flag("dark", str, "The counts with no beam.", "FILE|NUMBER"),
    Flag("transmission", str, "PET: divided by --blank, gives the attenuation factors.", "FILE"),
    Flag("transmission_fwhm", float, "Smoothing of those two; two bins by default.", "MM"),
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
    Flag("axial_blur", bool, "Let the collimator blur between slices too (the default)."),
    Flag("scatter", str, "Estimate scatter from two or three energy windows.", "dew|tew"),
    Flag("lower_window", str, "Below the photopeak; by default the file's own.", "FILE|N"),
    Flag("upper_window", str, "Above the photopeak.", "FILE|N"),
    Flag("window_widths", str, "In keV, if the files do not say.", "PEAK,LOWER[,UPPER]"),
    Flag("scatter_factor", float, "For dew; by default from the widths, or else 0.5.", "K"),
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
