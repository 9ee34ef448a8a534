"""The manual's links lead somewhere, its commands parse, and its guides run."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from mlic_jax import cli
from mlic_jax.images.reading import read_picture
from mlic_jax.training.recipes import read_config
from tests.evaluation.test_vtm import build_stand_in
from tests.helpers import ROOT, environment, photo, run, saved

PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    ROOT / "configs/embedded/README.md",
    *sorted(ROOT.glob("docs/*.md")),
]
GUIDES = {  # and some of the files that each leaves
    "reproducing-the-paper.md": ("runs/q5/model.safetensors", "kodak.json", "clic.json"),
    "evaluating-a-model.md": ("kodak.png", "tuned.json", "tuned.pdf"),
    "changing-the-model.md": ("l1.mlic", "gated.mlic", "runs/copied/model.safetensors", "tuned.png"),
}
BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
# Shell functions, in place of the programs that need the network or a cloud. MLIC is what stands for our own.
SHELL = """
set -e
for program in pip hf 7z git cmake make sed gcloud on_all; do eval "$program() { :; }"; done
mlic() { MLIC "$@"; }
python() { case $1 in train.py | eval.py) MLIC "${1%.py}" "${@:2}" ;; esac; }
"""


def page_name(page):
    return str(page.relative_to(ROOT))


each_page = pytest.mark.parametrize("page", PAGES, ids=page_name)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def links(page):
    """Each one's file and anchor, less those to the web."""
    targets = re.findall(r"\]\(([^)]+)\)", re.sub(r"`[^`]*`", "code", prose(page)))
    parts = (target.partition("#") for target in targets if not target.startswith("https://"))
    return [((page.parent / name).resolve() if name else page, anchor) for name, _, anchor in parts]


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_every_link_leads_somewhere(page):
    assert [(str(path), to) for path, to in links(page) if not path.exists() or (to and to not in anchors(path))] == []


def test_the_readme_leads_to_every_page():
    assert set(ROOT.glob("docs/*.md")) <= {path for path, _ in links(ROOT / "README.md")}


def test_the_pages_that_the_source_names_exist():
    sources = [path for ending in ("py", "c", "h") for path in ROOT.glob(f"mlic_jax/**/*.{ending}")]
    named = {name for path in sources for name in re.findall(r"docs/[\w-]+\.md", path.read_text(encoding="utf-8"))}
    assert len(named) > 3 and [name for name in named if not (ROOT / name).exists()] == []


def shell_code(page):
    return "\n".join(code for language, code in blocks(page) if language == "sh" and ".venv" not in code)


@each_page
def test_the_scripts_that_it_names_exist(page):
    text = page.read_text(encoding="utf-8")
    modules = [
        f"{name.replace('.', '/')}.py" for name in re.findall(r"python -m ((?:benchmarks|scripts|tests)\.\w+)", text)
    ]
    files = re.findall(r"\b(?:benchmarks|scripts|tests|examples|mlic_jax)/[\w/]+\.py", text)
    assert [name for name in modules + files if not (ROOT / name).exists()] == []


def test_the_command_lines_page_has_the_options_that_the_commands_have():
    shown = set(
        re.findall(r"--[a-z-]{2,}", (ROOT / "docs/command-line.md").read_text(encoding="utf-8").replace("---", ""))
    )
    commands = cli._parsers()[1]
    usage = " ".join(commands[name].format_usage() for name in ("compress", "decompress", "info"))
    assert shown - {"--help"} == set(re.findall(r"--[a-z-]+", usage))


@pytest.mark.skipif(sys.platform == "win32", reason="the commands are for a POSIX shell")
@pytest.mark.parametrize("page", [page for page in PAGES if "mlic " in shell_code(page)], ids=page_name)
def test_every_command_parses_and_names_real_recipes_and_keys(page, tmp_path):
    script = re.sub(r"on_all '.*?env/bin/(mlic [^'>]*)[^']*'", r"\1", shell_code(page))
    printing = 'MLIC() { printf "%q " "$@"; echo; }; cp() { :; }\n'
    shell = subprocess.run(["bash", "-c", printing + SHELL + script], cwd=tmp_path, capture_output=True, check=True)
    commands = [shlex.split(line) for line in shell.stdout.decode().splitlines()]
    assert len(commands) >= len(re.findall(r"^ *(mlic|python (train|eval).py) ", script, re.MULTILINE)) > 0
    for words in commands:
        arguments = vars(cli._parsers()[0].parse_args(words))
        # Plugins and a reader's own configs come with a guide, which is followed below.
        if arguments.get("config") and not (arguments["plugin"] or arguments["config"].endswith(".toml")):
            read_config(arguments["config"], arguments.get("set") or [])


@pytest.mark.slow
def test_the_readmes_code_runs():
    (code,) = (code for language, code in blocks(ROOT / "README.md") if language == "python")
    run("-c", code)


@pytest.mark.slow
@pytest.mark.parametrize("guide", GUIDES)
def test_a_guide_can_be_followed_from_top_to_bottom(guide, tmp_path, monkeypatch):
    """Blocks that start with a file's name are saved, and the others are run. `tests/scaled_down.py` makes it quick."""
    monkeypatch.chdir(tmp_path)
    pictures = np.split(photo(192, 5 * 192), 5, axis=1)
    for name, picture in zip(("photo", "photos/a", "photos/b", "held_out/a", "set/a"), pictures, strict=True):
        Path(name).parent.mkdir(exist_ok=True)
        Path(f"{name}.png").write_bytes(saved(picture))
    build_stand_in(Path("vtm"))
    shutil.copytree(ROOT / "mlic_jax", "clone/mlic_jax", ignore=shutil.ignore_patterns("__pycache__", "built"))
    ours = f'MLIC() {{ {shlex.quote(sys.executable)} -m tests.scaled_down "$@"; }}\n'
    ours += 'cp() { command cp "${@/#mlic_jax/clone/mlic_jax}"; }\n'
    for language, code in blocks(ROOT / "docs" / guide):
        if name := re.match(r"# (\w+\.(py|toml))\n", code):
            Path(name[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            run("-c", code)
        else:
            script = ours + SHELL + code
            variables = environment(MLIC_CACHE_DIR=str(tmp_path / "cache"))
            result = subprocess.run(["bash", "-c", script], capture_output=True, env=variables)
            assert result.returncode == 0, code + result.stderr.decode()
    assert all(Path(name).stat().st_size for name in GUIDES[guide])
    if guide == "changing-the-model.md":
        assert all(read_picture(Path(name)).pixels.shape == pictures[0].shape for name in ("gated.png", "copied.png"))
