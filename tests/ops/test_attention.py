import ast
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.special import softmax

from mlic_jax.ops import attention

random = np.random.default_rng(0)


@pytest.mark.parametrize("masked", [False, True])
def test_global_attentions_equal_their_dense_forms(masked):
    q, k, v = random.normal(size=(3, 2, 30, 12)).astype(np.float32)
    where = random.random(30) < 0.5 if masked else np.ones(30, bool)
    linear, vanilla = np.zeros_like(v), np.zeros_like(v)
    for b, head in np.ndindex(2, 3):
        c = slice(4 * head, 4 * head + 4)
        keys, values = k[b, where, c], v[b, where, c]
        linear[b, :, c] = (softmax(q[b, :, c], axis=1) @ softmax(keys, axis=0).T) @ values
        vanilla[b, :, c] = softmax(0.3 * q[b, :, c] @ keys.T, axis=1) @ values
    where = where if masked else None
    np.testing.assert_allclose(attention.linear_attention(q, k, v, 3, where), linear, atol=1e-6)
    np.testing.assert_allclose(attention.vanilla_attention(q, k, v, 3, where, scale=0.3), vanilla, atol=1e-6)


def test_linear_attention_forms_no_positions_by_positions_array():
    x = jax.ShapeDtypeStruct((1, 999, 8), np.float32)
    assert "999,999" not in str(jax.make_jaxpr(attention.linear_attention)(x, x, x))
    assert "999,999" in str(jax.make_jaxpr(lambda *a: attention.vanilla_attention(*a, scale=1))(x, x, x))


def test_window_attention_equals_dense_attention_over_the_padded_image():
    height, width, size = 4, 5, 3
    q, k, v = random.normal(size=(3, 1, height, width, 8)).astype(np.float32)
    table = random.normal(size=(25, 2)).astype(np.float32)
    anchors = (np.indices((height, width)).sum(0) % 2 == 1)[None, ..., None]
    *inputs, masks = (attention.windows(x, size) for x in (q, k, v, anchors))
    got = np.asarray(attention.window_attention(*inputs, masks[..., 0], table))[0]

    q, k, v, anchors = (np.pad(x[0], ((1, 1), (1, 1), (0, 0))).reshape(42, -1) for x in (q, k, v, anchors))
    rows, columns = np.divmod(np.arange(42), 7)
    offsets = (rows[:, None] - rows + 2).clip(0, 4) * 5 + (columns[:, None] - columns + 2).clip(0, 4)
    for i, j, head in np.ndindex(height, width, 2):
        logits = q[:, head::2] @ k[:, head::2].T / 2 + table[offsets, head] - 100.0 * ~(anchors & anchors.T)
        window = (abs(rows - i - 1) <= 1) & (abs(columns - j - 1) <= 1)
        dense = softmax(np.where(window, logits, -np.inf), axis=1) @ v[:, head::2]
        np.testing.assert_allclose(got[i, j, :, 4 * head : 4 * head + 4], dense[window], atol=2e-5)


def test_the_file_can_be_copied_out_alone():
    nodes = list(ast.walk(ast.parse(Path(attention.__file__).read_text(encoding="utf-8"))))
    imports = [n.module for n in nodes if isinstance(n, ast.ImportFrom)]
    imports += [n.names[0].name for n in nodes if isinstance(n, ast.Import)]
    assert {name.split(".")[0] for name in imports} == {"collections", "jax"}
