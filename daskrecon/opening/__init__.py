"""From a file and the user's options to a `Scan`."""
