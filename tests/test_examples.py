import pytest

from tests.helpers import ROOT, copy_the_model_into, run

EXAMPLES = sorted(path.name for path in (ROOT / "examples").glob("*.py"))


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs(name):
    assert run(ROOT / "examples" / name).stdout


@pytest.mark.slow
def test_the_readmes_first_example_runs():
    run("-c", (ROOT / "README.md").read_text(encoding="utf-8").split("```python")[1].split("```")[0])


GUIDE = (ROOT / "docs/changing-the-model.md").read_text(encoding="utf-8")
USE = """
if "Mine" in globals() or "yours" in globals():
    import jax
    from mlic_jax.training.recipes import read_config
    from tests.helpers import SMALL_WIDTHS, photo
    fields = {} if "d" in globals() else {"model.config": SMALL_WIDTHS}
    config = read_config("mlicpp", settings={"model.name": "mine"} | fields).model
    codec = mlic_jax.Codec(config, architecture_of(config).initial_params(jax.random.key(0)))
    assert codec.decompress(codec.compress(photo(20, 40))).shape == (20, 40, 3)
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", range(1, GUIDE.count("```python") + 1))
def test_the_code_in_the_guide_to_changing_the_model_runs(number, tmp_path, monkeypatch):
    copy_the_model_into(tmp_path / "yours")
    monkeypatch.chdir(tmp_path)
    run("-c", GUIDE.split("```python")[number].split("```")[0] + USE)
