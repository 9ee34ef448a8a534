"""The Flax Linen modules of MLIC++."""
