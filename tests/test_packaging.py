"""The export is current, and the wheel works away from the checkout."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from conftest import ROOT, run_python

WITHOUT_JUPYTER = """
import sys
sys.modules.update(dict.fromkeys(["IPython", "ipykernel", "nbdev", "fastcore", "papermill", "tensorly"]))
import numpy as np, deepmorph_nb as dm
assert all(getattr(dm, name) for name in dm.__all__)
print(dm.__file__, dm.dilation(np.eye(3, dtype=np.float32), np.ones((3, 3))).sum())
"""


@pytest.fixture
def checkout(tmp_path):
    for name in ("nbs", "deepmorph_nb"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__", ".ipynb*"))
    for name in ("settings.ini", "setup.py", "pyproject.toml", "README.md", "LICENSE", "CITATION.cff"):
        shutil.copy(ROOT / name, tmp_path)
    return tmp_path


def modules(root):
    paths = [path for path in (root / "deepmorph_nb").rglob("*.py") if path.name != "_modidx.py"]  # nbdev's own
    return {path.relative_to(root): path.read_text() for path in paths}


def test_export_is_current(checkout):
    subprocess.run([Path(sys.executable).with_name("nbdev-export")], cwd=checkout, check=True)
    assert modules(checkout) == modules(ROOT), "Run `make export`."


@pytest.mark.slow
def test_wheel_works_without_jupyter_or_a_writable_cache(checkout, tmp_path_factory):
    run_python("-m", "build", "--wheel", "--no-isolation", cwd=checkout)
    site = tmp_path_factory.mktemp("site")
    with zipfile.ZipFile(next(checkout.glob("dist/*.whl"))) as wheel:
        wheel.extractall(site)
        assert {"py.typed", "checksums.txt", "LICENSE", "CITATION.cff"} <= {
            Path(name).name for name in wheel.namelist()
        }
    # A file in place of each cache folder stops even a user whom permissions do not.
    blocked = site / "deepmorph_nb" / "kernels" / "cpu" / "__pycache__"
    blocked.touch()
    output = run_python("-c", WITHOUT_JUPYTER, cwd=site, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert output.split() == [str(site / "deepmorph_nb" / "__init__.py"), "9.0"]


@pytest.mark.slow
def test_a_cached_kernel_is_renewed_when_a_helper_changes(tmp_path):
    header = "from deepmorph_nb.kernels.cpu.lanes import helper, kernel\n"
    (tmp_path / "entry.py").write_text(header + "from part import value\n@kernel\ndef run():\n    return value()\n")
    for number in ("1", "22"):
        (tmp_path / "part.py").write_text(header + f"@helper\ndef value():\n    return {number}\n")
        assert run_python("-c", "import entry; print(entry.run())", cwd=tmp_path).strip() == number
