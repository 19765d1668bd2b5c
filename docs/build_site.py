"""Builds the notebooks and the manual into one Quarto site, from their stored outputs. `make docs` runs it."""

import inspect
import json
import re
import shutil
import subprocess
import sys
import textwrap
from html.parser import HTMLParser
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from nbdev.process import NBProcessor
from nbdev.processors import hide_, hide_line, strip_ansi

import deepmorph_nb as dm

ROOT = Path(__file__).parents[1]
SOURCE, SITE = ROOT / "build" / "site", ROOT / "_site"
MANUAL = "reference api settings files long-runs performance paper-gaps test-data formats call-path".split()
# Lines of 120 characters then fit a window of 1,400 pixels. A narrower one wraps them.
WIDTHS = {"sidebar-width": "220px", "body-width": "1000px", "margin-width": "170px", "gutter-width": "1em"}
LIBRARY = {
    "layers": "The full layer",
    "operators": "Operators",
    "kernels": "Kernels",
    "kernels/portable": "Kernels in PyTorch",
    "kernels/cpu": "Kernels for the CPU",
    "kernels/cuda": "Kernels for a GPU",
    "networks": "Networks by name",
    "files": "Files",
    "inputs": "Inputs",
    "training": "Training",
    "estimators": "Estimators",
    "datasets": "Data sets",
    "experiments": "Experiments",
    "plots": "Plots",
    "package": "The package",
}


def for_quarto(text: str) -> str:
    """Markdown as GitHub and JupyterLab read it, for Quarto. MathML needs no script, but has no equation tags."""
    text = re.sub(r"\\tag\{(\d+)\}", r"\\qquad \\text{(\1)}", text)
    text = text.replace("](figures/README.md", "](nbs/90_report.ipynb")  # the site shows them there
    return text.replace("#cell-id=", "#at-").replace("](README.md", "](index.md")


def front_matter(text: str) -> tuple[str, str]:
    """A page's title and subtitle as YAML, and the rest of it."""
    found = re.match(r"# (.*)\n+(?:> (.*)\n*)?", text + "\n")
    assert found, f"A page must start with its title, not with {text[:40]!r}."
    fields = {"title": found[1], "subtitle": found[2] or ""}
    return "---\n" + "".join(f"{k}: {json.dumps(v)}\n" for k, v in fields.items() if v) + "---\n", text[found.end() :]


def as_page(path: Path) -> dict[str, Any]:
    """A notebook without its hidden cells. Exported code stays in sight, since it is the subject."""
    title, *cells = NBProcessor(path, [strip_ansi, hide_line, hide_], process=True).nb.cells
    head, introduction = front_matter(title.source)
    page: list[dict[str, Any]] = [{"cell_type": "raw", "source": head}]
    page += [{"cell_type": "markdown", "source": for_quarto(introduction)}]
    for cell in cells:
        if "-" in cell.id:  # the paper's index links here
            page.append({"cell_type": "markdown", "source": f"[]{{#at-{cell.id}}}"})
        if cell.cell_type == "markdown":
            page.append({"cell_type": "markdown", "source": for_quarto(cell.source)})
        elif cell.source.strip():
            source = "#| echo: false\n" if "hide_input" in cell.directives_ else ""
            source += cell.source
            page.append({"cell_type": "code", "source": source, "outputs": cell.outputs, "execution_count": None})
    page = [cell | {"metadata": {}, "source": cell["source"].splitlines(keepends=True)} for cell in page]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return {"cells": page, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 4}


def described(name: str, thing: Any, level: str) -> str:
    """The signature and the docstring of a function, class or method, as Markdown."""
    parameters = [p for p in inspect.signature(thing).parameters.values() if not re.match("self|unknown|_", p.name)]
    call = str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))
    call = textwrap.fill(name + re.sub(r"Design\(widths.*\)\)", "Design())", call), 88, subsequent_indent="    ")
    parts = [f"{level} {name}", f"```python\n{call}\n```"]
    for paragraph in re.split(r"\n\n(?=\S)", inspect.getdoc(thing) or ""):
        heading, _, body = paragraph.partition(":\n")
        if heading == "Args":
            rows = re.findall(r"^(\w+): (.*(?:\n +.*)*)", textwrap.dedent(body), re.MULTILINE)
            lines = [f"| `{argument}` | {' '.join(text.split())} |" for argument, text in rows]
            paragraph = "\n".join(["| Argument | Meaning |", "|---|---------|", *lines])
        elif heading == "Example":
            paragraph = f"```python\n{textwrap.dedent(body)}\n```"
        elif heading == "Returns":
            paragraph = "**Returns:** " + " ".join(body.split())
        parts.append(paragraph)
    return "\n\n".join(parts)


def api_page() -> str:
    """Every public name, with its own methods and a link to the notebook that defines it."""
    parts = ["# API", "The docstrings of all public names, after `import deepmorph_nb as dm`."]
    for name in dm.__all__:
        thing = getattr(dm, name)
        (notebook,) = re.findall(r"File to edit: [./]*(\S+ipynb)", inspect.getsource(sys.modules[thing.__module__]))
        parts += [described(name, thing, "##"), f"Defined in [{notebook}](../{notebook})."]
        for method, function in inspect.getmembers(thing, inspect.isfunction) if inspect.isclass(thing) else ():
            is_ours = function.__module__.startswith("deepmorph_nb") and function.__doc__
            if is_ours and not method.startswith("_") and method != "layer":
                parts.append(described(f"{name}.{method}", function, "###"))
    return "\n\n".join(parts) + "\n"


def notebooks(folder: str) -> list[str]:
    """A folder's notebooks in reading order."""
    return [path.relative_to(ROOT).as_posix() for path in sorted((ROOT / "nbs" / folder).glob("*.ipynb"))]


def settings() -> dict[str, Any]:
    """Quarto's project file."""
    tour, *experiments = notebooks("")
    library = [{"section": title, "contents": notebooks(folder)} for folder, title in LIBRARY.items()]
    manual = [*(f"docs/{name}.md" for name in MANUAL), "data/README.md", "CHANGELOG.md", "CONTRIBUTING.md"]
    contents = [
        {"text": "Home", "href": "index.md"},
        tour,
        {"section": "The paper", "contents": notebooks("paper")},
        {"section": "Beyond the paper", "contents": notebooks("beyond")},
        {"section": "Experiments and results", "contents": experiments},
        {"section": "Manual", "contents": manual},
        {"section": "Inside the library", "contents": library},
    ]
    sidebar = {"style": "docked", "search": True, "collapse-level": 1, "contents": contents}
    html = {"theme": "cosmo", "toc": True, "html-math-method": "mathml", "css": "site.css", "highlight-style": "github"}
    return {
        "project": {"type": "website", "render": ["**/*.md", "**/*.ipynb"], "resources": ["LICENSE", "CITATION.cff"]},
        "website": {"title": "deepmorph_nb", "page-navigation": True, "sidebar": sidebar},
        "format": {"html": html | {"code-overflow": "wrap", "grid": WIDTHS}},
        "execute": {"enabled": False},
    }


def write_source() -> None:
    """Lays out what Quarto renders, in the project's own folders, so that relative links hold."""
    shutil.rmtree(SOURCE, ignore_errors=True)
    shutil.copytree(ROOT / "figures", SOURCE / "figures", ignore=shutil.ignore_patterns("*.md", "*.csv", "*.tex"))
    for name in ("LICENSE", "CITATION.cff", "docs/site.css"):
        shutil.copy(ROOT / name, SOURCE)
    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), ROOT / "data/README.md"]
    texts = {path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8") for path in pages}
    texts["index.md"], texts["docs/api.md"] = texts.pop("README.md"), api_page()
    files = {name: "\n".join(front_matter(for_quarto(text))) for name, text in texts.items()}
    for name in (name for folder in ("", "paper", "beyond", *LIBRARY) for name in notebooks(folder)):
        files[name] = json.dumps(as_page(ROOT / name))
    for name, text in (files | {"_quarto.yml": json.dumps(settings(), indent=1)}).items():
        (SOURCE / name).parent.mkdir(parents=True, exist_ok=True)
        (SOURCE / name).write_text(text, encoding="utf-8")


class Page(HTMLParser):
    """The anchors and the links of an HTML file."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.anchors, self.links = {""}, set[str]()
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.anchors |= {value for name, value in attrs if name == "id" and value}
        self.links |= {value for name, value in attrs if name in ("href", "src") and value}


def broken_links(site: Path) -> list[str]:
    """The links within `site` that lead to no file, or to no anchor in it."""
    pages, broken = {path.resolve(): Page(path) for path in site.rglob("*.html")}, []
    for path, page in pages.items():
        for link in (link for link in map(urlsplit, sorted(page.links)) if not link.scheme):
            target = (path.parent / unquote(link.path)).resolve() if link.path else path
            if not target.exists() or (target in pages and unquote(link.fragment) not in pages[target].anchors):
                broken.append(f"{path.relative_to(site.resolve())}: {link.geturl()}")
    return broken


def main() -> None:
    """Renders the site into _site/, and fails if a link is broken."""
    if not shutil.which("quarto"):
        sys.exit("The site needs Quarto. Get it from quarto.org, or with: conda install -c conda-forge quarto")
    write_source()
    subprocess.run(["quarto", "render", "--quiet"], cwd=SOURCE, check=True)
    shutil.rmtree(SITE, ignore_errors=True)
    shutil.move(SOURCE / "_site", SITE)
    if broken := broken_links(SITE):
        sys.exit("Broken links:\n" + "\n".join(broken))
    print("The site is in _site/. To read it with search: python3 -m http.server --bind 127.0.0.1 -d _site")


if __name__ == "__main__":
    main()
