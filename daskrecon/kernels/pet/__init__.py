"""The loops of PET's projectors, list mode and corrections."""
