"""The model's array mathematics, as plain JAX functions."""
