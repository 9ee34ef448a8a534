"""Tells when the model's code has changed within this process, as it does when a notebook patches or reloads it."""

import sys
from collections.abc import Hashable
from typing import Any

import mlic_jax.embedded.family  # so that a later import of these is not taken for a change
import mlic_jax.embedded.trellis
import mlic_jax.model.mlic  # noqa: F401

_FOLDERS = ("mlic_jax.model.", "mlic_jax.ops.", "mlic_jax.embedded.")


def of_the_model() -> tuple[Hashable, ...]:
    """Returns the classes, functions and constants that the model's modules and their classes now hold."""
    modules = [module for name, module in sorted(sys.modules.copy().items()) if name.startswith(_FOLDERS)]
    members = [each for module in modules for each in _members(module)]
    classes = [each for each in members if isinstance(each, type) and each.__module__.startswith(_FOLDERS)]
    return (*members, *(each for kind in classes for each in _members(kind)))


def _members(holder: Any) -> list[Hashable]:
    return [each for each in vars(holder).copy().values() if callable(each) or isinstance(each, int | float | property)]
