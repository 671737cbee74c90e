"""The manual's commands and code run, and so do the notebooks."""

import inspect
import re
import shlex
import shutil
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient
from support import ROOT

import il7jax
from il7jax._cli.app import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = sorted(command.callback.__name__ for command in app.registered_commands)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_hold(page, cli, tmp_path, monkeypatch):
    """`python` blocks run in order, as does each line of an `sh` block."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {"__name__": "manual"}
    for language, block in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
            continue
        for line in block.replace("\\\n", " ").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            ran = cli(*arguments)
            assert (program, ran.status) == ("il7jax", 0), f"{line}\n{ran.err}"
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_is_readable_and_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()


def test_help_imports_nothing_heavy():
    ran = subprocess.run([sys.executable, "-X", "importtime", "-m", "il7jax", "--help"], capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in ran.stderr.splitlines()}
    assert ran.returncode == 0 and "typer" in imported and not imported & {"jax", "pandas", "matplotlib"}


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_an_example_and_a_function(command, cli):
    assert f"il7jax {command}" in cli(command, "--help").out.split("Example")[1]
    assert inspect.isfunction(getattr(il7jax, command))


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in il7jax.__all__ if not re.search(rf"`{name}\b", text)] == []


def test_imports_run_one_way():
    layers = re.findall(r"^\| `(_\w+)/?`", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    for file in (ROOT / "il7jax").glob("_[!_]*/**/*.py"):
        own = layers.index(file.relative_to(ROOT / "il7jax").parts[0])
        for used in re.findall(r"from il7jax\.(_\w+)", file.read_text()):
            assert layers.index(used) <= own, f"{file.name} imports {used}"
