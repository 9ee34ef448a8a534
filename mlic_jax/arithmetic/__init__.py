"""How numbers come out the same everywhere: the integer forms, and the NumPy forms."""
