"""What every model's picture coder has. mlic.py has the one for MLIC++, and registered.py that for a forward pass."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mlic_jax.bitstream import container
from mlic_jax.coding.targets import Compress
from mlic_jax.coding.texture import chunk, noise
from mlic_jax.errors import BadFileError, MlicError
from mlic_jax.images import fidelity, outliers
from mlic_jax.images.picture import Picture
from mlic_jax.model.config import DEFAULT_QUALITY
from mlic_jax.runtime import forks
from mlic_jax.weights import store
from mlic_jax.weights.tensors import Model, model_id


class Candidate(NamedTuple):
    """A file that the encoder might write."""

    effort: int
    file: container.File
    synthesise: Callable[[], np.ndarray] | None  # gives its pixels. It is None if there is no other to compare with


class PictureCoder:
    """One model's way between pixels and a file's tiles. encoder.py and decoder.py do the rest, for any model."""

    def __init__(self, model: Model, coder: str = "lax") -> None:
        self.model = model
        self.config = model.config
        self.range_coder = coder
        # A training folder's weights change as its run goes on, so it keeps a copy of those that write a file.
        self.source: str | Path | None = None
        self.keep_weights = functools.cache(lambda: store.keep(self.source, model))
        self.earlier: list[tuple[bytes, PictureCoder]] = []  # the last two of those that were read back, by id
        self.as_synthesis_for = functools.lru_cache(2)(self._as_synthesis_for)

    @forks.cached_property
    def model_id(self) -> str:
        return model_id(self.model).hex()

    def decoder_of(self, file: container.File) -> "PictureCoder":
        if file.model.hex() == self.model_id or file.model == model_id(self.model, with_unused=True):
            return self
        raise BadFileError(
            f"the file needs model {file.model.hex()}, and this is model {self.model_id}; "
            "pass the model that wrote it (--model)"
        )

    def compressor(self, empty: container.File, rgb: np.ndarray) -> Compress:
        """Returns the function that fills a file with these pixels: uint8, or for a deep file floats from 0 to 1."""
        raise NotImplementedError

    def at_quality(self, empty: container.File, quality: float) -> container.File:
        """Returns the file with the nearest quality that its header can hold, if the model takes one."""
        stored = round(float(quality) * container.QUALITY_STEPS) / container.QUALITY_STEPS
        return empty._replace(quality=stored if self.config.variable_rate else None)

    def best(self, rgb: np.ndarray, candidates: Iterable[Candidate]) -> tuple[int, bytes]:
        """Returns the effort and the bytes with the least real rate + λ · distortion, so none loses to effort 0."""

        def scored(candidate: Candidate) -> tuple[float, int, bytes]:
            effort, file, synthesise = candidate
            data = container.pack(file)
            if synthesise is None:
                return 0, effort, data
            lmbda = self.config.lambda_at(DEFAULT_QUALITY if file.quality is None else file.quality)
            error = distortion(self.config.metric, file, rgb, synthesise())
            return 8 * len(data) / (rgb.size // 3) + lmbda * error, effort, data

        return min(map(scored, candidates), key=lambda result: result[0])[1:]

    def synthesise(self, file: container.File, bits: np.ndarray | None) -> np.ndarray:
        """Returns RGB as uint8, or for a deep file as floats from 0 to 1.

        A model that can adds each cell's bits to `bits`.
        """
        raise NotImplementedError

    def _as_synthesis_for(self, writer: "PictureCoder") -> "PictureCoder":
        """Returns this model as a decoder of the writer's files, or refuses if their entropy models differ."""
        if type(self) is not type(writer):
            reason = "one is a registered model, and the other is MLIC++ on its integer path"
        elif self.config.variable_rate != writer.config.variable_rate:
            reason = "one serves every rate, and the other has one fixed rate"
        else:
            decoder = self._with_lambdas(writer.config.lambdas)
            ours, theirs = decoder.entropy_model(), writer.entropy_model()
            names = (
                n for n in sorted(ours.keys() | theirs.keys()) if not np.array_equal(ours.get(n, ()), theirs.get(n, ()))
            )
            if (name := next(names, None)) is None:
                return decoder
            reason = f"they differ in {name}. Fine-tune g_s with all else frozen"
        raise MlicError(
            f"model {self.model_id} cannot be the synthesis for a file of model {writer.model_id}, "
            f"since their entropy models are not equal: {reason}"
        )

    def entropy_model(self) -> dict[str, Any]:
        """Returns the settings and the weights that decide how a stream is read, by name."""
        raise NotImplementedError

    def _with_lambdas(self, lambdas: tuple[float, ...]) -> "PictureCoder":
        """A file's quality stands for a λ of the model that wrote it."""
        if lambdas == self.config.lambdas:
            return self
        config = dataclasses.replace(self.config, lambdas=lambdas)
        return type(self)(self.model._replace(config=config), self.range_coder)

    def decode(
        self, data: bytes, bits: np.ndarray | None = None, texture: bool = True, decoder: "PictureCoder | None" = None
    ) -> Picture:
        """Returns a file's picture. `decoder` is from `as_synthesis_for`, to use another model's synthesis."""
        file = container.unpack(data)
        if decoder is None:
            decoder = self.decoder_of(file)
        else:  # a probe is of the writer's synthesis
            file = file._replace(chunks={k: v for k, v in file.chunks.items() if not k.startswith("probe")})
        rgb = np.require(decoder.synthesise(file, bits), requirements=["C", "W"])
        if texture and "texture" in file.chunks:
            noise.add(rgb, chunk.unpack(file.chunks["texture"], file.height, file.width))
        pixels = samples(file, rgb)
        outliers.restore(pixels, file.chunks.get("outliers", b""), file.bits)
        alpha = container.unpack_alpha(file) if file.alpha else None  # only now: a few bytes can claim any size
        pixels = pixels if alpha is None else np.dstack([pixels, alpha])
        return Picture(pixels, file.profile, tags=file.tags, bits=file.bits)


def samples(file: container.File, rgb: np.ndarray) -> np.ndarray:
    """Returns the file's grey or RGB pixels, at its depth."""
    depth = file.depth
    if not (file.grey or file.neutral):
        return depth.from_unit(rgb) if depth else rgb
    grey = (
        depth.from_unit(rgb.mean(axis=2)) if depth else ((rgb.sum(axis=2, dtype=np.uint16) + 1) // 3).astype(np.uint8)
    )
    return grey if file.grey else grey[..., None].repeat(3, axis=2)


def out_of_255(rgb: np.ndarray) -> np.ndarray:
    return rgb if rgb.dtype == np.uint8 else rgb * 255


def distortion(metric: str, file: container.File, original: np.ndarray, synthesised: np.ndarray) -> float:
    """Returns what λ multiplies, between what a compressor was given and what `synthesise` gives."""
    picture = Picture(samples(file, synthesised), bits=file.bits)
    decoded = picture.unit_rgb(file.depth) if file.depth else picture.rgb()
    pair = out_of_255(original), out_of_255(decoded)
    return fidelity.mse(*pair) if metric == "mse" else 1 - fidelity.ms_ssim(*pair)
