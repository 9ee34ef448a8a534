"""From the IN... and OUT of a command line to pairs of files, and the loop that runs over them."""

import collections
import os
import sys
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from mlic_jax import progress
from mlic_jax.cli.common import USER_ERRORS, UsageError, about, describe
from mlic_jax.errors import MlicError
from mlic_jax.images.findings import Findings
from mlic_jax.runtime import workload
from mlic_jax.storage.files import check_writable, is_remote, mode_for, walk, write_atomically


class Job(NamedTuple):
    source: Path | None  # None is standard input
    target: Path | None  # None is standard output

    @property
    def name(self) -> str:
        return str(self.source or "standard input")

    def write(self, data: bytes, force: bool) -> None:
        if self.target:
            mode = mode_for(self.source, self.target) if self.source else None
            write_atomically(self.target, data, replace=force, mode=mode)
        else:
            with about("standard output"):
                sys.stdout.buffer.write(data)
                sys.stdout.buffer.flush()


def plan(inputs: Sequence[str], out: str | None, suffix: str, wanted: Callable[[Path], bool]) -> list[Job]:
    """Pairs each input with its output. `wanted` picks files within folders; a file that is named is always tried."""
    if is_remote(out):
        raise UsageError(f"{out} is not a local path; write the files here, and copy them there")
    several = len(inputs) > 1 or (inputs[0] != "-" and os.path.isdir(inputs[0]))
    into_folder = out not in (None, "-") and (several or os.path.isdir(out or "") or str(out).endswith(("/", os.sep)))
    if (several and (out == "-" or "-" in inputs)) or (into_folder and "-" in inputs):
        raise UsageError("- is one image: it cannot go with a folder or with other inputs")
    if into_folder and Path(out or "").is_file():
        raise UsageError(f"with several inputs OUT is a folder, and {out} is a file")
    if not several and not into_folder and (out or inputs[0] == "-"):
        job = Job(*(None if name in ("-", None) else Path(name or "") for name in (inputs[0], out)))
        if job.target is None and sys.stdout.isatty():
            raise UsageError("binary data will not be written to a terminal; give -o OUT or a pipe")
        return [job]

    found: dict[str, tuple[Path, Path]] = {}
    for path in map(Path, inputs):
        files = [file for file in walk(path) if wanted(file)] if os.path.isdir(path) else [path]
        if not files and len(inputs) == 1:
            raise MlicError(f"{path}: there is nothing to convert in this folder")
        for file in files:
            relative = file.relative_to(path if os.path.isdir(path) and file != path else path.parent)
            found.setdefault(os.path.abspath(file), (file, Path(out, relative) if out else file))
    return _distinct(list(found.values()), suffix)


def _identity(path: Path) -> str:
    """Returns a key that is equal for names that some file system takes for one file."""
    return unicodedata.normalize("NFC", os.path.realpath(path)).casefold()


def _distinct(pairs: list[tuple[Path, Path]], suffix: str) -> list[Job]:
    """Names outputs apart: a.png becomes a.mlic, but beside a.jpg it is a.png.mlic, and failing that gets a number."""
    plain = [place.with_suffix(suffix) if place.name else place for _, place in pairs]
    counts = collections.Counter(map(_identity, plain))
    taken, jobs = set(counts), []
    for (source, place), target in zip(pairs, plain, strict=True):
        if counts[_identity(target)] > 1:
            target, number = place.with_name(place.name + suffix), 1
            while _identity(target) in taken:
                number += 1
                target = place.with_name(f"{place.name}-{number}{suffix}")
            taken.add(_identity(target))
        jobs.append(Job(source, target))
    return jobs


class Fatal(Exception):
    """Wraps an error that no later file could escape, such as a model that does not load."""


def warn_of(jobs: list[Job], dropped: Findings, remedies: Sequence[str], others: Findings | None = None) -> None:
    """Warns in one line, however many files there were."""
    gist = Findings.counts if len(jobs) > 1 else Findings.causes
    parts = [f"dropped {gist(dropped)}", *remedies] if dropped else []
    parts += [gist(others)] if others else []
    if parts:
        about = "" if len(jobs) > 1 else f"{jobs[0].name}: "
        progress.say(f"mlic: warning: {about}{'; '.join(parts)}", error=True)


def run_all(jobs: list[Job], force: bool, convert: Callable[[Job], Callable[[], str]], inputs: set[str]) -> int:
    """Calls `convert` on the jobs side by side.

    Each returns a function, called here in order, that writes its result.
    A file that fails is reported, and the rest are done. `inputs` are the real paths that no output may replace.
    """
    failures = 0

    def attempt(job: Job) -> Callable[[], str] | Exception:
        try:
            if job.source:
                job.source.stat()
            if job.target and os.path.realpath(job.target) in inputs:
                raise MlicError(f"the output {job.target} is also an input; choose another with -o")
            if job.target:
                check_writable(job.target, replace=force)
            return convert(job)
        except (Fatal, *USER_ERRORS) as error:
            return error

    for finish, job in zip(workload.spread(attempt, jobs, "images", "image"), jobs, strict=True):
        try:
            if isinstance(finish, Exception):
                raise finish
            progress.say(f"{job.name} -> {job.target or 'standard output'}: {finish()}", error=job.target is None)
        except Fatal as fatal:
            raise fatal.args[0] from None
        except USER_ERRORS as error:
            progress.say(f"mlic: {describe(error, job.name)}", error=True)
            failures += 1
    if failures and len(jobs) > 1:
        progress.say(f"mlic: {failures} of {len(jobs)} files failed", error=True)
    return int(failures > 0)
