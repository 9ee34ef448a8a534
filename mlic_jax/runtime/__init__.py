"""How work is run: in NumPy or compiled, whole or in pieces, on which files and hosts."""
