"""Objects made of ellipsoids."""
