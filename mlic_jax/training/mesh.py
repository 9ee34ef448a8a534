"""The training step and validation, each as one `jit` over a mesh of devices, with the batch split across them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mlic_jax.model.config import Params
from mlic_jax.runtime.programs import DETERMINISTIC
from mlic_jax.training.loss import Scores, inputs_of, outcome
from mlic_jax.training.settings import TrainConfig
from mlic_jax.training.stacks import Stacks
from mlic_jax.training.step import Hyperparameters, State, initial_state, train_step


def every_device() -> list[Any]:
    """Returns the devices host by host, which is how the rows of a batch are shared out."""
    return sorted(jax.devices(), key=lambda device: device.process_index)


def shardings(devices: Sequence[Any]) -> tuple[NamedSharding, NamedSharding]:
    """Returns the sharding of the state, which every device holds whole, and that of a batch, which they split."""
    mesh = Mesh(np.array(devices), ("batch",))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("batch"))


def place(tree: Any, sharding: NamedSharding) -> Any:
    """Puts arrays that every host holds whole on the devices."""
    return jax.tree.map(lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), tree)


def with_signals(batch: Mapping[str, Any], stop: bool = False, data_wait: float = 0) -> dict[str, Any]:
    """Adds what a host tells the others: whether to stop, and for how many seconds its devices have waited for data.

    They ride in its rows of the batch, so all hosts learn of them at the same step.
    """
    rows = batch["number"].shape
    return {**batch, "stop": np.full(rows, stop), "data_wait": np.full(rows, data_wait, np.float32)}


def sharded_step(config: TrainConfig, devices: Sequence[Any]) -> Any:
    """Returns the jitted step. It takes a stacked state, a batch `with_signals`, and the hyperparameters."""
    whole, split = shardings(devices)
    stacks = Stacks(config)

    def step(state: State, batch: Mapping[str, Array], hyperparameters: Hyperparameters) -> tuple[State, Scores]:
        state, scores = train_step(config, state, batch, stacks=stacks, hyperparameters=hyperparameters)
        counts = {key: getattr(state, key) for key in ("skipped", "skipped_in_a_row", "bad_files")}
        return state, scores | counts | {"stop": batch["stop"].any(), "data_wait": batch["data_wait"].max()}

    options = _options(config, devices)
    return jax.jit(
        step, in_shardings=(whole, split, whole), out_shardings=whole, donate_argnums=0, compiler_options=options
    )


def sharded_validation(config: TrainConfig, devices: Sequence[Any]) -> Any:
    """Returns a jitted function that scores stacked weights as the codec runs them: in float32, with `train` false.

    For pictures, it also returns the first four above their reconstructions.
    """
    whole, split = shardings(devices)
    stacks = Stacks(config)
    in_float32 = dataclasses.replace(config, dtype="float32")

    def score(params: Params, vgg: Any, batch: Any, hyperparameters: Hyperparameters) -> tuple[Scores, Array | None]:
        x, given = inputs_of(config, batch)
        with jax.default_matmul_precision("highest"):
            _, scores, x_hat, _ = outcome(
                in_float32, stacks.unstack(params), x, None, vgg, given, hyperparameters.lmbda
            )
        if x.ndim != 4 or x.shape[3] not in (1, 3):
            return scores, None
        pairs = jnp.concatenate([x[:4], x_hat[:4]], axis=1).clip(0, 1)
        return scores, jnp.round(jnp.concatenate(list(pairs), axis=1) * 255).astype(jnp.uint8)

    return jax.jit(
        score,
        in_shardings=(whole, whole, split, whole),
        out_shardings=whole,
        compiler_options=_options(config, devices),
    )


def _options(config: TrainConfig, devices: Sequence[Any]) -> dict[str, Any] | None:
    """Returns the compiler's options.

    On a GPU, products go to cuBLAS. XLA would otherwise build and time Triton kernels for each of some 800.
    """
    options = {"xla_gpu_enable_triton_gemm": False} if devices[0].platform == "gpu" else {}
    return options | (DETERMINISTIC if config.deterministic else {}) or None


def state_shapes(config: TrainConfig) -> State:
    stacks = Stacks(config)
    return jax.eval_shape(
        lambda params: initial_state(config, stacks.stack(params), True), config.architecture.param_shapes()
    )
