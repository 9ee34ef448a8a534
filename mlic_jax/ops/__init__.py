"""Array mathematics that anyone may lift: plain JAX and NumPy functions, with no Flax."""
