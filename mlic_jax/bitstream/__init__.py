"""Probability tables, range coders and containers."""
