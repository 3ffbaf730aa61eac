"""Two-dimensional PET with time of flight."""
