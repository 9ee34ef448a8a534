import ast
import graphlib

import mlic_jax
from tests.helpers import ROOT

MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "mlic_jax").rglob("*.py")}


def imports_of(path):
    """Wherever they stand in the file."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)} & MODULES.keys()


def test_there_is_no_import_circle():
    graph = {name: set(imports_of(path)) for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES) > 50


def test_the_papers_model_stands_alone():
    for name, path in MODULES.items():
        if name.startswith(("mlic_jax.model.", "mlic_jax.ops.")):
            assert "lapped" not in path.read_text(encoding="utf-8").lower(), name
            assert {other.split(".")[1] for other in imports_of(path)} <= {
                "model",
                "ops",
                "errors",
                "schema",
                "registry",
            }


def test_every_public_name_is_there():
    assert all(callable(getattr(mlic_jax, name)) and getattr(mlic_jax, name).__doc__ for name in mlic_jax.__all__)
