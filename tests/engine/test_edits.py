"""Any edit of a float transform, in a copy of the package, gives files that show what `MLIC.apply` then computes."""

import json
import os
import shutil

import pytest

from tests.helpers import ROOT, run

SCRIPT = """
import json, sys, jax, numpy as np, mlic_jax
from mlic_jax.engine.runner import Runner
from tests.helpers import SMALL, coder_of, forward, photo, random_params

assert mlic_jax.__file__.startswith(sys.argv[1])
Runner._piece_side = lambda *_: 5  # so the picture has 2×3 pieces
codec = mlic_jax.load("embedded-1") if sys.argv[2] == "embedded" else mlic_jax.Codec(SMALL, random_params(SMALL))
image, runner = photo(16 * 8, 16 * 12), coder_of(codec).runner
out, estimate, pixels = forward(codec, image, 4 if codec.config.variable_rate else None)
data = codec.compress(image)
np.testing.assert_allclose(runner.analyse(image, 4), out.y[0], atol=1e-3)
np.testing.assert_allclose(runner.synthesise(np.array(out.y_hat[0]), 4, True), out.x_hat[0].clip(0, 1), atol=1e-4)
assert abs(len(data) - 24 - estimate) < 0.01 * estimate + 16
assert np.abs(codec.decompress(data).astype(int) - pixels).mean() < 0.5 < pixels.std()
print(json.dumps({name: runner.halo(name) for name in ("g_a", "g_s")} | {"h_a": "h_a" in runner.plans.networks}))
"""
AFTER = ('        x = self.block(Residual, n, "block5")(x)\n', '        x = self.block(Residual, n, "block2")(x)\n')
IMPORTS = "import functools, jax, numpy as np\nfrom ..ops.convolution import extend\n"
ATTENTION = "x + nn.SelfAttention(1, name='more')(x.reshape(len(x), -1, n)).reshape(x.shape)"
# Each is a layer that g_a and g_s gain at an eighth of the resolution, and then their halos, or None for XLA.
LAYERS = {
    "stock layers": ("nn.leaky_relu(nn.Conv(n, (3, 3), name='more')(x))", None, None),
    "a 9×9 kernel": ("Conv(n, 9, name='more')(x)", 6, 9),
    "one more block": ("self.block(Residual, n, 'more')(x)", 5, 8),
    "attention over the whole picture": (ATTENTION, None, None),
    "a mean over the whole picture": ("x - x.mean((1, 2), keepdims=True)", None, None),
    "a number that depends on the size": ("x * (x.shape[2] / 16) ** 0.1", None, None),
    "padding to a multiple": (
        "Conv(n, name='b')(Conv(n, name='a')(extend(x, 16)))[:, : x.shape[1], : x.shape[2]]",
        None,
        None,
    ),
    "a number from the config": ("x * (30 * self.config.lambdas[-1])", None, None),
    "another function under an op's name": ("jax.jit(functools.wraps(gelu)(lambda x: x * nn.sigmoid(x)))(x)", 4, 7),
    "a sum of masks": ("x * sum(jnp.asarray(np.arange(n) < k).astype('f4') for k in (4, 8))", 4, 7),
    "a layer that is coarser than y": ("x + up(up(Conv(n, stride=4, name='more')(x), n, 'a'), n, 'b')", None, None),
}


def coded_in_a_copy(folder, model, file, edits):
    shutil.copytree(ROOT / "mlic_jax", folder / "mlic_jax", ignore=shutil.ignore_patterns("__pycache__"))
    text = (path := folder / "mlic_jax" / file).read_text(encoding="utf-8")
    for old, new in edits.items():
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    path.write_text(text, encoding="utf-8")
    return json.loads(run("-P", "-c", SCRIPT, folder, model, PYTHONPATH=f"{folder}{os.pathsep}{ROOT}").stdout)


@pytest.mark.parametrize("name", [pytest.param(n, marks=pytest.mark.slow if i else ()) for i, n in enumerate(LAYERS)])
def test_another_layer_in_g_a_and_g_s(name, tmp_path):
    layer, *halos = LAYERS[name]
    edits = {line: f"{line}        x = {layer}\n" for line in AFTER}
    edits["from .config import"] = IMPORTS + "from .config import"
    found = coded_in_a_copy(tmp_path, "paper", "model/transforms.py", edits)
    assert [found["g_a"], found["g_s"]] == halos


@pytest.mark.slow
def test_a_stock_layer_in_h_a(tmp_path):
    line = "    def __call__(self, y: Array) -> Array:\n"
    edits = {line: f"{line}        y = nn.leaky_relu(y)\n"}
    assert coded_in_a_copy(tmp_path, "paper", "model/transforms.py", edits) == {"g_a": 4, "g_s": 7, "h_a": False}


@pytest.mark.slow
@pytest.mark.parametrize(
    "file, old, new, has_plan",
    [
        ("embedded/transforms.py", "nn.sigmoid(4 * gate)", "nn.sigmoid(2 * gate)", True),
        ("embedded/transforms.py", "nn.sigmoid(4 * gate)", "nn.hard_sigmoid(4 * gate)", False),
        ("ops/lapping.py", "spans = matrix @", "spans = matrix.T @", False),
    ],
)
def test_an_edit_outdates_an_embedded_models_plan(file, old, new, has_plan, tmp_path):
    assert (coded_in_a_copy(tmp_path, "embedded", file, {old: new})["g_s"] is not None) == has_plan
