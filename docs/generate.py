"""Writes the parts of the docs that come from declarations and records. `make figures` runs it."""

import inspect
import re
from pathlib import Path
from typing import Any

import pandas as pd

from deepmorph_nb.experiments.measurements import measurement_table
from deepmorph_nb.experiments.records import read_record
from deepmorph_nb.networks.registry import methods_for
from deepmorph_nb.training.recipes import RECIPES, get_recipe, segmentation_recipe
from deepmorph_nb.training.settings import heeded_settings

DOCS = Path(__file__).parent
BENCHMARKS = DOCS.parent / "data/results/benchmarks"
# Some benchmarks read better as a grid. These patterns find a figure's row and column in the name of its work.
GRIDS = {
    "peer": r"(?P<row>.*), both passes, (?P<column>.*), against",
    "fixed": r"(?P<row>.*), against (?P<column>.*)",
    "waiting": r"(?P<row>.*), (?P<column>.*)",
}


def markdown(rows: list[dict[str, str]]) -> str:
    table = pd.DataFrame(rows).fillna("")
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def meanings(recipe: Any) -> dict[str, str]:
    """Each setting's entry under `Args:` in the docstrings of a recipe and of its design."""
    entries = {}
    for owner in (*type(recipe).__mro__[::-1], *type(recipe.design).__mro__[::-1]):
        arguments = (inspect.getdoc(owner) or "").partition("Args:\n")[2].partition("\n\n")[0]
        for name, text in re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", arguments, re.MULTILINE):
            entries[name] = " ".join(text.split())
    return entries


def settings_table(recipes: dict[str, Any], tasks: list[str]) -> str:
    """Every setting, with its value in each of `recipes`, and the methods that use it."""
    heeded = {name: heeded_settings(method, task) for task in tasks for name, method in methods_for(task).items()}
    rows = []
    for setting, meaning in meanings(next(iter(recipes.values()))).items():
        users = [f"`{name}`" for name in heeded if setting in heeded[name]]
        others = [f"`{name}`" for name in heeded if setting not in heeded[name]]
        used_by = ", ".join(users) if len(users) <= len(others) else f"all but {', '.join(others)}"
        values = {title: str(recipe.settings()[setting]) for title, recipe in recipes.items()}
        rows.append({"Setting": f"`{setting}`", "Meaning": meaning, **values, "Used by": used_by if others else "all"})
    return markdown(rows)


def departures_table() -> str:
    rows = {}
    for task in ("images", "pixels", "masks"):
        for name, method in methods_for(task).items():
            cases = {"": method.defaults} | {f"For `{case}`: ": own for case, own in method.defaults_for.items()}
            texts = [start + ", ".join(f"`{k}={v}`" for k, v in own.items()) for start, own in cases.items() if own]
            if texts:
                rows[name] = {"Method": f"`{name}`", "Its defaults": ". ".join(texts)}
    return markdown(list(rows.values()))


def benchmark_table(names: list[str]) -> str:
    """The rows of some benchmarks' records, and the hardware behind them."""
    paths = [BENCHMARKS / f"{name}.json" for name in names]
    table = measurement_table(*paths).drop(columns=["Value", "Key"], errors="ignore").astype(str)
    if names[0] in GRIDS:
        cells = table.join(table["Work"].str.extract(GRIDS[names[0]]))
        grid = cells.pivot_table("Figure", "row", "column", aggfunc="first", sort=False)
        table = grid.rename_axis("Work").reset_index()
    machines = (read_record(path)["hardware"] for path in paths)
    hardware = {"{cpu} with {instructions}, threads: {threads}".format(**machine) for machine in machines}
    return f"{markdown(table.to_dict('records'))}\n*{'; '.join(sorted(hardware))}.*\n"


def generated(name: str) -> str:
    """The text of a generated block. The name "benchmarks a b" stands for the records a and b."""
    kind, *records = name.split()
    if kind == "benchmarks":
        return benchmark_table(records)
    classifiers = {f"`{name}`": get_recipe(name, "images") for name in RECIPES}
    classifiers["`modern`, on pixels"] = get_recipe("modern", "pixels")
    segmenters = {"Default": segmentation_recipe("pretrained_morphnet")}  # the default's, and two more settings
    return {
        "classifier settings": settings_table(classifiers, ["images", "pixels"]),
        "segmenter settings": settings_table(segmenters, ["masks"]),
        "method defaults": departures_table(),
    }[name]


def filled_pages() -> dict[Path, str]:
    """Each page, with fresh text between its marks `<!-- generated: NAME -->` and `<!-- end -->`."""
    marked = re.compile(r"(<!-- generated: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)
    pages = {path: path.read_text(encoding="utf-8") for path in DOCS.glob("*.md")}
    return {
        path: marked.sub(lambda mark: f"{mark[1]}\n{generated(mark[2])}\n{mark[3]}", text)
        for path, text in pages.items()
    }


if __name__ == "__main__":
    for path, text in filled_pages().items():
        path.write_text(text, encoding="utf-8")
