"""From a model to real files: the codecs, and the encoder's search.

Codec ─► encoder.py, decoder.py ─► PictureCoder ─┬─ mlic.py ─► entropy.py ─► engine/
arrays    options, alpha, depth,    pixels to    └─ registered.py ─► derived/
and PIL   texture and the header    tiles
"""
