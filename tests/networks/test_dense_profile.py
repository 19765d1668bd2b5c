"""Models that map a scene in one pass: in tiles, and over a Dask cluster."""

import numpy as np
import pytest
from conftest import made_up_scene

import deepmorph_nb as dm
from deepmorph_nb.networks.architectures import DeepMorphNet
from deepmorph_nb.networks.dense_profile import DenseProfileNet


def test_the_default_is_dense_unless_the_recipe_is_the_papers():
    cube, labels = made_up_scene(side=6)
    for recipe, network in (("modern", DenseProfileNet), ("paper", DeepMorphNet), ("paper_augmented", DeepMorphNet)):
        model = dm.PixelClassifier(recipe=recipe, epochs=2, window=7, components=2).fit(cube, labels)
        assert type(model.network_) is network and (model.margin_, len(model.history_)) == (3, 2)


@pytest.mark.parametrize("method, window", [("auto", 33), ("auto", 1), ("profile_forest", 15)])
def test_a_pixel_depends_on_its_window_alone(method, window):
    cube, labels = made_up_scene(side=60)
    model = dm.PixelClassifier(method, window=window, epochs=2).fit(cube, labels * (np.arange(60) % 9 == 0)[:, None])
    whole, margin = model.predict_proba(cube), model.margin_
    np.testing.assert_allclose(model.predict_proba(cube, tile=13), whole, atol=1e-5)
    around = np.s_[20 - margin : 24 + margin, 30 - margin : 32 + margin]
    part = model.predict_proba(cube[around])[margin : margin + 4, margin : margin + 2]
    np.testing.assert_allclose(part, whole[20:24, 30:32], atol=1e-5)
    assert model.score(cube, labels) == np.mean(model.predict(cube) == labels) > 0.8


@pytest.mark.slow
def test_a_local_dask_cluster_gives_the_whole_map(shorten):
    array, distributed = pytest.importorskip("dask.array"), pytest.importorskip("distributed")
    shorten(epochs=1, steps=40, side=16)
    cube, labels = made_up_scene(side=330)
    cube[:40, :40] = np.nan
    models = dm.PixelClassifier(epochs=1).fit(cube[40:42], labels[40:42]), dm.Segmenter().fit(cube, labels == 10)
    cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None)
    with cluster, distributed.Client(cluster):
        for model in models:
            whole, depth = model.predict(cube), (model.margin_, model.margin_, 0)
            chunks = array.from_array(cube, (165, 165, -1))
            spread = chunks.map_overlap(model.predict, depth, boundary="none", drop_axis=2, dtype=whole.dtype)
            np.testing.assert_array_equal(spread.compute(), whole)
            assert len(np.unique(whole)) > 1
