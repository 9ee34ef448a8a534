"""What a forward pass is written with, and how the rest of the package runs one.

calls.py defines `code`, estimate.py counts its bits, and raster.py adds raster order. parts.py is MLIC++ as such a
pass. registry.py names a user's class, an adapter makes a Linen module of it, and config.py runs that.
"""
