import argparse
from pathlib import Path

from tests.golden import check, write

parser = argparse.ArgumentParser("python -m tests.golden")
parser.add_argument("--write", type=Path, metavar="FOLDER", help="first write a set of files there")
parser.add_argument("--coder", default="lax", help="the coder that writes them")
parser.add_argument("folders", type=Path, nargs="*", help="the sets to check")
arguments = parser.parse_args()
if arguments.write:
    write(arguments.write, arguments.coder)
for folder in arguments.folders:
    print(f"{folder}: {check(folder)} files decode identically")
