"""Picture files, in and out. None of this imports JAX.

    bytes ─► reading.py ─► formats/ ─► Stored ─► finish.py ─► Picture ─► export.py ─► bytes

A `Stored` holds a file's samples as they were saved. A `Picture` is upright, grey or RGB, and ready to be coded. Both
list in `dropped` what the file had and they lack (losses.py), so that the user can be told.
"""
