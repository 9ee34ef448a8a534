"""`register_model`, and the table of models that a config may name."""

import sys
from typing import Any, NamedTuple

import flax.linen as nn

from mlic_jax.engine.boxes import LARGEST_TILE
from mlic_jax.errors import MlicError
from mlic_jax.forward import lifted
from mlic_jax.forward.adapters import Adapter, PartsAdapter
from mlic_jax.forward.parts import MLICPlusPlus
from mlic_jax.model import schema
from mlic_jax.model.registry import Registry

_BUILT_IN = {  # the module that registers each, which is imported on first use
    **dict.fromkeys(("bmshj2018-factorized", "bmshj2018-hyperprior"), "mlic_jax.baselines.bmshj2018"),
    **dict.fromkeys(("mbt2018-mean", "mbt2018"), "mlic_jax.baselines.mbt2018"),
    **dict.fromkeys(("cheng2020-anchor", "cheng2020-attn"), "mlic_jax.baselines.cheng2020"),
    "elic2022": "mlic_jax.baselines.elic2022",
    **dict.fromkeys(("hpcm-base", "hpcm-large"), "mlic_jax.baselines.hpcm2025"),
}


class Entry(NamedTuple):
    adapter: Adapter
    multiple: int
    tile: int


MODELS: Registry[Entry] = Registry("model", "register_model", _BUILT_IN)


def register_model(name: str, model: type, *, multiple: int | None = None, tile: int = 2048) -> None:
    """Lets a config pick your own model with `model.name = name`, and set its fields beside that.

        mlic_jax.register_model("mine", Mine, multiple=64)
        mlic_jax.train("mlicpp_mse_3", "photos/", "runs/mine", settings={"model.name": "mine", "model.width": 96})
        data = mlic_jax.load("runs/mine").compress(image)

    Args:
        name: stored with the weights, which then load only once it is registered.
        model: a Linen class, or an NNX class that is built as `model(**settings, rngs=rngs)`. `__call__(x, code)`
            takes x, such as pictures [b, h, w, 3] in [0, 1], to x̂. It is also passed `lmbda` (λ, [b]), `train` and
            `given` if it has arguments of those names. Or it is the `MLIC` of your own copy of `model/`.
        multiple: what the sides of a picture must divide by. Pictures are extended to that by repeating their edge.
            It is 64 by default, and 16 for a copy of `model/`.
        tile: the longest side that is coded at once, which bounds the memory. Larger pictures are cut into tiles.
    """
    adapter = _adapter_for(model)
    if clashes := {"name", "lambdas", "metric"} & adapter.fields().keys():
        raise MlicError(f"{model.__name__} has a field {min(clashes)!r}, which a config uses for itself; rename it")
    multiple = adapter.multiple if multiple is None else multiple
    schema.require(type(multiple) is int and 1 <= multiple <= 512, "multiple", "from 1 to 512", multiple)
    fits = type(tile) is int and max(128, multiple) <= tile <= LARGEST_TILE
    schema.require(fits, "tile", f"from {max(128, multiple)} to {LARGEST_TILE}", tile)
    MODELS.add(name, Entry(adapter, multiple, tile - tile % multiple), model.__module__)


def _adapter_for(model: Any) -> Adapter:
    nnx = sys.modules.get("flax.nnx")  # which is slow to import, and has been if the class is one of its
    if isinstance(model, type) and nnx and issubclass(model, nnx.Module):
        from mlic_jax.forward.nnx_models import NnxAdapter

        return NnxAdapter(model)
    if not (isinstance(model, type) and issubclass(model, nn.Module)):
        raise MlicError(f"register_model takes a subclass of flax.linen.Module or flax.nnx.Module, not {model!r}")
    if lifted.is_lifted(model):
        return lifted.LiftedAdapter(model)
    caller = next((base for base in model.__mro__ if "__call__" in vars(base)), None)
    return PartsAdapter(model) if caller is MLICPlusPlus else Adapter(model)
