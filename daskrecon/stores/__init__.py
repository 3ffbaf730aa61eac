"""Our zarr stores: scans, results and matrices."""
