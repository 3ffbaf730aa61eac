"""What users hold: a scan, a result, a study."""
