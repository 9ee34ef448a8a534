"""From a model to real files: tables, range coders, the container and the Codec."""
