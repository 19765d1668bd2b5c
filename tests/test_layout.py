"""The project's own rules: links, cells, imports and docstrings."""

import ast
import doctest
import inspect
import re

import nbformat
import numpy as np
import pytest
import torch
from conftest import ROOT

import deepmorph_nb as dm

NOTEBOOKS = {
    path: nbformat.read(path, 4).cells
    for path in sorted(ROOT.glob("nbs/**/*.ipynb"))
    if ".ipynb_checkpoints" not in path.parts
}
# A subpackage may import only from those on earlier lines.
LEVELS = [
    {"checks", "progress"},
    {"kernels"},
    {"operators"},
    {"layers"},
    {"networks", "data"},
    {"training"},
    {"experiments", "estimators"},
    {"plots"},
]


def test_every_link_resolves():
    pages = {path: path.read_text(encoding="utf-8") for name in ("*.md", "d*/*.md") for path in ROOT.glob(name)}
    for path, cells in NOTEBOOKS.items():
        pages[path] = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    links = [
        (path, target)
        for path, text in pages.items()
        for target in re.findall(r'(?:\]\(|src=")([^)"#\s]+)', text) + re.findall(r"`(tests/\w+\.py)`", text)
        if not target.startswith("http")
    ]
    assert len(links) > 100
    assert not [
        (path.name, to)
        for path, to in links
        if not ((path.parent / to).exists() or to.startswith("tests/") and (ROOT / to).exists())
    ]


def test_no_code_cell_is_over_50_lines():
    lengths = [
        (path.name, len(c.source.splitlines()))
        for path, cells in NOTEBOOKS.items()
        for c in cells
        if c.cell_type == "code"
    ]
    assert not [(name, lines) for name, lines in lengths if lines > 50]


def test_only_the_notebooks_that_users_run_take_parameters():
    for path, cells in NOTEBOOKS.items():
        tags = [tag for cell in cells for tag in cell.metadata.get("tags", [])]
        assert tags.count("parameters") == (path.parent.name == "nbs" and path.stem != "00_tour"), path.name


def test_a_module_is_found_from_its_path():
    folders = dict.fromkeys(("operators", "layers", "networks"), "method") | {"": "package"}
    for path, cells in NOTEBOOKS.items():
        for package, module in re.findall(r"default_exp (?:(\w+)\.)?([a-z]\w+)", "".join(c.source for c in cells)):
            assert (path.parent.name, path.stem[3:]) == (folders.get(package, package), module)


def test_imports_run_one_way():
    level = {name: number for number, names in enumerate(LEVELS) for name in names}
    for path in ROOT.glob("deepmorph_nb/*/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (
                node.level == 2 or (node.module or "").startswith("deepmorph_nb.")
            ):
                other = node.module.removeprefix("deepmorph_nb.").partition(".")[0]
                assert other == path.parent.name or level[other] < level[path.parent.name], f"{path} imports {other}"


@pytest.mark.parametrize("name", dm.__all__)
def test_help_names_each_argument_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = getattr(dm, name).__doc__
    arguments = set(inspect.signature(getattr(dm, name)).parameters) - {"unknown"}
    assert arguments == set(re.findall(r"^ +(\w+): ", text.partition("Args:")[2].partition("\n\n")[0], re.MULTILINE))
    example = doctest.DocTestParser().get_doctest(text, {"dm": dm, "np": np, "torch": torch}, name, None, None)
    results = doctest.DocTestRunner().run(example)
    assert results.attempted and not results.failed
