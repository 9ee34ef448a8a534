"""`mlic`, where only the core packages can be imported. As a script, it runs whichever `mlic_jax` is installed."""

import sys

ABSENT = """orbax tensorstore grain matplotlib tensorboardX imagecodecs tifffile etils.epath fsspec gcsfs pillow_heif
    skimage tensorflow tensorflow_compression_ops tensorflow_datasets torch"""

if __name__ == "__main__":
    sys.modules.update(dict.fromkeys(ABSENT.split()))
    from mlic_jax.cli import main

    sys.exit(main())
