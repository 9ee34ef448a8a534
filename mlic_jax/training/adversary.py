"""A discriminator that learns to tell decoded pictures from real ones, and that the model learns to fool."""

import flax.linen as nn

from mlic_jax.errors import MlicError
from mlic_jax.model.registry import Registry

DISCRIMINATORS: Registry[type[nn.Module]] = Registry("discriminator", "register_discriminator")


def register_discriminator(name: str, discriminator: type[nn.Module]) -> None:
    """Lets a config pick your own discriminator, with `adversary.name = name`."""
    if not (isinstance(discriminator, type) and issubclass(discriminator, nn.Module)):
        raise MlicError(f"register_discriminator takes a subclass of flax.linen.Module, not {discriminator!r}")
    DISCRIMINATORS.add(name, discriminator, discriminator.__module__)
