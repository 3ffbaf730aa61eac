"""Linear maps from images (y, x, lane) to sinograms (view, bin, ..., lane), with exact adjoints."""
