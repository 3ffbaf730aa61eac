"""A gamma camera behind one pinhole or several."""
