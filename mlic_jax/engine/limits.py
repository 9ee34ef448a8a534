"""Which ops a plan may hold, and what the back ends assume of each.

h_s or MEM++ is refused as it is traced, if it breaks an assumption. A float transform gets no plan, and runs on XLA.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mlic_jax.engine import kernels, plan
from mlic_jax.engine.kernels.views import WHOLE

Shape = tuple[int, ...]
_WITH_WEIGHTS = ("conv", "depthwise", "layer_norm", "local_attention", "matmul", "filter_edges")
_ON_HALVES = ("conv", "layer_norm", "slice", "concatenate", "put", "code")  # beside the elementwise ops
_SHARED = ("conv", "differences", "slice", "concatenate", "pixel_shuffle", "enlarge", "to_blocks", "from_blocks")
_FLOAT = (*_SHARED, "matmul", "filter_edges")
_EXACT = (
    *_SHARED, "depthwise", "layer_norm", "local_attention", "intra_attention", "inter_attention",
    "take", "put", "keep", "code",
)  # fmt: skip
_MOST_INPUTS = 8191  # of an exact product. With more, the rounded weights of a column could sum past 2¹⁸
_MOST_NORMALISED = 4095  # channels of an exact LayerNorm, which adds numbers of 19 bits in an int32
_MOST_TAPS = 1023  # of an exact depthwise kernel, for the same reason as the inputs


class Operand(NamedTuple):
    """An input of an op, as it was traced."""

    shape: Shape
    source: str  # "picture", "gain" or "weights": the first of these that it depends on
    half: int


def violated_limit(
    op: str, options: Mapping[str, Any], operands: Sequence[Operand], network: str, side: int
) -> str | None:
    """Returns the assumption that an op breaks, as the end of a sentence about it, or None.

    `side` is the height of the y that was traced.
    """
    shapes, sources, _ = zip(*operands, strict=True) if operands else ((), (), ())
    exact = network in plan.EXACT
    unknown = "leads to μ or σ, and has no exact form" if exact else "has no kernel"
    if "picture" not in sources:
        on_weights = plan.MOVES if exact else plan.FOLDING
        return None if op in (plan.ARITHMETIC if "gain" in sources else on_weights) else unknown
    is_elementwise = ("exact_" if exact else "float_") + op in kernels.library().operations
    # Positions may be moved only by named ops, so that the plan holds no size.
    if not (is_elementwise or op in (_EXACT if exact else _FLOAT)) or (op in plan.MOVES and options["axis"] != 3):
        return unknown
    if op in _WITH_WEIGHTS and sources != ("picture", *["weights"] * len(sources[1:])):
        return "has weights that depend on the picture"
    constants = [each.shape for each in operands if each.source != "picture"]
    if op not in _WITH_WEIGHTS and any(length > 1 for shape in constants for length in shape[:-1]):
        return "takes a constant that differs from place to place, and a plan serves every size of picture"
    if op in ("conv", "depthwise") and (shapes[1][0] != shapes[1][1] or shapes[1][0] % 2 == 0):
        return f"has a {shapes[1][0]}×{shapes[1][1]} kernel, which is not an odd square"
    if op in ("conv", "depthwise", "layer_norm") and shapes[2] != shapes[1][-1:]:
        return "needs one bias for each channel"
    if op == "local_attention" and options["size"] % 2 == 0:
        return "has a window with no centre"
    if op == "filter_edges" and (shapes[1] != (16, 16) or shapes[0][1] % (16 * side)):
        return "is not on blocks of 16 pixels"
    if network.startswith("g_") and any(x.shape[1] % side for x in operands if x.source == "picture"):
        return "is coarser than y, so a picture cannot be cut at every cell"
    parities = [each.half for each in operands if each.source == "picture"]
    is_pointwise = is_elementwise or (op in _ON_HALVES and (op != "conv" or shapes[1][0] == 1))
    if not is_pointwise and set(parities) != {WHOLE}:
        return "looks across a packed half of the positions, whose neighbours are not the picture's"
    if parities != ([options["half"], WHOLE][: len(parities)] if op == "put" else parities[:1] * len(parities)):
        return "mixes the two halves of the positions"
    return _in_exact_arithmetic(op, options, shapes, side) if exact else None


def _in_exact_arithmetic(op: str, options: Mapping[str, Any], shapes: Sequence[Shape], side: int) -> str | None:
    if op == "conv" and options.get("stride", 1) != 1:
        return f"has a stride of {options['stride']}, and leads to μ or σ, where only a stride of 1 has an exact form"
    if op == "to_blocks":
        return "leads to μ or σ, where a tile's sides need not divide by its blocks"
    if op == "conv" and shapes[1][2] > _MOST_INPUTS:
        return f"reads {shapes[1][2]:,} channels, and the exact arithmetic takes at most {_MOST_INPUTS:,}"
    if op == "layer_norm" and shapes[0][-1] > _MOST_NORMALISED:
        return f"has {shapes[0][-1]:,} channels, and the exact arithmetic takes at most {_MOST_NORMALISED:,}"
    if op == "depthwise" and shapes[1][0] ** 2 > _MOST_TAPS:
        return f"has {shapes[1][0] ** 2:,} taps, and the exact arithmetic takes at most {_MOST_TAPS:,}"
    # Tiles are sized so that one softmax may run over the positions of y.
    if op in ("put", "intra_attention", "inter_attention") and shapes[0][1] != side:
        return "leads to μ or σ, and is not at the resolution of y"
    return None
