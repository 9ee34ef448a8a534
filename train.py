"""The same as `mlic train`. Try --help."""

import sys

from mlic_jax.cli import main

if __name__ == "__main__":
    sys.argv.insert(1, "train")
    sys.exit(main())
