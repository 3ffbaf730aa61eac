"""Parallel strips: a gamma camera, rebinned PET, or a parallel beam."""
