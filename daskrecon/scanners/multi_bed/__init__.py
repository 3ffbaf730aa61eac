"""Several scans of one volume: bed positions, photopeaks, or both."""
