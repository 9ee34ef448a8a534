"""A dry run: what `train` checks and compiles before its first step. It does not look at a training folder."""

import math
import time
from pathlib import Path
from typing import Any

from mlic_jax import progress
from mlic_jax.data.sources import Source
from mlic_jax.runtime import compile_cache
from mlic_jax.runtime.programs import usual_settings
from mlic_jax.training import fitting, hardware, initialization, loop, process, resuming
from mlic_jax.training.batches import crops_of, open_pictures, open_validation, validation_example
from mlic_jax.training.settings import TrainConfig

_READING_SECONDS = 5
_ROWS = 4  # of the batches that are timed, so that little is read ahead and left uncounted


def dry_run(
    config: TrainConfig, absent: hardware.Hardware | None, data: str | None, data_dir: str | Path | None
) -> dict[str, Any]:
    """Returns what each crop needs of a device, and how fast this host reads `data`. The report suits JSON.

    For this machine's own devices, the compiled programs are kept, so the real run starts without compiling.
    """
    with usual_settings():
        machine = absent or hardware.present()
        vgg = loop.check_config(config, len(machine.devices))
        resuming.code_record(config, vgg)  # which traces a user's code at each crop
        if config.validation and not data:
            open_validation(config, data_dir)
        if config.init:
            initialization.starting_params(config)
        source: Any = open_pictures(config, data, data_dir, None).training if data else None
        rates = {
            crop: pictures_per_second(config, source, crop) if source else None for crop in config.examples_from(0)
        }
        with compile_cache.kept_in(None if absent else process.cache_place(config)), progress.saying("compiling"):
            programs = fitting.compile_run(config, machine, 0, vgg, validation_example(config, source))
    assert programs.validation is not None
    return {
        "device": machine.devices[0].device_kind,
        "devices": len(machine.devices),
        "usable_gb": _gigabytes(fitting.USABLE * machine.memory),
        "crops": [
            {"crop": crop} | _figures(fit) | {"pictures_per_second": rates[crop]}
            for crop, fit in programs.steps.items()
        ],
        "validation": _figures(programs.validation),
        "pictures": len(source) if source else None,
        "splits": programs.splits,
        "refusal": programs.refusal,
    }


def _gigabytes(size: float) -> float | None:
    return size / 1e9 if size < math.inf else None


def _figures(fit: fitting.Fit) -> dict[str, Any]:
    gb = _gigabytes(fit.memory)
    return {"gb": gb, "accumulate": fit.accumulate, "fits": fit.fits, "compile_seconds": round(fit.seconds, 1)}


def pictures_per_second(config: TrainConfig, source: Source, crop: int) -> float:
    """Times this host as it reads and crops pictures, with as many threads as the run would use."""
    start, count = time.monotonic(), 0
    batches = crops_of(config, source, crop).batches(0, _ROWS, threads=config.threads)
    with progress.saying("reading pictures"):
        while (seconds := time.monotonic() - start) < _READING_SECONDS:
            count += len(next(batches)["image"])
    return count / seconds
