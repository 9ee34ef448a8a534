"""The same as `mlic eval`. Try --help."""

import sys

from mlic_jax.cli import main

if __name__ == "__main__":
    sys.argv.insert(1, "eval")
    sys.exit(main())
