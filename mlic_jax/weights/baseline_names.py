"""The baselines' PyTorch checkpoints: how each family is known, where its sizes are, and its tensors' names."""

from collections.abc import Callable
from typing import Any, NamedTuple

Size = Callable[[str], int]  # the usual length of the tensors whose names fit a pattern
Renames = list[tuple[str, Any]]


class Family(NamedTuple):
    mark: str  # fits several of its tensors' names, and none of a later family's
    models: tuple[str, ...]  # those that the mark does not tell apart
    sizes: Callable[[Size, list[str]], dict[str, Any]]  # the models' fields, given the tensors' names too
    renames: Renames  # from our names to theirs, in order
    transposed: str = ""  # fits the weights of their transposed convolutions


# From older and newer spellings to the ones below.
SPELLINGS = [
    (r"^(module\.|_orig_mod\.)+", ""),
    (r"\.downsample\.", ".skip."),
    (r"^latent_codec\.(hyper\.|z\.)?(?=h_[as]|entropy_bottleneck)", ""),
    (r"^entropy_bottleneck\.(_?matrices\.|_matrix)", "entropy_bottleneck.matrices."),
    (r"^entropy_bottleneck\.(_?biases\.|_bias)", "entropy_bottleneck.biases."),
    (r"^entropy_bottleneck\.(_?factors\.|_factor)", "entropy_bottleneck.factors."),
]
BUFFERS = (
    r"(^|\.)gaussian_conditional\.|\.(pedestal|bound|mask)$"
    r"|^entropy_bottleneck\.(_offset|_quantized_cdf|_cdf_length|target)$"
    r"|^entropy_estimation\.beta$|^(scale_table|(quantized_cdf|cdf_length|offset)_[yz])$"
)
LAST: Renames = [(r"layers_", ""), (r"/kernel$", "/weight"), (r"/", ".")]  # for every family

_COMPRESSAI: Renames = [
    (r"^prior/medians", "entropy_bottleneck/quantiles"),
    (r"^prior/matrix", "entropy_bottleneck/matrices/"),
    (r"^prior/bias", "entropy_bottleneck/biases/"),
    (r"^prior/factor", "entropy_bottleneck/factors/"),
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


_UP = r"(g_s\.\d+|h_s\.[02])\.weight"
_HPCM_UP = r"[gh]_s\.branch\.\d+\.weight"
FAMILIES = [
    Family(r"g_a\.branch\.1[2-5]\.", ("hpcm-large",), _hpcm_sizes, _HPCM, _HPCM_UP),
    Family(r"g_a\.branch\.", ("hpcm-base",), _hpcm_sizes, _HPCM, _HPCM_UP),
    Family(rf"{_GROUP}\d+\.context_prediction\.", ("elic2022",), _elic_sizes, _ELIC, r"[gh]_s\.\d+\.weight"),
    Family(r"g_a\.3\.conv_a\.", ("cheng2020-attn",), _cheng_sizes, _COMPRESSAI),
    Family(r"g_a\.0\.conv\d\.", ("cheng2020-anchor",), _cheng_sizes, _COMPRESSAI),
    Family(r"entropy_parameters\.\d\.", ("mbt2018",), _gdn_sizes, _COMPRESSAI, _UP),
    Family(r"h_s\.\d\.", ("bmshj2018-hyperprior", "mbt2018-mean"), _gdn_sizes, _COMPRESSAI, _UP),
    Family(r"g_a\.\d\.(beta|gamma)", ("bmshj2018-factorized",), _gdn_sizes, _COMPRESSAI, _UP),
]
