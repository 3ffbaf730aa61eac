"""What users ask for, a module each."""
