"""The project's own rules: links, cells, imports and docstrings."""

import ast
import doctest
import graphlib
import inspect
import json
import re
import runpy
from importlib.util import resolve_name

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
    {"checks", "deferred", "progress", "stopping", "units"},
    {"upgrade"},
    {"kernels"},
    {"operators"},
    {"layers", "losses"},
    {"networks", "files"},
    {"inputs"},
    {"training"},
    {"estimators", "datasets"},
    {"experiments"},
    {"plots"},
]


def test_every_link_resolves():
    pages = {path: path.read_text(encoding="utf-8") for name in ("*.md", "d*/*.md") for path in ROOT.glob(name)}
    for path, cells in NOTEBOOKS.items():
        pages[path] = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    links = [
        (path, target)
        for path, text in pages.items()
        for target in re.findall(r'(?:\]\(|src=")([^)"#\s]+)', text) + re.findall(r"`(tests/[\w/]+\.py)`", text)
        if not target.startswith("http")
    ]
    assert len(links) > 100
    assert not [
        (path.name, to)
        for path, to in links
        if not ((path.parent / to).exists() or to.startswith("tests/") and (ROOT / to).exists())
    ]


def test_the_generated_parts_of_the_docs_are_current():
    for path, text in runpy.run_path(ROOT / "docs/generate.py")["filled_pages"]().items():
        assert path.read_text(encoding="utf-8") == text, f"{path.name}: run `make figures`."


def test_the_papers_index_is_whole():
    index = "\n".join(cell.source for cell in NOTEBOOKS[ROOT / "nbs/paper/00_index.ipynb"])
    links = re.findall(r"\[((?:Eq\.|Algorithm|Figure|Table) \w+)\]\((\S+)#cell-id=([\w-]+)\)", index)
    numbers = {"Eq.": range(1, 31), "Algorithm": [1], "Figure": range(1, 14), "Table": ["I", "II", "III"]}
    assert sorted(item for item, *_ in links) == sorted(f"{kind} {n}" for kind in numbers for n in numbers[kind])
    for item, path, name in links:
        (cell,) = (cell for cell in NOTEBOOKS[(ROOT / "nbs/paper" / path).resolve()] if cell.id == name)
        kind, number = item.split()
        shown = {form: data for output in cell.get("outputs", ()) for form, data in output.get("data", {}).items()}
        if kind == "Table":
            assert "<th>Paper (%)</th>" in shown["text/html"], item
            assert {"I": "Squares", "II": "UC Merced", "III": "Pavia University"}[number] in shown["text/html"], item
        elif kind == "Figure":
            assert "image/png" in shown or (number in "567" and "# Drawn when you run" in cell.source), item
        else:
            assert {"Eq.": f"\\tag{{{number}}}", "Algorithm": "Forward"}[kind] in cell.source, item


def test_each_folder_is_numbered_and_in_the_sites_sidebar():
    sidebar = json.dumps(runpy.run_path(ROOT / "docs/build_site.py")["settings"]())
    assert [path for path in NOTEBOOKS if path.relative_to(ROOT).as_posix() not in sidebar] == []
    for folder in {path.parent for path in NOTEBOOKS} - {ROOT / "nbs"}:
        numbers = [int(path.name[:2]) for path in NOTEBOOKS if path.parent == folder]
        assert numbers == list(range(numbers[0], numbers[0] + len(numbers))), folder


def test_no_notebook_stores_a_picture_of_other_peoples_data():
    drawn = [cell for cells in NOTEBOOKS.values() for cell in cells if "# Drawn when you run" in cell.source]
    assert drawn and not any(cell.outputs for cell in drawn)


def test_only_the_notebooks_that_users_run_take_parameters():
    for path, cells in NOTEBOOKS.items():
        tags = [tag for cell in cells for tag in cell.metadata.get("tags", [])]
        assert tags.count("parameters") == (path.parent.name == "nbs" and path.stem != "00_tour"), path.name


def test_a_module_is_found_from_its_path():
    for path, cells in NOTEBOOKS.items():
        for package, module in re.findall(r"default_exp (?:([\w.]+)\.)?([a-z]\w+)", "\n".join(c.source for c in cells)):
            folder = ".".join(path.relative_to(ROOT / "nbs").parent.parts)
            assert path.stem[3:] == module and folder in (package or "package", "paper", "beyond"), path


def imported_names(package, source):
    """All that a module of `package` imports, in any way, as full names."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Constant) and re.fullmatch(r"deepmorph_nb\.[\w.]+", str(node.value)):
            names.append(node.value)
    return names


def upward_imports(own, package, source):
    """The parts of the package that the part `own` imports against the order."""
    level = {name: number for number, names in enumerate(LEVELS) for name in names}
    names = imported_names(package, source)
    found = {name.split(".")[1] for name in names if name.startswith("deepmorph_nb.")}
    return [name for name in found & level.keys() if name != own and level[name] >= level[own]]


@pytest.mark.parametrize(
    "line",
    [
        "import deepmorph_nb.plots.panels",
        "from ...plots.panels import show_row",
        "from deepmorph_nb import plots",
        "import_module('deepmorph_nb.plots.panels')",
    ],
)
def test_an_upward_import_is_noticed(line):
    assert upward_imports("kernels", "deepmorph_nb.kernels.cpu", line) == ["plots"]


def test_imports_run_one_way():
    paths = [path.relative_to(ROOT) for path in ROOT.glob("deepmorph_nb/**/[a-z]*.py")]
    modules = {".".join(path.with_suffix("").parts): path for path in paths}
    imports = {}
    for module, path in modules.items():
        package, source = module.rpartition(".")[0], (ROOT / path).read_text(encoding="utf-8")
        assert not upward_imports(module.split(".")[1], package, source), path
        names = imported_names(package, source)
        imports[module] = {*names, *(name.rpartition(".")[0] for name in names)} & modules.keys() - {module}
    graphlib.TopologicalSorter(imports).prepare()  # raises at a cycle


@pytest.mark.parametrize("name", dm.__all__)
def test_help_names_each_argument_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = getattr(dm, name).__doc__
    arguments = set(inspect.signature(getattr(dm, name)).parameters) - {"unknown"}
    assert arguments == set(re.findall(r"^ +(\w+): ", text.partition("Args:")[2].partition("\n\n")[0], re.MULTILINE))
    example = doctest.DocTestParser().get_doctest(text, {"dm": dm, "np": np, "torch": torch}, name, None, None)
    results = doctest.DocTestRunner().run(example)
    assert results.attempted and not results.failed


def test_stored_outputs_are_fit_to_read():
    for path, cells in NOTEBOOKS.items():
        for output in (output for cell in cells for output in cell.get("outputs", ())):
            assert output.get("name") != "stderr", f"{path.name} has a red output"
            assert not re.search(r"^\|:?--", output.get("text", ""), re.MULTILINE), f"{path.name} has a raw table"


def test_stored_outputs_name_no_local_path():
    local = re.compile(r"ipykernel_\d|site-packages|/(?:tmp|home|Users)/")
    outputs = [
        (path, output) for path, cells in NOTEBOOKS.items() for cell in cells for output in cell.get("outputs", ())
    ]
    assert not [
        path.name for path, o in outputs if local.search(o.get("text") or o.get("data", {}).get("text/plain", ""))
    ]
