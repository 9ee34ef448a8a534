"""A table for each family of PyTorch checkpoints: how it is known, where its sizes are, and its tensors' names."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mlic_jax.torch_layouts import PRIOR_SPELLINGS

Size = Callable[..., int]  # (pattern, axis=0): the usual length of that axis, in the tensors whose names fit
Renames = Sequence[tuple[str, Any]]  # for `re.sub`, in order
AUTHORS_HEAD_WIDTH = 32  # in MLIC++'s inter-slice context, whatever the slices' width


class Family(NamedTuple):
    mark: str  # fits several of its tensors' names, and none of a later family's
    models: tuple[str, ...]  # the registered ones that the mark does not tell apart; none for MLIC++
    sizes: Callable[[Size, list[str]], dict[str, Any]]  # the config's table, given the tensors' names too
    renames: Renames  # from our names to theirs
    transposed: str = ""  # fits the weights of their transposed convolutions
    spellings: Renames = ()  # of its own, after `SPELLINGS`
    ones: str = ""  # fits tensors that are ones where all of them are absent

    def torch_name(self, name: str) -> str:
        return renamed(name, [*self.renames, (r"layers_", ""), (r"/kernel$", "/weight"), (r"/", ".")])


def renamed(name: str, renames: Renames) -> str:
    for pattern, replacement in renames:
        name = re.sub(pattern, replacement, name)
    return name


WRAPPERS = r"(?<![^.])(module|_orig_mod)\."  # what DataParallel, EMA and torch.compile put into names
# From older and newer spellings to the ones below.
SPELLINGS = [
    (r"\.downsample\.", ".skip."),
    (r"^latent_codec\.(hyper\.|(latent_codec\.)?z\.)?(?=h_[as]|entropy_bottleneck)", ""),
    *((rf"(?<=^entropy_bottleneck\.){theirs}", oldest) for theirs, oldest in PRIOR_SPELLINGS),
]
BUFFERS = (
    r"(^|\.)gaussian_conditional\.|\.(pedestal|bound|mask|relative_position_index|attn_mask)$"
    r"|^entropy_bottleneck\.(_offset|_quantized_cdf|_cdf_length|target)$"
    r"|^entropy_estimation\.beta$|^(scale_table|(quantized_cdf|cdf_length|offset)_[yz])$"  # HPCM's
    r"|(^|\.)(total_ops|total_params|n_averaged)$"  # thop's counts, and AveragedModel's
)

_PRIOR = [(r"^prior/medians", "entropy_bottleneck/quantiles"), (r"^prior/", "entropy_bottleneck/_")]
_MLIC: Renames = [
    *_PRIOR,
    (r"^g_a/block", "g_a/analysis_transform/"),
    (r"^g_s/block", "g_s/synthesis_transform/"),
    (r"(subpel_conv|upsample|synthesis_transform/7|h_s/conv[13])/", r"\1/0/"),
    (r"^mem/slices_(\d+)/(\w+)/", r"\2/\1/"),
    (r"^(local/\d+/mlp)/conv(\d)", lambda match: f"{match[1]}/fc{int(match[2]) + 1}"),
    (r"(queries|keys|values)/conv0", r"\1/0"),
    (r"(queries|keys|values)/depthwise", r"\1/1"),
    (r"mlp/depthwise", "mlp/conv1"),
    # In nn.Sequential, every other index is an activation.
    (
        r"^(h_[as]|(?:channel|parameters_\w+|lrp_\w+)/\d+|.*/mlp)/conv(\d)/",
        lambda match: f"{match[1]}/{2 * int(match[2])}/",
    ),
    (r"^h_a/", "h_a/reduction/"),
    (r"^h_s/", "h_s/increase/"),
    (r"^channel/(\d+)", r"channel_context/\1/fushion"),
    (r"^(parameters_\w+/\d+)", r"entropy_\1/fusion"),
    (r"^(lrp_\w+/\d+)", r"\1/lrp_transform"),
    (r"^local/", "local_context/"),
    (r"^(inter|intra)/", r"global_\1_context/"),
    (r"position_table", "relative_position_table"),
    (r"/(taps|scale)$", "/weight"),
]
_MLIC_IN_COMPRESSAI = [
    (r"^latent_codec\.(latent_codec\.)?y\.channel_context\.y(\d+)\.channel_part", r"channel_context.\2"),
    (r"^latent_codec\.(latent_codec\.)?y\.channel_context\.y(\d+)\.global_inter_part", r"global_inter_context.\2"),
    (r"^latent_codec\.(latent_codec\.)?y\.latent_codec\.y(\d+)\.(\w+)", r"\3.\2"),
    (r"^spatial_context_nonanchor", "local_context"),
    (r"^intra_channel_context_nonanchor", "global_intra_context"),
]
_COMPRESSAI: Renames = [
    *_PRIOR,
    (r"^context/masked", "context_prediction"),
    (r"^context/parameters", "entropy_parameters"),
    (r"/wide/", "/0/"),
    (r"(trunk\d|mask\d)/conv(\d)", lambda match: f"{match[1]}/conv/{2 * int(match[2]) - 2}"),
    (r"trunk(\d)", r"conv_a/\1"),
    (r"mask(\d)", r"conv_b/\1"),
    (r"/gate/", "/conv_b/3/"),
]
_ELIC: Renames = [
    (r"^group_(\d+)/channel", r"latent_codec/y/channel_context/y\1"),
    (r"^group_(\d+)/spatial", r"latent_codec/y/latent_codec/y\1/context_prediction"),
    (r"^group_(\d+)/aggregation", r"latent_codec/y/latent_codec/y\1/entropy_parameters"),
    *_COMPRESSAI,
]
# Their steps take a scale's last adaptor first.
_ADAPTORS = ["s1/0", "s2/2", "s2/0", "s2/1", "s3/5", "s3/0", "s3/1", "s3/2", "s3/3", "s3/4"]
_HPCM: Renames = [
    (r"^prior/(\w+)", r"\1_hyper"),
    (r"^([gh]_[as])/", r"\1/branch/"),
    (r"/spatial/", "/branch/0/pconv/"),
    (r"/depthwise/", "/branch/0/"),
    (r"/widen/", "/branch/1/"),
    (r"/narrow/", "/branch/3/"),
    (r"^coarse/", "y_spatial_prior_s1_s2/"),
    (r"^fine/", "y_spatial_prior_s3/"),
    (r"/before/", "/branch_1/"),
    (r"/after/", "/branch_2/"),
    (r"^step_(\d)/adaptor", lambda match: f"y_spatial_prior_adaptor_list_{_ADAPTORS[int(match[1])]}"),
    (r"^step_(\d)/embedding", r"adaptive_params_list/\1"),
    (r"^fusion_(\d)/", lambda match: f"attn_s{int(match[1]) + 1}/conv_"),
    (r"^entry_", "context_net/"),
]
_GROUP = r"latent_codec\.y\.latent_codec\.y"


def _gdn_sizes(size: Size, names: list[str]) -> dict[str, Any]:
    return {"channels": size(r"g_a\.[024]\.\w+"), "latent_channels": size(r"g_a\.6\.\w+|g_s\.0\.weight")}


def _cheng_sizes(size: Size, names: list[str]) -> dict[str, Any]:
    return {"channels": size(r"g_a\.0\.conv\d\.\w+")}


def _elic_sizes(size: Size, names: list[str]) -> dict[str, Any]:
    count = round(sum(".entropy_parameters." in name for name in names) / 6)
    groups = [size(rf"{_GROUP}{k}\.(context_prediction|entropy_parameters\.4)\.\w+") // 2 for k in range(count)]
    hidden = {"channel_widths": [size(rf".*channel_context\.y\d+\.{i}\.\w+") for i in (0, 2)]} if count > 1 else {}
    return {"channels": size(r"g_a\.[049]\.\w+"), "groups": groups} | hidden


def _hpcm_sizes(size: Size, names: list[str]) -> dict[str, Any]:
    return {
        "widths": [size(rf"g_a\.branch\.({i}|{i + 1}\.branch\.3)\.\w+") for i in (0, 3, 6)],
        "channels": size(r"h_a\.branch\.[15]\.\w+"),
        "latent_channels": size(r"context_net\.\d\.\w+") // 2,
    }


def _mlic_sizes(size: Size, names: list[str]) -> dict[str, Any]:
    width = size(r"local_context\.\d+\.(proj|fusion|norm2)\.\w+") // 2
    count = size(r"g_a\.analysis_transform\.6\.\w+|h_s\.increase\.0\.\w+") // max(width, 1)
    return {
        "layout": 2023 if sum(".lrp_transform.6.weight" in name for name in names) > count else 2024,
        "channels": size(r"h_a\.reduction\.\d\.\w+"),
        "slices": [width] * count,
        "context_width": width,
        "window": size(r"local_context\.\d+\.fusion\.weight", axis=-1),
        "inter_head_width": 0 if width == AUTHORS_HEAD_WIDTH else AUTHORS_HEAD_WIDTH,
    }


MLIC = Family(r"g_a\.analysis_transform\.", (), _mlic_sizes, _MLIC, spellings=_MLIC_IN_COMPRESSAI)
_EMBEDDINGS = r"adaptive_params_list\.\d"  # HPCM's published checkpoints lack them
_UP = r"(g_s\.\d+|h_s\.[02])\.weight"
_HPCM_UP = r"[gh]_s\.branch\.\d+\.weight"
FAMILIES = [
    MLIC,
    Family(r"g_a\.branch\.1[2-5]\.", ("hpcm-large",), _hpcm_sizes, _HPCM, _HPCM_UP, ones=_EMBEDDINGS),
    Family(r"g_a\.branch\.", ("hpcm-base",), _hpcm_sizes, _HPCM, _HPCM_UP, ones=_EMBEDDINGS),
    Family(rf"{_GROUP}\d+\.context_prediction\.", ("elic2022",), _elic_sizes, _ELIC, r"[gh]_s\.\d+\.weight"),
    Family(r"g_a\.3\.conv_a\.", ("cheng2020-attn",), _cheng_sizes, _COMPRESSAI),
    Family(r"g_a\.0\.conv\d\.", ("cheng2020-anchor",), _cheng_sizes, _COMPRESSAI),
    Family(r"entropy_parameters\.\d\.", ("mbt2018",), _gdn_sizes, _COMPRESSAI, _UP),
    Family(r"h_s\.\d\.", ("bmshj2018-hyperprior", "mbt2018-mean"), _gdn_sizes, _COMPRESSAI, _UP),
    Family(r"g_a\.\d\.(beta|gamma)", ("bmshj2018-factorized",), _gdn_sizes, _COMPRESSAI, _UP),
]
