import sys
from pathlib import Path

from tests.golden import check, write

action, *arguments = sys.argv[1:]
if action == "write":
    write(Path(arguments[0]), *arguments[1:])
else:
    for folder in arguments:
        print(f"{folder}: {check(Path(folder))} files decode identically")
