"""What all scanners' geometries share, and the grid."""
