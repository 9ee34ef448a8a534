"""Compiles the paper's training step and the codec for a TPU v5e 4×8 slice. It needs `jax[tpu]`, and no TPU.

    python -m benchmarks.tpu [train] [codec]

libtpu looks for a cloud metadata server, so on Linux run this under `unshare -n`.
"""

import functools
import os
import sys
from pathlib import Path

os.environ |= {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-32",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
}

import jax
import numpy as np
from jax.experimental import topologies

import mlic_jax
from benchmarks.common import codec_calls, report
from mlic_jax.model.mlic import param_shapes
from mlic_jax.training.config import read_config
from mlic_jax.training.loop import sharded_step
from mlic_jax.training.step import initial_state

CONFIG = read_config(Path(__file__).parents[1] / "configs/mlicpp_mse_5.toml")
DEVICES = topologies.get_topology_desc("v5e:4x8", "tpu").devices


def train() -> None:
    state = jax.eval_shape(functools.partial(initial_state, CONFIG), param_shapes(CONFIG.model))
    rows = functools.partial(jax.ShapeDtypeStruct, (CONFIG.batch_size,))
    image = jax.ShapeDtypeStruct((CONFIG.batch_size, CONFIG.late_crop, CONFIG.late_crop, 3), np.uint8)
    batch = {"image": image, "number": rows(np.int32), "bad_files": rows(np.int32), "stop": rows(bool)}
    compiled = sharded_step(CONFIG, DEVICES).lower(state, batch).compile()
    memory = compiled.memory_analysis()
    needed = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    needed += memory.temp_size_in_bytes + memory.generated_code_size_in_bytes
    report(f"memory on each of {len(DEVICES)} chips, batch {image.shape}", needed / 1e9, "GB", 16)
    report("work in one step, on all chips", compiled.cost_analysis()["flops"] * len(DEVICES) / 1e12, "TFLOP")
    if needed > 16e9:
        sys.exit("the step does not fit a chip")


def codec() -> None:
    """The embedded model, and the paper's at full width with the two slices that hold every kind of module."""
    config = mlic_jax.ModelConfig(slices=(32, 32))
    zeros = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), param_shapes(config))
    for name, model in (("embedded", mlic_jax.load()), ("paper", mlic_jax.Codec(config, zeros))):
        calls = codec_calls(model, np.zeros((128, 128, 3), np.uint8))
        for program, arguments in calls.values():
            program.lower(DEVICES[0], *arguments).compile()
        report(f"{name}: programs compiled for the TPU", len(calls))


if __name__ == "__main__":
    for chosen in sys.argv[1:] or ("train", "codec"):
        {"train": train, "codec": codec}[chosen]()
