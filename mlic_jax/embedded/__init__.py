"""The embedded model: lapped transforms, with a slice and an optimiser's rules to suit them, and its weights."""
