"""How a `Segmenter`'s fit ends, and how it goes on."""

from itertools import count

import numpy as np
import pytest
import torch

import deepmorph_nb as dm
from deepmorph_nb.training import loop, pace, segmentation


@pytest.fixture(autouse=True)
def short(shorten):
    shorten(epochs=4, steps=5, side=16, sizes=(3, 3), dilations=(1, 2))


def squares(images=2, side=48):
    """Noisy images of bright squares, and their masks."""
    rng = np.random.default_rng(0)
    masks = [np.kron(rng.random((side // 4,) * 2) < 0.2, np.ones((4, 4), np.uint8)) for _ in range(images)]
    return [mask + rng.normal(0, 0.05, mask.shape) for mask in masks], masks


def stop_at(monkeypatch, number, error):
    step, calls = segmentation._step, count(1)

    def stopping(*arguments):
        if next(calls) == number:
            raise error
        return step(*arguments)

    monkeypatch.setattr(segmentation, "_step", stopping)


def test_a_solved_task_ends_early_and_its_history_is_saved(shorten, tmp_path):
    shorten(epochs=30, steps=15, learning_rate=0.03)
    model = dm.Segmenter().fit(*squares())
    assert len(model.history_) < 30 and model.score(*squares()) > 0.95
    assert sum(entry["kept"] for entry in model.history_) == 1
    model.save(tmp_path / "model")
    loaded = dm.load(tmp_path / "model")
    assert loaded.history_ == model.history_ and loaded.history_.plot().axes


def test_epochs_train_that_long_on_all_labels():
    history = dm.Segmenter(epochs=7).fit(*squares()).history_
    assert len(history) == 7 and history[-1]["kept"] and "validation" not in history[-1]


@pytest.mark.parametrize("pixels", [1, 30])
def test_one_image_with_two_scribbles(shorten, pixels):
    shorten(steps=25, augment_until=0.1)
    mask, scribbles = np.zeros((40, 40), np.uint8), np.full((40, 40), 255, np.uint8)
    mask[20:], scribbles[8, :pixels], scribbles[31, :pixels] = 1, 0, 1
    image = mask + np.random.default_rng(0).normal(0, 0.02, mask.shape)
    model = dm.Segmenter(unlabelled=255).fit(image, scribbles)
    assert ("validation" in model.history_[0]) == (pixels > 1) and model.score(image, mask) > 0.9


def test_hundreds_of_images_get_longer(shorten):
    shorten(epochs=1, steps=1)
    assert len(dm.Segmenter().fit(*squares(200, side=12)).history_) == 12


@pytest.mark.parametrize("epochs", [None, 50])
def test_max_seconds_ends_the_schedule(monkeypatch, epochs):
    rates, step = [], segmentation._step
    monkeypatch.setattr(segmentation, "_step", lambda *a: rates.append(a[1].param_groups[0]["lr"]) or step(*a))
    monkeypatch.setattr(pace.Pace, "seconds", lambda self: float(len(rates)))  # a second a step
    dm.Segmenter(epochs=epochs, max_seconds=12).fit(*squares())
    assert len(rates) == 12 and rates[-1] < max(rates) / 20
    with pytest.raises(ValueError, match="max_seconds"):
        dm.Segmenter(max_seconds=0).fit(*squares())


def test_a_warm_start_goes_on_from_a_saved_model(shorten, tmp_path):
    images, masks = squares()
    first = dm.Segmenter(warm_start=True).fit(images[0], 255 * masks[0])
    first.save(tmp_path / "model")
    shorten(learning_rate=0.0, footprint_rate=0.0)
    second = dm.load(tmp_path / "model").fit([3 * images[1]], [255 * masks[1]])
    np.testing.assert_array_equal(second.predict_proba(images[0]), first.predict_proba(images[0]))
    assert [entry["epoch"] for entry in second.history_] == [1, 2, 3, 4, 5, 6]
    with pytest.raises(ValueError, match="warm_start"):
        second.fit(images[0], 7 * masks[0])
    with pytest.raises(ValueError, match="warm_start"):
        second.set_params(method="unet").fit(images[0], 255 * masks[0])


def test_an_interrupt_keeps_the_best_model(monkeypatch):
    scores, seen = iter([50, 90, 10]), []

    def score(model, *_):
        seen.append(model.head.weight.detach().clone())
        return next(scores)

    monkeypatch.setattr(segmentation, "held_back_score", score)
    stop_at(monkeypatch, 18, KeyboardInterrupt)
    model = dm.Segmenter()
    with pytest.raises(KeyboardInterrupt, match="weights of epoch 2"):
        model.fit(*squares())
    assert torch.equal(model.network_.head.weight, seen[1]) and not torch.equal(seen[1], seen[2])


def test_a_checkpoint_that_cannot_be_written_costs_no_training(monkeypatch, disk_with_room, tmp_path):
    expected = dm.Segmenter().fit(*squares())
    monkeypatch.setattr(loop, "_pause_after", lambda *_: 0)
    with pytest.warns(UserWarning, match="fit.pt cannot be written"), disk_with_room(2000):
        model = dm.Segmenter().fit(*squares(), checkpoint=tmp_path / "fit.pt")
    torch.testing.assert_close(model.network_.state_dict(), expected.network_.state_dict(), rtol=0, atol=0)
    model.save(tmp_path / "model")
    for other in (tmp_path, tmp_path / "model"):
        with pytest.raises(ValueError, match="is no checkpoint. Name another"):
            dm.Segmenter().fit(*squares(), checkpoint=other)


def test_a_fit_that_died_resumes_to_the_same_weights(monkeypatch, tmp_path):
    (images, masks), path = squares(), tmp_path / "fit.pt"
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)  # a GPU adds some gradients in any order
    expected = dm.Segmenter().fit(images, masks)
    monkeypatch.setattr(loop, "_pause_after", lambda *_: 0)
    stop_at(monkeypatch, 13, SystemExit)
    with pytest.raises(SystemExit):
        dm.Segmenter().fit(images, masks, checkpoint=path)
    with pytest.raises(ValueError, match="other data or settings"):
        dm.Segmenter().fit(images, masks[::-1], checkpoint=path)
    stop_at(monkeypatch, 11, SystemExit)  # two epochs are left
    model = dm.Segmenter().fit(images, masks, checkpoint=path)
    torch.testing.assert_close(model.network_.state_dict(), expected.network_.state_dict(), rtol=0, atol=0)
    assert not path.exists()
