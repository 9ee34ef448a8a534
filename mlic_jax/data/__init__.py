"""Image files, test sets and the training pipeline."""
