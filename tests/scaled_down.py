"""`mlic`, for the guides' test: with two steps of a narrow model, and small pictures in place of the standard sets."""

import json
import shutil
import sys
from pathlib import Path

from mlic_jax import cli
from mlic_jax.data import benchmark_sets
from tests.helpers import SMALL_WIDTHS

words = sys.argv[1:]
if words == ["check"]:  # which CI runs by itself
    sys.exit()
if "--on" in words:  # which needs CUDA's compiler, and has tests of its own
    del words[words.index("--on") : words.index("--on") + 2]
if words[0] == "train":
    settings = {"steps": 2, "batch_size": 2, "crop": 32, "late_crop": 0, "late_crop_step": 0}
    if "mlicpp_mse_5" in words:
        settings |= {f"model.{key}": value for key, value in SMALL_WIDTHS.items()}
    words += [f"--set={key}={json.dumps(value)}" for key, value in settings.items()]
for folder in (Path(word) for word in words if word.startswith("runs/q") and words[0] == "eval"):
    if not folder.exists():  # "Train the other five rates in the same way"
        shutil.copytree("runs/q5", folder)

open_dataset = benchmark_sets.open_dataset
benchmark_sets.open_dataset = lambda name, *rest, **options: (
    (name, open_dataset("set", None)[1]) if benchmark_sets.is_named(name) else open_dataset(name, *rest, **options)
)
sys.exit(cli.main(words))
