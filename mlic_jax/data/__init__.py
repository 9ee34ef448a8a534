"""Training data and test sets."""
