"""Reading and replaying jaxprs. All that differs between the JAX releases that we support is in this file."""

import functools
import math
import os
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import source_info_util
from jax.extend.core import Literal

T = TypeVar("T")
Jaxpr = Any  # closed or open
Equation = Any
_CALLS = {
    "jit", "pjit", "closed_call", "core_call", "eval_jaxpr", "remat", "remat2", "checkpoint",
    "custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr", "custom_vmap_call",
}  # fmt: skip
_LIBRARIES = ["jax", "flax", "equinox", "jaxtyping", "einops", "mlic_jax"]
_MODELS = tuple(os.path.join(os.path.dirname(os.path.dirname(__file__)), name, "") for name in ("model", "embedded"))


def _opened(jaxpr: Jaxpr) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def equations(jaxpr: Jaxpr) -> list[Equation]:
    return _opened(jaxpr).eqns


def inputs(jaxpr: Jaxpr) -> list[Any]:
    return _opened(jaxpr).invars


def walk(jaxpr: Jaxpr) -> Iterator[Equation]:
    """Yields every equation, at any depth."""
    for equation in equations(jaxpr):
        yield equation
        for inner in inside(equation):
            yield from walk(inner)


def inside(equation: Equation) -> list[Jaxpr]:
    if (body := called(equation)) is not None:
        return [body]
    values = (each for value in equation.params.values() for each in (value if type(value) is tuple else [value]))
    return [value for value in values if hasattr(getattr(value, "jaxpr", value), "eqns")]


def called(equation: Equation) -> Jaxpr | None:
    """Returns the body, if the equation is a plain call of it when nothing is differentiated."""
    options = equation.params
    if equation.primitive.name in _CALLS:
        return next(options[key] for key in ("jaxpr", "call_jaxpr", "fun_jaxpr", "call") if key in options)
    if equation.primitive.name == "call_hi_primitive":  # such as searchsorted, which JAX expands only to compile it
        expand = functools.partial(equation.primitive.to_lojax, **options)
        return jax.make_jaxpr(expand)(*(shape_of(each.aval) for each in equation.invars))
    return None


def macs(equation: Equation) -> int:
    """Returns the multiply-accumulates of its convolutions and matrix products."""
    options, name = equation.params, equation.primitive.name
    if name == "dot_general":
        summed = (equation.invars[0].aval.shape[axis] for axis in options["dimension_numbers"][0][0])
        return equation.outvars[0].aval.size * math.prod(summed)
    if name == "conv_general_dilated":
        kernel = equation.invars[1].aval
        each = kernel.size // kernel.shape[options["dimension_numbers"].rhs_spec[0]]
        return equation.outvars[0].aval.size * each // math.prod(options["lhs_dilation"])
    bodies = inside(equation)[-1:] if name == "cond" else inside(equation)
    return options.get("length", 1) * sum(macs(each) for body in bodies for each in equations(body))


def made_by(jaxpr: Jaxpr) -> Iterator[Any]:
    """Yields the abstract value of everything that a jaxpr computes, at any depth."""
    return (each.aval for equation in walk(jaxpr) for each in equation.outvars)


def any_narrow_float(avals: Iterable[Any]) -> bool:
    """Returns whether any of these values is a float of 16 bits or fewer, which machines round far less alike."""
    dtypes = {each.dtype for each in avals if hasattr(each, "dtype")}
    return any(jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4 for dtype in dtypes)


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def interpret(
    jaxpr: Jaxpr,
    arguments: Sequence[T],
    apply: Callable[[Equation, list[T]], Sequence[T]],
    lift: Callable[[Any, Any], T] = lambda value, aval: value,
) -> list[T]:
    """Goes through a jaxpr with `apply(equation, inputs)`. Its constants go through `lift(value, aval)`."""
    plain, constants = _opened(jaxpr), getattr(jaxpr, "consts", ())
    values = {name: lift(value, name.aval) for name, value in zip(plain.constvars, constants, strict=True)}
    values.update(zip(plain.invars, arguments, strict=True))

    def read(name: Any) -> T:
        return lift(name.val, name.aval) if isinstance(name, Literal) else values[name]

    for equation in plain.eqns:
        values.update(zip(equation.outvars, apply(equation, [read(name) for name in equation.invars]), strict=True))
    return [read(name) for name in plain.outvars]


def replay(equation: Equation, inputs: Sequence[Any]) -> list[Any]:
    """Does in JAX what the equation did."""
    options = equation.primitive.get_bind_params(equation.params)
    functions, options = options if isinstance(options, tuple) else ((), options)
    names = source_info_util.current_name_stack() + equation.source_info.name_stack
    with source_info_util.user_context(equation.source_info.traceback, name_stack=names), equation.ctx.manager:
        result = equation.primitive.bind(*functions, *inputs, **options)
    return result if equation.primitive.multiple_results else [result]


def scan_parts(options: dict[str, Any], inputs: Sequence[T]) -> tuple[list[T], list[T], list[T]]:
    """Returns a scan's constants, its carry, and what it goes along."""
    if "ft_in" in options:
        fixed, carried, _ = (len(list(part)) for part in options["ft_in"].update(list(range(len(inputs)))).unpack())
    else:
        fixed, carried = options["num_consts"], options["num_carry"]
    return list(inputs[:fixed]), list(inputs[fixed : fixed + carried]), list(inputs[fixed + carried :])


def default_platform(options: dict[str, Any]) -> int:
    """Returns the branch of `lax.platform_dependent` that suits any machine: its default, or else the CPU's."""
    platforms = options["platforms"]
    if options.get("has_default"):
        return len(platforms)
    return platforms.index(None) if None in platforms else next(i for i, p in enumerate(platforms) if "cpu" in p)


def _is_library(path: str) -> bool:
    folders = [os.path.dirname(module.__file__ or "") for name in _LIBRARIES if (module := sys.modules.get(name))]
    standard = os.path.dirname(path) == sysconfig.get_path("stdlib")
    return standard or path.startswith(tuple(folder + os.sep for folder in folders))


def caller() -> str:
    """Returns the user's line that led here."""
    frames = (frame for frame in traceback.extract_stack()[::-1] if not _is_library(frame.filename))
    return next((f"{frame.filename}:{frame.lineno}" for frame in frames), "the forward pass")


def location(nesting: Sequence[Equation], ours: bool = False) -> str:
    """Returns the user's lines that led to an equation, from the innermost out.

    `nesting` is it, then the calls around it.
    With `ours`, the lines of this package's models count as the user's.
    """
    lines = []
    for equation in nesting:
        for frame in getattr(equation.source_info.traceback, "frames", ()):
            if "trace_to_" in frame.function_name and _is_library(frame.file_name):
                break  # JAX keeps traces, so what lies beyond may be some earlier caller
            if not _is_library(frame.file_name) or (ours and frame.file_name.startswith(_MODELS)):
                lines.append(f"{frame.file_name}:{frame.line_num}")
    first, *others = dict.fromkeys(lines or ["the forward pass"])
    return f"{first} (called from {', '.join(others[-3:])})" if others else first
