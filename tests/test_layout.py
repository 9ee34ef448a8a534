import ast
import graphlib

import mlic_jax
from tests.helpers import ROOT, run

MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "mlic_jax").rglob("*.py")}


def imports_of(path):
    """Wherever they stand in the file."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)} & MODULES.keys()


def test_there_is_no_import_circle():
    graph = {name: set(imports_of(path)) for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES) > 50


def test_imports_point_one_way():
    order = """errors ops model distributions embedded progress storage engine forward baselines images data
        bitstream weights derived coding training evaluation check cli"""
    rank = {name: place for place, name in enumerate(order.split())}
    for name, path in MODULES.items():
        if name.count(".") > 1 and name != "mlic_jax.images.pillow":  # that one stands on top of the codec
            assert all(rank[other.split(".")[1]] <= rank[name.split(".")[1]] for other in imports_of(path)), name


def test_the_papers_model_runs_without_the_rest():
    script = "import sys, mlic_jax.model.mlic as m; m.param_shapes(m.ModelConfig(slices=(32,))); print(*sys.modules)"
    loaded = {name.split(".")[1] for name in run("-c", script).stdout.decode().split() if name.startswith("mlic_jax.")}
    assert loaded == {"errors", "ops", "arithmetic", "model"}


def test_every_public_name_is_there():
    assert all(callable(getattr(mlic_jax, name)) and getattr(mlic_jax, name).__doc__ for name in mlic_jax.__all__)
