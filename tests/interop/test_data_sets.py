"""PyTorch data sets and loaders in place of arrays."""

import gc
import multiprocessing
import random
import shutil
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils import data
from torch.utils.data import DataLoader

import gpunewton as gn
from gpunewton.data.torch_data import TorchImages, two_sets
from gpunewton.support.arrays import to_host
from tests.helpers import (
    LAYERS,
    NET,
    assert_close,
    bars,
    classifier,
    interrupt_after,
    python,
    with_torchvision,
)
from tests.torch_sets import NOISES, Made, noisy_set, tensor_set

BYTES, Y = bars(60)
X = (BYTES / 255).astype(np.float32)
SET = tensor_set(X, Y)
THETA = NET.init()
on_numpy = partial(classifier, backend="numpy", preprocess="auto")


def shuffled(dataset=SET, **settings):
    return DataLoader(dataset, 7, shuffle=True, drop_last=True, **settings)


def read(given, shape=None):
    images = TorchImages("X", given).taken_by(shape, np.float32)
    targets = images.targets()
    return images[:], targets


def epoch_of(f, seed):
    """The pixels and the targets that a solver would get."""
    batches = list(f.source.batches(np.arange(f.count), 16, 0, np.random.default_rng(seed)))
    pixels = [
        each.own.pixels[slice(None) if each.own.rows is None else each.own.rows] for each in batches
    ]
    return np.concatenate(pixels), np.concatenate([each.targets.values for each in batches])


@pytest.fixture(scope="module")
def model():
    return on_numpy(solver=gn.KFAC(3, batch_size=16)).fit(X, Y, validation=(X[::-1] * 0.9, Y[::-1]))


@pytest.fixture
def full_disk(monkeypatch):
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1000))


def test_an_objective_is_that_of_the_arrays(backend):
    found, expected = (gn.Objective(NET, *own, backend=backend) for own in ([shuffled()], [X, Y]))
    for work in (
        lambda f: f.outputs(THETA),
        lambda f: f.value_and_gradient(THETA)[1],
        lambda f: f.gauss_newton(THETA, [9, 3, 4, 3]) @ THETA,
        lambda f: gn.Adam(batch_size=16, epochs=1).minimize(f, THETA).theta,
    ):
        assert np.array_equal(to_host(work(found)), to_host(work(expected)))


@pytest.mark.parametrize("solver", [gn.Newton(2, 0.5, 5), gn.KFAC(2), gn.BatchNewton(2)], ids=repr)
def test_a_fit_is_that_of_the_arrays(solver):
    T, t = bars(21, seed=1)
    weights = np.arange(60) % 4
    fit = on_numpy(solver=solver).fit
    expected = fit(BYTES, Y, weights, validation=(T, t)).model_
    found = fit(shuffled(tensor_set(BYTES, Y)), None, weights, validation=tensor_set(T, t)).model_
    assert np.array_equal(found.theta, expected.theta)
    assert found.record.held_out == expected.record.held_out


def test_every_answer_is_that_of_the_arrays_and_takes_one_pass(model):
    weights = np.arange(60) % 3 + 1.0
    posteriors = [gn.Laplace(model, trainable).fit(X, Y) for trainable in ("head", "all")]
    answers = [model.predict, model.predict_proba, model.decision_function, model.embed]
    answers += [model.familiarity, posteriors[0].predict_proba, posteriors[1].uncertainty]
    tools = [
        lambda *own: model.score(*own, sample_weight=weights),
        lambda *own: model.objective(*own).value(model.theta_),
        lambda *own: gn.audit(model, *own, sample_weight=weights).suspicion,
        lambda *own: gn.Laplace(model).fit(*own, sample_weight=weights).uncertainty(X),
        lambda *own: gn.Laplace(model, "all").fit(*own).uncertainty(X),
    ]
    for work, arrays in [(each, [X]) for each in answers] + [(each, [X, Y]) for each in tools]:
        counted = Made(60, SET.__getitem__)
        assert np.array_equal(work(shuffled(counted)), work(*arrays))
        assert counted.asked == [0, *range(60)]


@pytest.mark.parametrize("trainable", ["head", "all"])
def test_influence_is_that_of_the_arrays_and_takes_one_pass(model, trainable):
    T, t = X[5:9] * 0.8, Y[5:9]
    influence = partial(gn.influence, model, trainable=trainable, sample_weight=1 + Y)
    expected = influence(X, Y, T, t)
    counted = Made(60, SET.__getitem__)
    test = DataLoader(tensor_set(T, t), 3)
    for given in (shuffled(counted), test), (SET, T, t), (X, Y, test):
        assert np.array_equal(influence(*given), expected)
    assert counted.asked == [0, *range(60)]


def test_either_of_two_sets_may_be_a_data_set():
    other = shuffled()
    for given, expected in [
        ((SET, other, None, None), (SET, None, other, None)),
        ((SET, X, None, None), (SET, None, X, None)),
        ((SET, X, Y, None), (SET, None, X, Y)),
        ((SET, None, other, None), (SET, None, other, None)),
        ((SET, Y, other, None), (SET, Y, other, None)),
        ((X, Y, other, None), (X, Y, other, None)),
        ((SET, None, X, Y), (SET, None, X, Y)),
    ]:
        assert list(map(id, two_sets(*given))) == list(map(id, expected))


SOME = [50, 3, 17, 8]
PARTS = {
    "a subset of a subset": (data.Subset(data.Subset(SET, SOME), [2, 0]), [17, 50]),
    "joined": (data.Subset(SET, SOME) + data.Subset(SET, [1]), [*SOME, 1]),
    "sampled": (DataLoader(SET, 3, sampler=data.SubsetRandomSampler(SOME)), sorted(SOME)),
    "sampled from a subset": (DataLoader(data.Subset(SET, SOME), sampler=[3, 0]), [50, 8]),
    "listed batches": (DataLoader(SET, batch_sampler=[[5, 4], [9]]), [4, 5, 9]),
    "distributed": (DataLoader(SET, sampler=data.DistributedSampler(SET, 7, 5)), range(5, 60, 7)),
    "unbatched": (DataLoader(SET, None), range(60)),
}


@pytest.mark.parametrize(("given", "rows"), PARTS.values(), ids=PARTS)
def test_only_the_images_of_a_part_are_taken(given, rows):
    images, labels = read(given)
    assert np.array_equal(images[..., 0], X[rows]) and np.array_equal(labels, Y[rows])


def test_a_weighted_sampler_gives_the_weights(model):
    counts = np.arange(60) % 3
    loader = DataLoader(SET, sampler=data.WeightedRandomSampler(counts / 77, 10))
    repeated = np.repeat(X, counts, axis=0), np.repeat(Y, counts)
    values = [gn.Objective(NET, *own, backend="numpy").value(THETA) for own in ([loader], repeated)]
    assert_close(*values, 1e-6)
    assert_close(model.score(loader), model.score(*repeated), 1e-12)
    fit = on_numpy(solver=gn.KFAC(1)).fit
    assert_close(fit(loader).theta_, fit(X, Y, counts / 1.5).theta_, 1e-6)


COLOURS = np.random.default_rng(0).integers(0, 256, (5, 3, 6, 3), np.uint8)  # as high as channels
CHW = torch.tensor(COLOURS).permute(0, 3, 1, 2)
GREY = COLOURS[..., :1]
ITEMS = {
    "list": (lambda k: [CHW[k], torch.tensor(k)], COLOURS),
    "with a path": (lambda k: (CHW[k].numpy(), k, "a.png"), COLOURS),
    "dict": (lambda k: {"id": 9, "pixel_values": CHW[k], "label": k}, COLOURS),
    "picture": (lambda k: (Image.fromarray(COLOURS[k]), k), COLOURS),
    "grey picture": (lambda k: (Image.fromarray(GREY[k, ..., 0]), k), GREY),
    "channels last": (lambda k: (COLOURS[k], k), COLOURS),
    "no channel axis": (lambda k: (CHW[k, 0], k), GREY),
    "flat": (lambda k: (CHW[k].flatten(), k), COLOURS),
    "signal": (lambda k: (CHW[k, :, 0], k), COLOURS[:, :1]),
    "half": (lambda k: (CHW[k].half(), k), COLOURS),
    "bfloat16": (lambda k: (CHW[k].bfloat16(), k), COLOURS),
    "with a gradient": (lambda k: (CHW[k].double().requires_grad_(), k), COLOURS),
}


@pytest.mark.parametrize(("make", "expected"), ITEMS.values(), ids=ITEMS)
def test_items_of_every_kind(make, expected):
    images, labels = read(Made(5, make), expected.shape[1:])
    assert np.array_equal(images, expected) and labels.tolist() == list(range(5))


def test_channels_come_first_where_no_network_says():
    assert np.array_equal(read(Made(5, lambda k: (CHW[k], k)))[0], COLOURS)
    assert np.array_equal(read(Made(5, lambda k: (X[k, ..., None], k)))[0], X[:5, ..., None])


def test_targets_of_every_kind(model):
    bare = Made(60, lambda k: SET[k][0])
    assert model.score(bare, Y) == model.score(tensor_set(X, np.eye(3)[Y])) == model.score(X, Y)
    assert model.score(SET, (Y + 1) % 3) == model.score(X, (Y + 1) % 3)
    names = np.array(["a", "bb", "ccc"])[Y]
    values = np.random.default_rng(0).random((60, 3))
    regressor = gn.Regressor(LAYERS, gn.Newton(1), C=1, backend="numpy")
    for fit, given, y in [
        (on_numpy(1).fit, np.eye(3)[Y], Y),
        (on_numpy(1).fit, names.tolist(), names),
        (on_numpy(1).fit, torch.tensor(values > 0.5).float(), values > 0.5),
        (regressor.fit, torch.tensor(values), values),
        (regressor.fit, np.eye(3)[Y], np.eye(3)[Y]),
    ]:
        expected = fit(X, y).predict(X)
        found = fit(Made(60, lambda k, given=given: (SET[k][0], given[k]))).predict(X)
        assert np.array_equal(found, expected)


def test_rows_are_features():
    rows = X.reshape(60, -1)[:, :10]
    given = data.TensorDataset(torch.tensor(rows), torch.tensor(Y))
    found, expected = (gn.Classifier(backend="numpy").fit(*own) for own in ([given], [rows, Y]))
    assert np.array_equal(found.predict_proba(given), expected.predict_proba(rows))


def test_a_collate_function_is_applied():
    def collate(items):
        images, labels = data.default_collate(items)
        return {"pixel_values": images * 2, "labels": 2 - labels}

    images, labels = read(shuffled(collate_fn=collate))
    assert np.array_equal(images[..., 0], 2 * X) and np.array_equal(labels, 2 - Y)
    points = Made(60, lambda k: (X[k], [k, -k]))
    labels = read(shuffled(points, collate_fn=lambda items: data.default_collate(items)))[1]
    assert labels.tolist() == [[k, -k] for k in range(60)]


def test_a_folder_of_photos_of_any_size(tmp_path):
    folders = with_torchvision("torchvision.datasets").ImageFolder
    for k, (image, label) in enumerate(zip(BYTES[:12], Y[:12], strict=True)):
        folder = tmp_path / "all" / "abc"[label]
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).resize((9 + k, 12)).convert("RGB").save(folder / f"{k:02}.png")
    files = gn.read_dataset(tmp_path / "all", shape=(8, 8, 3))
    numbers = 2 - np.unique(files.y, return_inverse=True)[1]
    model = on_numpy(solver=gn.KFAC(1)).fit(files, numbers)
    for transform in None, with_torchvision("torchvision.transforms").ToTensor():
        photos = folders(tmp_path / "all", transform, target_transform=lambda label: 2 - label)
        assert_close(model.predict_proba(photos), model.predict_proba(files.X), 1e-5)
        value = model.objective(photos).value(model.theta_)
        assert_close(value, model.objective(files.X, numbers).value(model.theta_), 1e-5)
    shutil.copytree(tmp_path / "all" / "c", tmp_path / "some" / "c")
    with pytest.raises(ValueError, match="'c' is 0 in the validation set, but 2"):
        model.set_params(warm_start=True).fit(
            folders(tmp_path / "all"), validation=folders(tmp_path / "some")
        )


class Endless(data.IterableDataset):
    def __iter__(self):
        raise AssertionError


class OwnLoader(DataLoader):
    def __iter__(self):
        raise AssertionError


class Resampler(data.Sampler):
    def __len__(self):
        return 20

    def __iter__(self):
        return iter(torch.randint(60, (20,)).tolist())


def but_one(item):
    return Made(60, lambda k: item if k == 41 else SET[k])


def mix_up(items):
    images, labels = data.default_collate(items)
    return (images + images.roll(1, 0) if random.random() < 0.5 else images), labels


REFUSED = {
    "IterableDataset": DataLoader(Endless()),
    "own __iter__": OwnLoader(SET),
    "Resampler of X .* other images on each pass": DataLoader(SET, sampler=Resampler()),
    "MixUp": shuffled(collate_fn=mix_up),
    "one image for each item": shuffled(collate_fn=lambda items: (torch.zeros(0), [])),
    "NaN in image 41": data.Subset(but_one((SET[0][0] * np.nan, 0)), [2, 41]),
    "image 41 of X's data set is 8x9x1": but_one((torch.zeros(1, 8, 9), 0)),
    "image 41 of X's data set holds uint8": but_one((BYTES[:1], 0)),
    "image 41 of X's data set is None": but_one(None),
    "must have a target": but_one(SET[0][0]),
    "must have a target, as": Made(60, lambda k: (SET[k][0], {"boxes": []})),
    "the keys photo, kind": Made(60, lambda k: {"photo": X[k], "kind": 0}),
    "not a batch": Made(60, lambda k: SET[:4]),
    "holds no images": data.Subset(SET, []),
}


@pytest.mark.parametrize(("cause", "given"), REFUSED.items(), ids=REFUSED)
def test_what_cannot_be_read_is_refused_with_its_cause(cause, given):
    with pytest.raises(ValueError, match=cause):
        gn.Objective(NET, given, backend="numpy")
    with pytest.raises(ValueError, match=cause):
        on_numpy().fit(given)


def random_states():
    return torch.get_rng_state().tolist(), repr(np.random.get_state()), random.getstate()


@pytest.mark.parametrize("kind", NOISES)
def test_an_objective_holds_one_draw_and_each_epoch_gets_another(kind):
    before = random_states()
    f = gn.Objective(NET, shuffled(noisy_set(BYTES, Y, kind)), backend="numpy")
    held = f.source.feed.pixels[:]
    draws = [held, epoch_of(f, 0)[0], epoch_of(f, 1)[0]]
    noises = np.array([(each[..., 0] - BYTES / 255).mean(axis=(1, 2)) for each in draws])
    assert noises.min() >= 0 and noises.max() < 0.25 and len(np.unique(noises)) == 180
    assert f.value(THETA) == gn.Objective(NET, held, Y, backend="numpy").value(THETA)
    again = gn.Objective(NET, noisy_set(BYTES, Y, kind), backend="numpy")
    assert (again.value(THETA) == f.value(THETA)) == (kind != "own")
    assert random_states() == before


def test_a_transform_that_seldom_acts_is_random_and_one_with_its_own_seed_is_not():
    def seeded(k):
        torch.manual_seed(k)
        return torch.rand(1, 8, 8), 0

    seldom = Made(60, lambda k: (SET[k][0] + (random.random() < 1e-9), 0))
    found = [TorchImages("X", each).randomness for each in (seldom, Made(60, seeded), SET)]
    assert list(map(bool, found)) == [True, False, False]


def test_a_target_stays_with_its_draw(backend):
    def turned(k):
        kind = random.randrange(3)
        return torch.tensor(X[3 * (k % 20) + kind][None]), kind

    f = gn.Objective(NET, Made(60, turned), backend="numpy")
    pixels, labels = epoch_of(f, 0)
    assert np.array_equal(pixels[..., 0], X[3 * (np.arange(60) % 20) + labels])
    assert (labels != f.source.targets.values).any()
    assert np.array_equal(
        epoch_of(gn.Objective(NET, Made(60, turned), Y, backend="numpy"), 0)[1], Y
    )
    settings = {"solver": gn.KFAC(4, batch_size=16), "preprocess": "auto", "backend": backend}
    assert classifier(**settings).fit(Made(60, turned)).score(X, Y) > 0.8


def test_real_targets_that_are_drawn_anew_keep_their_units():
    def lit(k):
        level = random.random()
        return torch.full((1, 8, 8), level), torch.tensor([100 * level, 5 - level])

    model = gn.Regressor([], gn.KFAC(15, batch_size=16), C=100, backend="numpy").fit(Made(60, lit))
    assert model.score(Made(60, lit)) > 0.95
    pixels, values = epoch_of(model.objective(Made(60, lit)), 0)
    assert_close(values, pixels[:, 0, 0] * [100, -1] + [0, 5], 1e-6)


@pytest.mark.parametrize("solver", [gn.KFAC, gn.BatchNewton])
def test_each_epoch_is_one_pass_even_under_frozen_layers(solver):
    passes = []
    for epochs in 1, 3:
        given = noisy_set(BYTES, Y)
        on_numpy(solver=solver(epochs), trainable="head").fit(given, validation=(X / 2, Y))
        passes.append(len(given.asked) / 60)
    assert passes[1] - passes[0] == pytest.approx(2, abs=0.2)


def test_newton_says_that_it_sees_one_draw():
    with pytest.warns(UserWarning, match="sees one draw"):
        on_numpy(1).fit(noisy_set(BYTES, Y))


def test_a_set_with_no_random_transform_is_decoded_once():
    given = Made(600, lambda k: SET[k % 60])
    on_numpy(solver=gn.KFAC(3)).fit(given, validation=0.1)
    assert len(given.asked) < 1.1 * 600


def test_it_is_split_by_index():
    given = noisy_set(BYTES, Y, "own")
    seen = []
    model = on_numpy(solver=gn.KFAC(2))
    model.fit(given, validation=0.2, callback=lambda _: seen.append(len(given.asked)))
    trained = sorted(given.asked[seen[0] : seen[1]])
    assert len(trained) == 48 and np.flatnonzero(model._trained_on(X, Y)).tolist() == trained
    with warnings.catch_warnings(action="error", category=UserWarning):
        warnings.filterwarnings("ignore", "the model (has learnt|never)")
        model.set_params(warm_start=True, seed=5).fit(given, validation=0.2)
    assert np.flatnonzero(model._trained_on(X, Y)).tolist() == trained


def test_a_split_by_content_is_found_again_unless_the_content_is_random():
    model = on_numpy(solver=gn.KFAC(1)).fit(X, Y, validation=0.2)
    found, expected = (gn.Laplace(model).fit(*own).log_evidence_ for own in ([SET], [X, Y]))
    assert found == expected
    with pytest.warns(UserWarning, match="random transforms change"):
        gn.Laplace(model).fit(noisy_set(BYTES, Y))


@pytest.mark.parametrize("kind", [None, "torch", "own"])
def test_a_run_resumes(kind, tmp_path):
    def fit(images=BYTES, **job):
        given = noisy_set(images, Y, kind) if kind else tensor_set(images, Y)
        return on_numpy(solver=gn.KFAC(2)).fit(shuffled(given), validation=0.2, **job)

    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=tmp_path / "run", callback=interrupt_after(1))
    if kind != "own":
        with pytest.raises(ValueError, match="other"):
            fit(BYTES // 2, checkpoint=tmp_path / "run", resume=True)
    resumed = fit(checkpoint=tmp_path / "run", resume=True)
    values = [[each.value for each in own.history_] for own in (resumed, fit())]
    assert len(values[0]) == 2 and (values[0] == values[1]) == (kind != "own")


def test_with_no_room_on_the_disk_a_draw_is_repeated_or_refused(request):
    def results(given):
        f = gn.Objective(NET, given, backend="numpy")
        trained = gn.Adam(batch_size=16, epochs=1).minimize(f, THETA).theta
        return [f.gauss_newton(THETA, [7, 2, 30]) @ THETA, trained]

    sets = SET, noisy_set(BYTES, Y)
    expected = list(map(results, sets))
    request.getfixturevalue("full_disk")
    assert np.array_equal(list(map(results, sets)), expected)
    given = noisy_set(BYTES, Y, "own")
    with pytest.raises(ValueError, match="other images on each pass"):
        gn.Objective(NET, given, backend="numpy")
    assert len(given.asked) < 60
    noise = np.random.default_rng(0).random
    f = gn.Objective(NET, Made(60, lambda k: (X[k] + noise() * (k == 1), 0)), backend="numpy")
    with pytest.raises(ValueError, match="other images on each pass"):
        f.value(THETA)


def test_memory_stays_within_the_limit():
    count, limit = 600, 12e6  # of 66 kB each
    given = Made(count, lambda k: (torch.rand(1, 128, 128) + k % 2, k % 2))
    layers = [gn.AvgPool(32)]
    model = gn.Classifier(layers, gn.SGD(0.01, epochs=1), backend="numpy", memory_limit=int(limit))
    model.fit(data.Subset(given, range(40)))  # which imports all that it needs
    tracemalloc.start()
    try:
        model.fit(given, validation=0.1).predict(given)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < limit


def open_in_worker(_):
    data.get_worker_info().dataset.dataset.make = noisy_set(BYTES, Y).make


def test_workers_alone_touch_the_data_set_and_give_the_same_draws():
    unopened = Made(60, None)
    loader = shuffled(
        data.Subset(unopened, range(60)), num_workers=2, worker_init_fn=open_in_worker
    )
    before = random_states()
    fit = on_numpy(solver=gn.KFAC(2, batch_size=16)).fit
    assert np.array_equal(fit(loader).theta_, fit(noisy_set(BYTES, Y)).theta_)
    assert not unopened.asked and random_states() == before
    gc.collect()
    assert not multiprocessing.active_children()
    with pytest.raises(ValueError, match="NaN in image 41"):
        fit(shuffled(but_one((SET[0][0] * np.nan, 0)), num_workers=1))


def test_arrays_need_no_pytorch():
    code = "gn.Objective(gn.Network((2,), [gn.Dense(2)]), [[1, 2]], [0], backend='numpy')"
    python("-c", f"import sys, gpunewton as gn; {code}; assert 'torch' not in sys.modules")
