"""The steps that jobs share."""
