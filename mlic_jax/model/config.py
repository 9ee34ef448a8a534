"""What makes one model differ from another. The defaults are the authors' 2024 model.

Stored weights and file ids rely on these defaults: a new field must default to today's behaviour.
This file imports no JAX, so that a codec can read a config without waiting for it.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

from .registry import Registry
from .schema import conform, require

Params = Mapping[str, Any]
CELL = 16  # pixels along a side of one position of y
HYPER_CELL = 4  # positions of y along a side of one position of z
LOWEST_QUALITY, DEFAULT_QUALITY, HIGHEST_QUALITY = 0, 4, 10
TRAINED_QUALITIES = (1, 6)  # those of a variable-rate model's two λ. Beyond them, it extrapolates

BUILT_IN_TRANSFORMS = ("residual", "lapped")  # the paper's, and the embedded models'
FAMILIES: Registry[Any] = Registry("family of transforms", "register_transforms", reserved=BUILT_IN_TRANSFORMS)


@dataclasses.dataclass(frozen=True)
class ModelConfig:
    """The settings of MLIC++ or one of its variants. With no arguments, it is the authors' 2024 model.

        config = ModelConfig(channels=64, slices=(16,) * 4, context_width=16)  # N = 64, M = 64
        model = MLIC(config)

    It is frozen and can be hashed; `dataclasses.replace` makes a changed copy. A bad value is refused by name.
    docs/model.md describes each field.
    """

    # What the model is trained for: one λ, or those of quality 1 and 6 for a variable-rate model.
    lambdas: tuple[float, ...] = (0.025,)
    metric: Literal["mse", "ms-ssim"] = "mse"

    transforms: str = "residual"  # the name of a family of networks
    layout: Literal[2024, 2023] = 2024
    channels: int = 192  # N
    slices: tuple[int, ...] = (32,) * 10  # their sum is M

    context_width: int = 32  # S
    window: int = 5  # K
    channel_context: bool = True
    local_context: Literal["attention", "convolution", "both", "stacked", "none"] = "attention"
    intra_context: bool = True
    inter_context: Literal["all", "previous", "none"] = "all"
    global_attention: Literal["linear", "vanilla"] = "linear"
    position_embedding: bool = True
    depth_rb: bool = True
    residual_prediction: bool = True
    channel_widths: tuple[int, ...] = (192, 128)
    parameter_widths: tuple[int, ...] = (320, 256, 128)
    residual_widths: tuple[int, ...] = (224, 128)
    distribution: Literal["normal", "logistic"] = "normal"
    inter_head_width: int = 0  # in the inter-slice context; 0 for S

    # These are not in the paper. They are for the networks in embedded/.
    trellis: float = 0.0  # what a squared error of one step in y is worth, in bits; 0 for plain rounding
    latent_width: int = 96
    pixel_width: int = 64
    analysis_blocks: int = 1
    synthesis_blocks: int = 4
    coarse_blocks: int = 0
    light_from: int = 0  # slices from this channel of y on get light contexts; 0 for none

    def __post_init__(self) -> None:
        def check(key: str, holds: object, rule: str) -> None:
            require(holds, f"model.{key}", rule, getattr(self, key))

        conform(self, "model.")
        check_lambdas(self.lambdas)
        for key in ("channels", "latent_width", "pixel_width"):
            check(key, 4 <= getattr(self, key) <= 1024, "from 4 to 1024")
        for key in ("analysis_blocks", "synthesis_blocks", "coarse_blocks"):
            check(key, 0 <= getattr(self, key) <= 32, "from 0 to 32")
        for key in ("slices", "channel_widths", "parameter_widths", "residual_widths"):
            widths = getattr(self, key)
            check(key, 1 <= len(widths) <= 64 and all(1 <= w <= 1024 for w in widths), "1 to 64 widths up to 1024")
        check("slices", self.latent_channels <= 768, "at most 768 channels in all")
        check("window", self.window in (3, 5, 7), "3, 5 or 7")
        even = self.context_width % 2 == 0
        check("context_width", even and 2 <= self.context_width <= 80, "an even number from 2 to 80")
        check("inter_head_width", 0 <= self.inter_head_width <= 80, "from 0 to 80")
        check("light_from", 0 <= self.light_from <= 768, "from 0 to 768")
        check("trellis", 0 <= self.trellis <= 1000, "from 0 to 1000")
        check("trellis", not (self.trellis and self.residual_prediction), "0 with residual prediction")
        FAMILIES.check(self.transforms)
        if self.lapped:
            check("slices", self.slices[0] == 3, "a list that starts with 3, the mean colour, for lapped transforms")
            check("residual_prediction", not self.residual_prediction, "false for lapped transforms")
        else:
            check("slices", set(self.slices) == {self.context_width}, "all equal to model.context_width")

    @property
    def lapped(self) -> bool:
        """Whether y holds a picture's coefficients, as in the embedded models."""
        return self.transforms == "lapped"

    @property
    def latent_channels(self) -> int:
        return sum(self.slices)

    @property
    def hyper_channels(self) -> int:
        """The width of Φh."""
        return 2 * self.channels + 3 if self.lapped else 2 * self.latent_channels

    @property
    def variable_rate(self) -> bool:
        return len(self.lambdas) == 2

    def channels_of(self, index: int) -> slice:
        return slice(sum(self.slices[:index]), sum(self.slices[: index + 1]))

    def inter_heads(self, channels: int) -> int:
        """Returns the inter-slice context's heads over that many channels: as many equal ones as are wide enough, or
        one.
        """
        most = channels // (self.inter_head_width or self.context_width)
        return max((heads for heads in range(1, most + 1) if channels % heads == 0), default=1)

    def lambda_at(self, quality: Any) -> Any:
        """Returns λ for a quality, which is a number or an array."""
        return lambda_at(self.lambdas, quality)


def check_lambdas(lambdas: tuple[float, ...]) -> None:
    rising = len(lambdas) == 1 or (len(lambdas) == 2 and lambdas[0] < lambdas[1])
    require(rising and lambdas[0] > 0, "model.lambdas", "one positive λ, or a lower and a higher one", lambdas)


def lambda_at(lambdas: tuple[float, ...], quality: Any) -> Any:
    """Returns λ for a quality. Qualities are evenly spaced in its logarithm, as the paper's six are."""
    first, last = TRAINED_QUALITIES
    return lambdas[0] * (lambdas[-1] / lambdas[0]) ** ((quality - first) / (last - first))


def gain_at(config: Any, quality: Any) -> Any:
    """Returns √(λ / λ at quality 4), since the best quantisation step falls as 1 / √λ."""
    return (config.lambda_at(quality) / config.lambda_at(DEFAULT_QUALITY)) ** 0.5
