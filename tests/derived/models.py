"""Forward passes as researchers write them. As a plugin, this registers "gated"."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

import mlic_jax
from mlic_jax import distributions as d


def drawn(init, *arguments, seed=0, gain=1.0):
    """Weights for a Linen `init`, with nothing compiled."""
    random = np.random.default_rng(seed)

    def draw(path, like):
        value, name = random.uniform(-1, 1, like.shape), path[-1].key
        if name in ("kernel", "taps"):
            return (gain * value * np.sqrt(3 / np.prod(like.shape[:-1]))).astype("f4")
        return (0.3 * value + (name == "scale") - 0.7 * name.startswith("matrix")).astype("f4")

    return jax.tree_util.tree_map_with_path(draw, jax.eval_shape(lambda: init(jax.random.key(0), *arguments)))


class Gated(nn.Module):
    """A hyperprior, and a checkerboard context that multiplies two tensors."""

    width: int = 8
    leak: bool = False

    @nn.compact
    def __call__(self, x, code):
        y = 4 * nn.Conv(self.width, (8, 8), 8)(x - 0.5)
        z_hat = code(nn.Conv(4, (3, 3), 2)(y), d.Factorized(4))
        mean, scale = jnp.split(nn.ConvTranspose(2 * self.width, (3, 3), (2, 2))(z_hat), 2, axis=-1)
        anchors = (np.indices(y.shape[1:3]).sum(0) % 2 == 1)[..., None]
        first = code(y, d.Normal(mean, nn.softplus(scale + 2)), where=anchors)
        seen = nn.Conv(16, (3, 3))(jnp.concatenate([y if self.leak else first, mean, scale], axis=-1))
        seen = nn.LayerNorm()(seen * nn.sigmoid(nn.Dense(16)(seen)))
        mean, scale = jnp.split(nn.Dense(2 * self.width)(nn.gelu(seen)), 2, axis=-1)
        second = code(y, d.Laplace(mean, nn.softplus(scale + 2)), where=~anchors)
        return nn.ConvTranspose(3, (8, 8), (8, 8))(first + second) / 4 + 0.5


class Raster(nn.Module):
    size: int = 5

    @nn.compact
    def __call__(self, y, code):
        def predict(earlier, side):
            mean, scale = jnp.split(nn.Dense(2 * y.shape[-1])(earlier) + side, 2, axis=-1)
            return d.Logistic(mean / 2, 1 + nn.softplus(scale))

        side = code(y.mean(-1, keepdims=True), d.Normal(0, 3))
        return mlic_jax.raster(code, y, predict, side, size=self.size)


def _steps(x, w):
    """Operations that keep the shape [b, 6, 8], written so that JAX's releases trace them alike."""
    return [
        lambda: jnp.tanh(x @ w),
        lambda: x * jax.lax.logistic(x[..., ::-1]),
        lambda: jax.nn.gelu(x) - jax.nn.softplus(-x),
        lambda: jax.nn.softmax(x @ x.mT / 8) @ x,
        lambda: x * jax.lax.rsqrt((x * x).mean(-1, keepdims=True) + 0.01),
        lambda: jax.lax.conv_general_dilated(
            x, jnp.stack([w, w.T, -w]), (1,), "SAME", dimension_numbers=("NWC", "WIO", "NWC")
        ),
        lambda: jnp.sort(x, axis=1) - jax.lax.top_k(x, 2)[0][..., 1:],
        lambda: x.at[:, np.array([0, 3, 0])].add(x[:, 1:4]),
        lambda: nn.avg_pool(x, (3,), padding="SAME") + nn.max_pool(x, (2,), padding="SAME"),
        lambda: jax.image.resize(jax.image.resize(x, (len(x), 4, 8), "linear"), x.shape, "cubic"),
        lambda: jax.lax.scan(lambda c, a: (c / 2 + a,) * 2, x[:, 0], x.swapaxes(0, 1))[1].swapaxes(0, 1),
        lambda: jax.lax.cond(x.sum() > 0, jnp.sin, jax.lax.erf, x),
        lambda: jax.checkpoint(jax.jit(lambda x: jnp.log1p(jnp.exp(-x * x))))(x) + x,
        lambda: jnp.cumsum(x, axis=2) / 3 + (abs(x) + 1) ** 0.7,
    ]


def random_graph(seed, leak=False):
    """A forward pass on [b, 6, 8] in three passes, with weights [8, 8]. It returns ŷ, and each pass's mean."""

    def forward(w, x, code):
        random, known, means = np.random.default_rng(seed), jnp.zeros_like(x), []
        passes, leaky = np.arange(48).reshape(6, 8) % 3, random.integers(3)
        for number in range(3):
            t = known / 4 + w[:6]
            for depth, choice in enumerate(random.integers(0, 14, 5)):
                t = _steps(t + x if leak and (number, depth) == (leaky, 2) else t, w)[choice]()
            law = (d.Normal, d.Logistic, d.Laplace)[random.integers(3)]
            known += code(x, law(t, 3 + abs(t)), where=passes == number)
            means.append(t)
        return known, jnp.stack(means, axis=1)

    return forward


mlic_jax.register_model("gated", Gated, multiple=16)
