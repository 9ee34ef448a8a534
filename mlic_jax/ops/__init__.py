"""Plain JAX and NumPy functions, with no Flax."""
