"""The same as `mlic eval`. Try --help."""

import sys

from mlic_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["eval", *sys.argv[1:]]))
