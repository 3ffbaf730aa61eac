"""Holding a scan's description against its counts. Plain NumPy: nothing here waits for a compiler."""
