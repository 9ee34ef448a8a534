import ast
import graphlib
import importlib.util
import shutil
import sys

import pytest

import mlic_jax
from tests.helpers import ROOT, copy_the_model_into, run

MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "mlic_jax").rglob("*.py")}


def imports_of(path):
    """Wherever they stand in the file."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name(
                "." * node.level + (node.module or ""), ".".join(path.relative_to(ROOT).parent.parts)
            )
            yield from {module, *(f"{module}.{alias.name}" for alias in node.names)} & MODULES.keys()


def test_there_is_no_import_circle():
    graph = {name: set(imports_of(path)) for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES) > 50


def test_imports_point_one_way():
    order = """errors torch_layouts ops model ssim metrics distributions embedded progress storage perceptual runtime
        engine forward layers baselines images data bitstream weights derived coding training evaluation check cli"""
    rank = {name: place for place, name in enumerate(order.split())}
    upward = {
        (name.removeprefix("mlic_jax."), other.removeprefix("mlic_jax."))
        for name, path in MODULES.items()
        for other in imports_of(path)
        if name.count(".") > 1 and name != "mlic_jax.images.pillow"  # that one stands on top of the codec
        if rank[other.split(".")[1]] > rank[name.split(".")[1]]
    }
    # The paper's model imports these only for a config that asks for them, as the next test shows.
    assert upward == {("model.families", "embedded.family"), ("model.quantizers", "embedded.trellis")}


def test_the_papers_model_needs_no_other_folder_and_hides_no_import(tmp_path):
    copy_the_model_into(tmp_path / "theirs")
    shutil.rmtree(tmp_path / "theirs/embedded")
    code = "from theirs.model import MLIC, ModelConfig; print(MLIC(ModelConfig()).bind({}).mem.slices[9].index)"
    assert run("-P", "-c", code, PYTHONPATH=str(tmp_path)).stdout == b"9\n"
    hiding = {path.name for path in (ROOT / "mlic_jax/model").glob("*.py") if "importlib" in path.read_text("utf-8")}
    assert hiding == {"__init__.py", "registry.py"}


COPY = """
import sys
sys.modules["mlic_jax"] = None  # so importing it fails
import jax, numpy
from theirs.model import MLIC, ModelConfig
small = {"channels": 8, "context_width": 4, "parameter_widths": (8,), "residual_prediction": False}
x = jax.numpy.ones((1, 20, 30, 3))
model = MLIC(ModelConfig(**small, slices=(4,)))
shapes = jax.eval_shape(model.init, jax.random.key(0), x)
out = jax.jit(model.apply)(jax.tree.map(lambda like: numpy.full(like.shape, 0.01, "f4"), shapes), x)
assert out.x_hat.shape == x.shape and 0 < out.y_bits.sum() < 1e6
lapped = MLIC(ModelConfig(**small, transforms="lapped", slices=(3,), trellis=9))
print(*sorted(jax.eval_shape(lapped.init, jax.random.key(0), x)["params"]))
"""


@pytest.mark.slow
def test_the_model_works_as_a_copy_in_another_package(tmp_path):
    copy_the_model_into(tmp_path / "theirs")
    assert run("-P", "-c", COPY, PYTHONPATH=str(tmp_path)).stdout == b"bank g_a g_s h_a h_s mem prior\n"


def test_the_model_imports_only_jax_and_flax():
    for name, path in MODULES.items():
        if name.split(".")[1] in ("model", "ops", "embedded", "errors"):
            for node in ast.parse(path.read_text(encoding="utf-8")).body:
                if isinstance(node, ast.Import) or (isinstance(node, ast.ImportFrom) and not node.level):
                    imported = getattr(node, "module", node.names[0].name).split(".")[0]
                    assert imported in {"jax", "flax", "numpy", *sys.stdlib_module_names}, name


def test_every_public_name_is_there():
    assert all(getattr(mlic_jax, name).__doc__ for name in mlic_jax.__all__)
