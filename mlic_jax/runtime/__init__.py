"""How the codec's networks are run: in NumPy or compiled, whole or in pieces. None of it is part of the format."""
