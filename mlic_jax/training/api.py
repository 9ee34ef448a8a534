"""`mlic_jax.train`."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import optax

from mlic_jax.data.datasets import Dataset
from mlic_jax.errors import MlicError
from mlic_jax.model.schema import require
from mlic_jax.training import loop
from mlic_jax.training.batches import of_datasets
from mlic_jax.training.distortions import Distortion
from mlic_jax.training.process import announce
from mlic_jax.training.recipes import read_config
from mlic_jax.training.settings import OPTIMIZER_KEYS, is_optimizer

STOPPED = 143  # as if by SIGTERM, so that a scheduler does not take the run for finished
Name = str | os.PathLike[str]


def train(
    config: Name,
    data: Any,
    workdir: Name,
    *,
    validation: Any = None,
    settings: Mapping[str, Any] | None = None,
    distortion: Distortion | None = None,
    optimizer: optax.GradientTransformation | None = None,
) -> None:
    """Starts or resumes a run on every device, as `train.py` does. `mlic_jax.load(workdir)` is its model.

        def absolute_error(x, x_hat):
            return 255 * jnp.abs(x - x_hat).mean(axis=(1, 2, 3))

        mlic_jax.train("mlicpp_mse_3", "photos/", "runs/mine", settings={"steps": 1000}, distortion=absolute_error)

    On several hosts, call `jax.distributed.initialize()` first. Told to stop by a signal, it saves and raises
    `SystemExit`.

    Args:
        config: a recipe's name, or a TOML file.
        data: a folder of images, a `gs://` folder or `tfds:NAME`. Or a dataset: any sequence, such as a list or a
            Grain `MapDataset`, of arrays or of `{"x": array, "given": pytree}`. Its examples all have one shape, with
            the channels last, and are taken whole. uint8 is scaled to [0, 1], and floats are passed as they are.
        workdir: the training folder.
        validation: other data of the same kind, which is scored as the run goes on.
        settings: values for the config's keys, such as `{"model.transforms": "mine", "freeze": ["mem"]}`.
        distortion: takes x and x̂, such as [b, h, w, 3] in [0, 1], to what λ multiplies [b]. The default is the
            config's `distortion`, or else its metric, such as 255² · MSE.
        optimizer: an Optax optimiser with its own learning rate, in place of the config's optimiser, rate, warm-up and
            schedule. It is given the clipped gradients of `params`.
    """
    require(settings is None or isinstance(settings, Mapping), "settings", "a dictionary of dotted keys", settings)
    require(distortion is None or callable(distortion), "distortion", "a function of x and x_hat", distortion)
    for key, name in {"config": config, "workdir": workdir}.items():
        require(isinstance(name, str | os.PathLike), key, "a name or a path", name)
    settings = dict(settings or {})
    training, held_out = _opened(data, "data"), None if validation is None else _opened(validation, "validation")
    if held_out is not None:
        if settings.get("validation"):
            raise MlicError("validation is passed, and is in settings too; drop one")
        settings["validation"] = held_out if isinstance(held_out, str) else "a dataset"
    if optimizer is None and is_optimizer(settings.get("optimizer")):
        optimizer = settings.pop("optimizer")
    if optimizer is not None:
        require(is_optimizer(optimizer), "optimizer", "an Optax optimiser", optimizer)
        for key, value in settings.items():
            if str(key).partition(".")[0] in OPTIMIZER_KEYS and value:
                raise MlicError(
                    f"an optimizer is passed, which brings its own rate and options; drop {key} from settings"
                )
        settings |= OPTIMIZER_KEYS | {"optimizer": optimizer}
    run = read_config(config, (), settings, None if isinstance(training, str) else training.example)
    if run.validation and isinstance(training, Dataset) != isinstance(held_out, Dataset):
        raise MlicError("data and validation must both be datasets, or both be folders or tfds: names")
    if distortion is not None:
        if run.distortion:
            raise MlicError("the config names a distortion, and a function is passed too; drop one")
        run = dataclasses.replace(run, distortion=distortion)
    source = training if isinstance(training, str) else of_datasets(run, training, held_out)
    if not loop.train(run, source, os.fspath(workdir)):
        announce("stopped and saved; the same call resumes")
        raise SystemExit(STOPPED)


def _opened(data: Any, key: str) -> Any:
    """Returns a name as text, and anything else as a `Dataset`."""
    return os.fspath(data) if isinstance(data, str | os.PathLike) else Dataset(data, key)
