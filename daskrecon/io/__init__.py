"""The zarr stores, and one module for each outside format."""
