"""List-mode formats. Siemens' is in `interfile`, with its header."""
