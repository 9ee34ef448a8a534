"""One reader for each format where Pillow falls short.

Each gives a picture as it is stored, with its tags as found. Metadata is taken out before a decoder sees the
file, so that it cannot cost the picture.
"""
