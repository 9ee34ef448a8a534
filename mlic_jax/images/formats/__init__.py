"""One module for each format. Its `read` takes a file's bytes to a `Stored`, which `images.finish` completes.

Metadata is taken out before a decoder sees the file, where it could otherwise cost the picture.
"""
