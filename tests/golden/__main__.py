import argparse
from pathlib import Path

from tests.golden import check, derived, write

parser = argparse.ArgumentParser("python -m tests.golden")
parser.add_argument("--write", type=Path, metavar="FOLDER", help="first write a set of files there")
parser.add_argument("--coder", default="lax", help="the coder that writes them")
parser.add_argument("folders", type=Path, nargs="*", help="the sets to check")
arguments = parser.parse_args()
if arguments.write:
    write(arguments.write, arguments.coder)
    derived.write(arguments.write, arguments.coder)
for folder in arguments.folders:
    count = sum(
        each(folder)
        for name, each in (("facts", check), ("derived", derived.check))
        if (folder / f"{name}.json").exists()
    )
    assert count, f"{folder} holds no files"
    print(f"{folder}: {count} files decode identically")
