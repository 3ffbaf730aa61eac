"""EM and its penalized kin."""
