"""From a model to real files: the codecs, and the encoder's search."""
