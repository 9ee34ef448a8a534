"""`--texture`: the encoder maps the texture that a file has lost, and the decoder fills it in with seeded noise.

    original, decoded ──analysis──▶ Map ──chunk──▶ bytes ──chunk──▶ Map ──noise──▶ added to the decoded picture

Each cell of the map picks a patch of band-passed noise, and a level for it. The patches overlap by half, under windows
whose squares add up to 1, so no grid shows. `chunk` and `noise` are part of the format; `analysis` is free to change.
"""
