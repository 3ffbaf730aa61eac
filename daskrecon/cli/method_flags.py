"""The flags that choose a method and its options."""

from daskrecon.cli.flag import Flag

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
    Flag("sieve", float, "EM: build slices from Gaussians this wide.", "FWHM"),
    Flag(
        "kernel", float, "EM: build it from Gaussians that stop at the edges of --anatomy.", "FWHM"
    ),
    Flag("kernel_contrast", float, "The step in --anatomy at which they begin to.", "VALUE"),
    Flag("keep", str, "Also keep the images of these iterations.", "A,B,..."),
    Flag("filter", str, "fbp: ramp, shepp-logan, cosine, hamming, hann or butterworth.", "NAME"),
    Flag("cutoff", float, "fbp: as a fraction of the Nyquist frequency.", "F"),
    Flag("post_filter", float, "Smooth the result with a Gaussian; mm.", "FWHM"),
    Flag("axial_filter", float, "Another width across the slices; 0 for none.", "FWHM"),
)
