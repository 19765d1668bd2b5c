"""A new kind of unit is one row of `UNITS`. Every row that can be written works on every back end."""

from itertools import product
from unittest.mock import patch

import pytest
import torch
from conftest import ROOT, run_python
from literal import assert_like_literal
from scipy import ndimage

import deepmorph_nb as dm
from deepmorph_nb.operators.layer import LAYER
from deepmorph_nb.units import UNITS, Kind, Skip

EVERY_KIND = {str(row): Kind(*row) for row in product((1, -1), (1, 2, 3), Skip, (True, False))}


def check(names, channels, size, stride, backends, side=9):
    with patch.dict(UNITS, EVERY_KIND):
        layer = dm.MorphLayer(channels, dict.fromkeys(names, 1), size, stride, init="random", points=3)
        x = torch.randn(2, channels, side, side + 1).round().requires_grad_()
        assert_like_literal(lambda: layer(x), [x, *layer.parameters()], backends)


@pytest.mark.parametrize("channels, size, stride", [(2, 3, 1), (15, 3, 2), (2, 5, 2)])
def test_on_the_cpu(channels, size, stride):
    check(EVERY_KIND, channels, size, stride, ("portable", "numba"))


def test_by_the_gpus_tables(monkeypatch):
    monkeypatch.setattr(LAYER, "cpu", LAYER.reference)
    check(EVERY_KIND, 2, 3, 2, ["numba"])


@pytest.mark.slow
def test_in_tritons_interpreter():
    pytest.importorskip("triton")
    code = "from test_units import *; check(list(EVERY_KIND)[1::2][::2], 1, 3, 2, ['triton'], side=4)"
    run_python("-c", code, cwd=ROOT / "tests", TRITON_INTERPRET="1", DEEPMORPH_STRICT="1")


def test_the_example_in_the_contributors_guide(monkeypatch):
    monkeypatch.setitem(UNITS, "inner_gradient", Kind(+1, stages=1, skip=Skip.SUBTRACT))
    layer, x = dm.MorphLayer(1, {"inner_gradient": 1}, 3, init="random"), torch.rand(1, 9, 9)
    expected = x[0].numpy() - ndimage.minimum_filter(x[0], footprint=layer.footprints()[0], mode="constant")
    assert (layer(x)[0] / layer.pointwise).detach().numpy() == pytest.approx(expected, abs=1e-6)
