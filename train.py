"""The same as `mlic train`. Try --help."""

import sys

from mlic_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
