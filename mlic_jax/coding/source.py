"""A model together with where it was read from, so that whatever wrote a file can be found again."""

import functools
import os
from pathlib import Path

from mlic_jax.bitstream import container
from mlic_jax.coding.encoder import coder_for, encode
from mlic_jax.coding.options import Options
from mlic_jax.coding.picture import PictureCoder
from mlic_jax.errors import BadFileError, MlicError
from mlic_jax.images.picture import Picture
from mlic_jax.runtime import float_mode
from mlic_jax.weights import store
from mlic_jax.weights.tensors import Model


class SourcedCoder:
    """A training folder's weights change as its run goes on, so it keeps a copy of those that write a file."""

    @float_mode.standard()
    def __init__(self, model: Model, source: str | Path | None, range_coder: str) -> None:
        self.coder = coder_for(model, range_coder)
        is_local = source is not None and os.path.exists(path := os.path.expanduser(source))
        self.source = os.path.abspath(path) if is_local else source
        self._range_coder = range_coder
        self.keep = functools.cache(lambda: store.keep(self.source, model))
        self._found = functools.lru_cache(2)(self._find)
        self._standing_in = functools.lru_cache(2)(self.coder.as_synthesis_for)

    @float_mode.standard()
    def encode(self, picture: Picture, options: Options) -> bytes:
        options.check(self.coder.config)
        self.keep()
        return encode(self.coder, picture, options)

    @float_mode.standard()
    def decode(self, data: bytes, texture: bool = True, synthesis: "SourcedCoder | None" = None) -> Picture:
        """With `synthesis`, that model turns the stream into pixels."""
        file = container.unpack(data)
        try:
            decoder = self.coder.decoder_of(file)
        except BadFileError as refusal:
            try:
                decoder = self._found(file.model)
            except _NotKept:
                raise refusal from None
        if synthesis is None:
            return decoder.decode(data, texture=texture)
        other = synthesis._standing_in(decoder)
        try:
            return decoder.decode(data, texture=texture, decoder=other)
        except BadFileError:
            decoder.decode(data, texture=False)  # which raises if the file itself is at fault
            raise MlicError(
                f"model {other.model_id} cannot be the synthesis for this file, since the entropy models are not "
                "equal: their weights are, but they differ in their code or their settings"
            ) from None

    def _find(self, wanted: bytes) -> PictureCoder:
        if (model := store.find(self.source, wanted)) is None:
            raise _NotKept
        return coder_for(model, self._range_coder)


class _NotKept(Exception):
    """A miss is raised, so that it is not remembered: another process may yet keep those weights."""
