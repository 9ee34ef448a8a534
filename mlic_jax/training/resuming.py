"""Whether a call continues the run in its folder, or would pass that run off as another.

A call continues a run if it would have taken the same steps so far. So a folder records what decided them: the
settings, the pictures, the starting weights, and a hash of the traced code. Each check here compares one record.
"""

import dataclasses
import importlib.metadata
import json
from typing import Any

import jax
import numpy as np

from mlic_jax import __version__
from mlic_jax.errors import MlicError, first_line
from mlic_jax.forward.variables import learned
from mlic_jax.runtime import fingerprint
from mlic_jax.training import initialization, loss, optimizers
from mlic_jax.training.models import trainable
from mlic_jax.training.settings import TrainConfig
from mlic_jax.weights import tensors

Record = dict[str, Any]
_NO_EFFECT_ON_WEIGHTS = {
    "threads", "checkpoint_every", "log_every", "validation", "validate_every", "keep_every", "profile",
    "compile_cache", "decodable", "max_skipped", "remat", "deterministic",
}  # fmt: skip
_RATES = ("learning_rate", "warmup", "schedule", "steps")
_CROPS = ("crop", "late_crop", "late_crop_step")
_AFRESH = "Use a new --workdir; --set init=THAT_FOLDER starts it from these weights"


def check_settings(folder: Any, config: TrainConfig, step: int) -> None:
    """Refuses settings that would not have taken the folder's first `step` steps as they were taken."""
    path = folder / "config.json"
    try:
        stored = json.loads(path.read_text())
        before = TrainConfig.from_table(stored)
    except ValueError as error:
        raise MlicError(f"{path} is damaged ({first_line(error)}); restore it to resume this run") from error
    if step > config.steps:
        raise MlicError(f"{folder} holds a run at step {step}, which is past steps = {config.steps}. {_AFRESH}")
    free = set(_NO_EFFECT_ON_WEIGHTS)
    if "distortion" not in stored:  # the first two formats kept none
        free.add("distortion")
    if step < config.steps:  # other devices may need it
        free.add("accumulate")
    taken = np.arange(step)
    if np.allclose(optimizers.learning_rate(before, taken), optimizers.learning_rate(config, taken), rtol=1e-6, atol=0):
        free.update(_RATES)
    turns = {0, step - 1, before.late_crop_step, config.late_crop_step}
    if all(before.crop_at(turn) == config.crop_at(turn) for turn in turns if turn < step):
        free.update(_CROPS)
    then = tensors.flatten(before.to_table())
    now = tensors.flatten(config.to_table())
    changes = [
        f"{key.replace('/', '.')} was {then.get(key, 'unset')!r} and is now {now.get(key, 'unset')!r}"
        for key in sorted(then.keys() | now.keys())
        if key.partition("/")[0] not in free and then.get(key) != now.get(key)
    ]
    if changes:
        raise MlicError(
            f"{folder} holds a run whose {step} steps were taken with other settings: {'; '.join(changes)}. "
            f"It resumes if they are set as they were. {_AFRESH}"
        )


def _read(path: Any) -> Record:
    """Reads a record, which is empty if the folder has none."""
    try:
        return dict(json.loads(path.read_text())) if path.exists() else {}
    except (ValueError, TypeError) as error:
        raise MlicError(
            f"{path} is damaged ({first_line(error)}); restore it, or delete it to skip its check"
        ) from error


def check_examples(folder: Any, now: Record) -> None:
    """Refuses examples of other shapes, at which the traced code could not be compared."""
    then = _read(folder / "data.json")
    before, after = (record.get("examples", "crops of pictures") for record in (then, now))
    if then and before != after:
        raise MlicError(f"{folder} holds a run on {before}, and these are {after}. {_AFRESH}")


def check_data(folder: Any, now: Record, finished: bool) -> str | None:
    """Refuses a change of data that would spoil the run. For any other change, returns a line that says so."""
    then = _read(folder / "data.json")
    if "fingerprint" not in then:
        return None
    if (then["images"], then["fingerprint"]) != (now["images"], now["fingerprint"]):
        change = f"the run had {_counted(then)}"
        if finished:
            raise MlicError(
                f"{folder} holds a finished run on other data: {change}, and there are now {_counted(now)}. "
                "Raise steps to go on with those, or use a new --workdir"
            )
        return f"the data changed: {change}, and goes on with {_counted(now)}"
    if "left_out" not in then:  # the third format left out none
        return "the steps so far were also trained on the pictures that are now left out" if now["left_out"] else None
    if seen := sorted(set(now["left_out"]) - set(then["left_out"])):
        raise MlicError(
            f"{folder} holds a run that has trained on {len(seen)} of the pictures that are now held out, "
            f"such as {seen[0]}. Hold out others, or use a new --workdir"
        )
    if finished and set(then["left_out"]) - set(now["left_out"]):
        raise MlicError(f"{folder} holds a finished run that left out pictures that are now trained on. {_AFRESH}")
    return None


def _counted(data: Record) -> str:
    return f"{data['images']} examples" if "examples" in data else f"{data['images']} images from {data['name']!r}"


def code_record(config: TrainConfig, vgg: Any) -> Record:
    """Returns a hash of each piece of code that a user may edit.

    Tracing them also shows up their mistakes before any work.
    A trace holds what the code computes, with its helpers and the values that it closes over, and no comments.
    """
    config = dataclasses.replace(config, remat=False)
    weights = config.architecture.param_shapes()
    keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), 2))
    crops, givens = zip(*(config.example_at(step).batch(2) for step in (0, 2**31)), strict=True)

    def model(params: Any, x: Any, keys: Any, given: Any) -> Any:
        start = trainable(config).users_initial_params(keys[0])
        return start, loss.forward(config, params, x, loss.draw_qualities(config, keys), keys, given)

    def distortion(x: Any, x_hat: Any, vgg: Any) -> Any:
        return loss.distortion_terms(config, x, x_hat, vgg)

    def discriminator(x: Any, x_hat: Any, keys: Any) -> Any:
        return config.adversary.losses(config.adversary.initial(keys[0], config.first_shape), x, x_hat, keys[1])

    hashes = {"model": fingerprint.of(model, weights, crops[0], keys, givens[0])}
    for x in reversed(crops):  # a later crop must suit them too
        hashes["distortion"] = fingerprint.of(distortion, x, x, vgg)
        if config.adversary.weight:
            hashes["discriminator"] = fingerprint.of(discriminator, x, x, keys)
    if not isinstance(config.optimizer, str):
        hashes["optimizer"] = fingerprint.of(
            lambda weights: optimizers.first_step(config, 1.0, weights), learned(weights)
        )
    versions = {name: importlib.metadata.version(name) for name in ("jax", "flax", "optax")}
    tracer = versions | {"mlic-jax": __version__, "on": jax.default_backend()}
    return {"traced_by": tracer, "hashes": hashes}


def check_code(folder: Any, now: Record) -> None:
    """Refuses edited code. Other releases of the libraries trace differently, so their hashes are not compared."""
    then = _read(path := folder / "code.json")
    if then.get("traced_by") != now["traced_by"]:
        return
    if edited := [part for part, digest in now["hashes"].items() if then["hashes"].get(part) != digest]:
        raise MlicError(
            f"{folder} holds a run whose {' and '.join(edited)} computed something else: the code has been edited. "
            f"{_AFRESH}. If the edit changes no result, delete {path.name} there"
        )


def init_record(folder: Any, config: TrainConfig, step: int | None) -> Record:
    """Returns the id of the weights that the run started from.

    A finished run is refused if `init` now holds others.
    """
    then = _read(folder / "init.json")
    if not config.init or (step is not None and step < config.steps):
        return then
    try:
        now = {"id": tensors.model_id(initialization.source_of(config)).hex()}
    except MlicError:
        if step is None:
            raise
        return then  # they have been deleted since
    if step is not None and then and then != now:
        raise MlicError(
            f"{folder} holds a finished run that started from other weights than {config.init} now holds. "
            "Use a new --workdir"
        )
    return now
