"""`mlic check`: whether this machine's devices code and train correctly, and how fast.

Each check returns what differs, as lines of text. None of this imports Orbax, Grain or any extra.
"""
