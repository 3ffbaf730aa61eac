"""One ring of PET detectors."""
