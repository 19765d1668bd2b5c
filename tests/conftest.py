import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from deepmorph_nb.networks import imagenet
from deepmorph_nb.training import choices, recipes

ROOT = Path(__file__).parents[1]
os.environ["DEEPMORPH_OFFLINE"] = "1"

# Many tests ask for equal bits, which only a CPU gives. So only the test that runs `gpu_check` sees a GPU.
VISIBLE_GPUS = os.environ.setdefault("DEEPMORPH_TEST_GPUS", os.environ.get("CUDA_VISIBLE_DEVICES", "0"))
os.environ["CUDA_VISIBLE_DEVICES"] = ""


def pytest_collection_modifyitems(items):
    """The longest test goes first, or one worker would end with it while the other idles."""
    items.sort(key=lambda item: item.path.name != "test_make_paper.py")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


@pytest.fixture
def shorten(monkeypatch):
    """Changes the segmenters' recipes for one test."""

    def change(**settings):
        for name in ("SEGMENTATION", "MULTISCALE"):
            monkeypatch.setattr(recipes, name, getattr(recipes, name).changed(**settings))

    return change


@pytest.fixture
def made_up_imagenet(monkeypatch):
    """Random weights in place of the download."""
    from torchvision.models import resnet18

    monkeypatch.setattr(imagenet, "imagenet_weights", lambda: resnet18().state_dict())


@pytest.fixture
def in_empty_folders(tmp_path, monkeypatch, shorten):
    monkeypatch.chdir(tmp_path)
    shorten(epochs=1, steps=2, side=16, batch_size=2)
    monkeypatch.setattr(choices, "CROPS", 8)  # the forest's trials would take longer than that training
    monkeypatch.setattr(choices, "PIXELS", 100)
    Path("images").mkdir()
    Path("masks").mkdir()


@pytest.fixture
def disk_with_room():
    """A context in which no file can grow beyond so many bytes."""
    resource = pytest.importorskip("resource")

    @contextmanager
    def limited(size):
        usual = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)

    return limited


def run_python(*arguments, cwd=None, **environment):
    """The standard output of a Python process that must succeed."""
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout


def made_up_scene(values=(1, 10, 11), side=24):
    """A cube of five bands whose three vertical stripes are easy to tell apart."""
    labels = np.repeat(values, side // 3)[None].repeat(side, 0)
    signal = labels[..., None] == [*values, -1, -1]
    return (np.random.default_rng(0).normal(size=signal.shape) + 4 * signal).astype(np.float32), labels


def write_images(folder, classes, count=5):
    """Class folders of noise, each of its own brightness."""
    rng = np.random.default_rng(0)
    for index, name in enumerate(classes):
        (folder / name).mkdir(parents=True)
        for number in range(count):
            pixels = rng.integers(40, size=(20 + number % 2, 20, 3)) + index * 200 // (len(classes) - 1)
            file = (f"{name.lower()}-{number}.jpg", f"{name}_0{number}.jpg")[number % 2]
            Image.fromarray(pixels.astype(np.uint8)).save(folder / name / file)
    return folder
