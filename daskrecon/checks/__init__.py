"""Holding a scan's description against its counts, in plain NumPy, which needs no compiling."""
