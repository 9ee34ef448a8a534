"""The training loop: one `jit` over a mesh of every device on every host, with the batch split across them."""

import contextlib
import functools
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from mlic_jax import progress
from mlic_jax.data.pipeline import Batch, Crops
from mlic_jax.data.sources import Source, open_source
from mlic_jax.data.survey import survey
from mlic_jax.errors import MlicError
from mlic_jax.model.layers import Params
from mlic_jax.model.mlic import initial_params, param_shapes
from mlic_jax.training.config import TrainConfig
from mlic_jax.training.folder import Folder
from mlic_jax.training.loss import Scores, rate_distortion
from mlic_jax.training.step import State, initial_state, train_step
from mlic_jax.weights import store

_VALIDATION_CROPS = 32
_CHECKED_IMAGES = 256


def shardings(devices: Any) -> tuple[NamedSharding, NamedSharding]:
    """For the state, which every device holds whole, and for a batch, which they split."""
    mesh = Mesh(np.array(devices), ("batch",))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("batch"))


def sharded_step(config: TrainConfig, devices: Any) -> Any:
    whole, split = shardings(devices)

    def step(state: State, batch: Batch) -> tuple[State, Scores]:
        state, scores = train_step(config, state, batch)
        # A signal to any host rides in its share of the batch, so that all stop at the same step.
        return state, scores | {"stop": batch["stop"].any()}

    return jax.jit(step, in_shardings=(whole, split), out_shardings=whole, donate_argnums=0)


def train(config: TrainConfig, data: str, workdir: str, data_dir: Path | None = None) -> bool:
    """Starts or resumes a run. Returns whether it reached `config.steps`, as opposed to being told to stop."""
    devices = sorted(jax.devices(), key=lambda device: device.process_index)
    if config.batch_size % (len(devices) * config.accumulate):
        parts = f" × accumulate {config.accumulate}" * (config.accumulate > 1)
        raise MlicError(f"batch_size {config.batch_size} does not divide among {len(devices)} devices{parts}")
    whole, split = shardings(devices)
    source = open_source(data, ("train",), data_dir)
    held_out = open_source(config.validation, ("validation", "test"), data_dir) if config.validation else None
    _check_images(config, data, source)
    if held_out:
        _check_images(config, config.validation, held_out)

    with contextlib.closing(Folder(workdir, config)) as folder:
        state = _starting_state(config, folder, whole)
        start, take_step = int(state.step), sharded_step(config, devices)
        validate = _validator(config, held_out or source, held_out is not None, split)
        folder.start_logs()
        batches = _batches(config, source, start, int(state.examples))
        with _stop_signal() as stopping, _progress_bar(config, start) as bar:
            recent: list[Scores] = []
            since, batch = time.monotonic(), next(batches)
            for step in range(start + 1, config.steps + 1):
                batch["stop"] = np.full(len(batch["number"]), stopping.is_set())
                state, scores = take_step(state, _globally(batch, split))
                batch = next(batches)  # while the devices work
                recent.append(jax.device_get(scores))
                stop = bool(recent[-1].pop("stop"))
                if state.skipped_in_a_row >= config.max_skipped:
                    raise MlicError(
                        f"stopped at step {step}: {config.max_skipped} steps in a row had a NaN or a huge gradient. "
                        f"The last good checkpoint (step {folder.saved_step}) is intact; try a lower learning_rate"
                    )
                if step == start + 1:  # leave compilation out of the estimate
                    bar.initial, bar.start_t = step, time.time()
                bar.update()

                last = step == config.steps
                if step % config.log_every == 0 or last:
                    line = _summary(recent, state, time.monotonic() - since)
                    folder.log(step, line)
                    bar.set_postfix({key: f"{line[key]:.4g}" for key in ("loss", "bpp", "psnr", "skipped")}, False)
                    recent, since = [], time.monotonic()
                if step % config.validate_every == 0 or last:
                    folder.log(step, *validate(state.average))
                if stop or last or (step % config.checkpoint_every == 0 and not state.skipped_in_a_row):
                    folder.save(state)
                if stop and not last:
                    return False
    return True


def _check_images(config: TrainConfig, name: str, source: Source) -> None:
    """From a sample, so that a large set does not delay the start. Every host takes the same one."""
    sample = np.random.default_rng(0).permutation(len(source))[:_CHECKED_IMAGES]
    usable, warning = survey(source, sorted(sample.tolist()), config.crop // 4)
    if not usable:
        raise MlicError(f"{name}: {warning}")
    if warning and jax.process_index() == 0:
        progress.say(f"mlic: warning: {name}: {warning}", error=True)


def _starting_state(config: TrainConfig, folder: Folder, whole: NamedSharding) -> State:
    start = functools.partial(initial_state, config)
    if folder.saved_step is not None:
        shapes = jax.eval_shape(start, param_shapes(config.model))
        return folder.restore(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=whole), shapes))
    params = _fine_tuned_params(config) if config.init else initial_params(config.model, jax.random.key(config.seed))
    return jax.jit(start, out_shardings=whole)(jax.device_get(params))


def _fine_tuned_params(config: TrainConfig) -> Params:
    """λ and the metric may change. A fixed-rate model may become a variable-rate one, whose gains start afresh."""
    model = store.read_model(None if config.init == "embedded" else config.init)
    params = dict(model.params)
    if not config.model.lapped:
        for name in ("g_a", "g_s"):
            params[name] = dict(params[name])
            gains = params[name].pop("gains", {"exponent": np.ones(config.model.latent_channels, np.float32)})
            params[name] |= {"gains": gains} if config.model.variable_rate else {}
    shapes = {name: value.shape for name, value in store.flatten(param_shapes(config.model)).items()}
    try:
        store.check_tensors(store.flatten(params), shapes)
    except MlicError as error:
        raise MlicError(
            f"init {config.init} does not fit this config's model: {error}. Its settings are {model.config.changes()}"
        ) from error
    return params


def _share(rows: int) -> slice:
    """This process's rows of a global batch."""
    return slice(
        jax.process_index() * rows // jax.process_count(), (jax.process_index() + 1) * rows // jax.process_count()
    )


def _globally(batch: Batch, split: NamedSharding) -> Batch:
    return jax.tree.map(lambda rows: jax.make_array_from_process_local_data(split, rows), batch)


def _batches(config: TrainConfig, source: Source, step: int, position: int) -> Iterator[Batch]:
    while True:
        crops = Crops(source, config.crop_at(step), config.seed, config.jpeg_short_side, config.flips)
        for batch in crops.batches(position, config.batch_size, _share(config.batch_size), config.threads):
            yield batch
            step, position = step + 1, position + config.batch_size
            if config.crop_at(step) != crops.size:
                break


def _validator(
    config: TrainConfig, source: Source, held_out: bool, split: NamedSharding
) -> Callable[[Params], tuple[dict[str, float], np.ndarray]]:
    """Scores the averaged weights on fixed crops. Without a validation set, they are crops of the training data."""
    rows = config.batch_size // config.accumulate
    prefix = "validation_" if held_out else "sample_"

    @functools.partial(jax.jit, out_shardings=NamedSharding(split.mesh, PartitionSpec()))
    def score(params: Params, batch: Batch) -> tuple[Scores, Array]:
        x = batch["image"].astype(jnp.float32) / 255
        _, (scores, x_hat) = rate_distortion(config, params, x)
        pairs = jnp.concatenate([x[:4], x_hat[:4].clip(0, 1)], axis=1)
        return scores, jnp.round(jnp.concatenate(list(pairs), axis=1) * 255).astype(jnp.uint8)

    def validate(params: Params) -> tuple[dict[str, float], np.ndarray]:
        batches = Crops(source, config.crop, 0, config.jpeg_short_side).batches(0, rows, _share(rows), config.threads)
        count = -(-_VALIDATION_CROPS // rows) if held_out else 1
        scores, pictures = zip(*(score(params, _globally(next(batches), split)) for _ in range(count)), strict=True)
        return {prefix + key: value for key, value in _means(jax.device_get(scores)).items()}, np.asarray(pictures[0])

    return validate


def _means(scores: Any) -> dict[str, float]:
    """Over the finite values, so that one skipped step does not blank a log line."""
    finite = {key: [float(s[key]) for s in scores if np.isfinite(s[key])] for key in scores[0]}
    return {key: sum(values) / len(values) if values else np.nan for key, values in finite.items()}


def _summary(recent: list[Scores], state: State, seconds: float) -> dict[str, float]:
    counts = {"skipped": int(state.skipped), "bad_files": int(state.bad_files)}
    return _means(recent) | counts | {"steps_per_second": len(recent) / seconds}


def _progress_bar(config: TrainConfig, start: int) -> tqdm:
    if jax.process_index() == 0 and start < config.steps:
        print(f"{'resuming at' if start else 'starting at'} step {start}; compiling", file=sys.stderr, flush=True)
    return tqdm(
        total=config.steps,
        initial=start,
        unit="step",
        smoothing=0,
        mininterval=0.2 if sys.stderr.isatty() else 20,
        maxinterval=60,
        bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt} [{rate_noinv_fmt}, {remaining} left{postfix}]",
        disable=jax.process_index() > 0,
    )


@contextlib.contextmanager
def _stop_signal() -> Iterator[threading.Event]:
    """Set by SIGTERM or Ctrl-C. A second Ctrl-C does not wait for the checkpoint."""
    stopping = threading.Event()

    def handle(number: int, _: Any) -> None:
        if stopping.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        stopping.set()

    numbers = (signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield stopping
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
