"""Runs the notebooks, and stores their outputs in them. `make outputs` runs it."""

import argparse
import os
import re
import shutil
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

ROOT = Path(__file__).parents[1]
# Lines that only tell of one run's progress, and the printed copy of a rendered table.
PASSING = re.compile(r"^(?:.* (?:of training )?to go.*|deepmorph_nb is compiling.*|\|.*\||)\n", re.MULTILINE)

PAPER = {"budget": "paper"}
PAVIA = {"scene": "pavia_university", "cube": "data/pavia_university/PaviaU_pca3.mat"}
FIXED = {"train_map": "data/pavia_university/TRpaviaU.mat", "test_map": "data/pavia_university/TSpaviaU.mat"}
SWEEP = {"scene": "indian_pines", "recipe": "modern", "methods": "deepmorphnet", "epochs": 20, "seeds": 3}
SWEEP |= {"per_class": 20, "components": "3,10", "settings": [{}, {"units": ["white_tophat", "black_tophat"]}]}

# An experiment's parameters, as its first cell names them, and the committed runs that spare it the training.
EXPERIMENTS: dict[str, tuple[dict[str, Any], str | None]] = {
    "30_synthetic": (PAPER, "paper"),
    "35_aerial": (PAPER | {"recipe": "paper_augmented", "image_size": 112, "epochs": 125}, "paper"),
    "40_pavia": (SWEEP, None),  # its pictures need the weights
    "45_segmentation": (PAPER | {"methods": "multiscale_morphnet"}, "beyond"),
    "47_few_labels": (PAPER, "few_labels"),
    "51_learned_or_frozen": (PAPER | PAVIA, "beyond"),
    "53_spatial_split": (PAPER | PAVIA | FIXED, "beyond"),
    "60_benchmarks": ({"sections": "", "out_dir": "runs"}, "benchmarks"),
}


def lay_out(folder: Path, data_dir: Path, committed_runs: str | None) -> None:
    """Makes `folder` look like the project, so that paths in outputs are relative and nothing of ours is changed."""
    (folder / "nbs").mkdir()
    (folder / "settings.ini").touch()
    (folder / "data").mkdir()
    for name, target in {path.name: path for path in (*data_dir.iterdir(), *(ROOT / "data").iterdir())}.items():
        (folder / "data" / name).symlink_to(target.resolve())
    if committed_runs:
        shutil.copytree(ROOT / "data/results" / committed_runs, folder / "runs")


def lasting_outputs(cell: Any) -> list[Any]:
    """What a reader should find below a cell. A widget needs a running kernel, so it is left out."""
    if "# Drawn when you run" in cell.source:
        return []
    outputs = [output for output in cell.outputs if not any("widget" in form for form in output.get("data", ()))]
    for output in outputs:
        if output.output_type == "stream":
            output.text = PASSING.sub("", output.text)
    return [output for output in outputs if output.get("text") != ""]


def store_outputs(path: Path, data_dir: Path) -> bool:
    """Whether the notebook ran to its end. If not, it is left as it was."""
    parameters, committed_runs = EXPERIMENTS.get(path.stem, ({}, None))
    stored = nbformat.read(path, 4)
    running = nbformat.read(path, 4)
    for cell in running.cells:
        if "parameters" in cell.metadata.get("tags", ()):
            cell.source += "".join(f"\n{name} = {value!r}" for name, value in parameters.items())
        if "#| eval: false" in cell.source:
            cell.source = ""
    with tempfile.TemporaryDirectory() as folder:
        lay_out(Path(folder), data_dir, committed_runs)
        start = folder if path.parent.name == "nbs" else path.parent
        client = NotebookClient(running, timeout=None, coalesce_streams=True, resources={"metadata": {"path": start}})
        try:
            client.execute()
        except CellExecutionError as error:
            print(f"{path} failed: {error}", file=sys.stderr)
            return False
    for cell, ran in zip(stored.cells, running.cells):
        if cell.cell_type == "code" and ran.source:
            cell.outputs = lasting_outputs(ran)
            if re.search(r"^#\| hide(_input)?$", cell.source, re.MULTILINE):
                cell.metadata["jupyter"] = {"source_hidden": True}
    nbformat.write(stored, path)
    print(path, flush=True)
    return True


def main() -> None:
    """Runs the notebooks and folders that the command line names, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("places", nargs="*", type=Path, default=[Path("nbs")])
    parser.add_argument("--data-dir", type=Path, default=ROOT / "data")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    paths = [path for place in options.places for path in (sorted(place.rglob("*.ipynb")) or [place])]
    paths = [path for path in paths if ".ipynb_checkpoints" not in path.parts]
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(options.jobs) as pool:
        has_run = list(pool.map(partial(store_outputs, data_dir=options.data_dir), paths))
    sys.exit(not all(has_run))


if __name__ == "__main__":
    main()
