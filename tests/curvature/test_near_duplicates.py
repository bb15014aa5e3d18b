import io
import tracemalloc

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

import gpunewton as gn
from gpunewton.cli.demo import DATA
from gpunewton.curvature import neighbours
from gpunewton.curvature.head import Workplace
from gpunewton.curvature.near_duplicates import duplicate_of

CLOTHES = np.load(DATA)["x_train"][:500].reshape(-1, 28, 28)
COPIES = np.repeat(np.arange(14), [1] * 10 + [2, 4, 11, 49])  # the original of each


def untrained(X, backend="numpy", **settings):
    layers = [gn.GlobalAvgPool()] if X.ndim > 2 else []
    model = gn.Classifier(layers, gn.Newton(0), C=1, backend=backend, **settings)
    return model.fit(X[:2], [0, 1])


def found_in(X, features=None, **settings):
    """By default the features are those of a model that takes all images for the same."""
    features = np.ones((len(X), 3)) if features is None else features
    return duplicate_of(untrained(X, **settings), X, features)


def saved_anew(image, rng, zoom=1):
    picture = Image.fromarray(image)
    resized = picture.resize([round(zoom * side) for side in picture.size])
    file = io.BytesIO()
    resized.save(file, "jpeg", quality=int(rng.integers(75, 96)))
    read = np.asarray(Image.open(file).resize(picture.size))
    return np.clip(read * rng.uniform(0.97, 1.03), 0, 255).astype(np.uint8)


def photos(count, rng):
    clouds = ndimage.gaussian_filter(rng.normal(size=(count, 60, 80, 3)), (0, 4, 4, 0.7))
    return np.clip(128 + 45 * clouds / clouds.std(), 0, 255).astype(np.uint8)


def parts(count, rng):
    """Rings on a plain background, which differ by a few pixels and a small spot."""
    ys, xs = np.indices((48, 48))
    found = []
    for y, x, radius in rng.uniform([21, 21, 13], [27, 27, 15], (count, 3)):
        image = 90 + 110 * np.clip(abs(np.hypot(ys - y, xs - x) - radius) - 4, 0, 1)
        top, left = rng.integers(5, 40, 2)
        image[top : top + 2, left : left + 2] -= 60
        found.append(image + rng.normal(0, 2, image.shape))
    return np.array(found, np.uint8)


def small_clothes(count, _):
    return CLOTHES[:count].reshape(-1, 14, 2, 14, 2).mean(axis=(2, 4)).astype(np.uint8)


def sharing_a_half(count, _):
    return np.concatenate([CLOTHES[np.arange(count) // 2], CLOTHES[-count:]], axis=2)


def dark_clothes(count, _):
    return CLOTHES[:count] // 4


def check_planted(first, count):
    assert (first[:count] >= 0).mean() < 0.01
    assert (first[count:] == COPIES).mean() >= 0.95


@pytest.mark.parametrize("zoom", [1, 1.5])
@pytest.mark.parametrize("make", [photos, parts, small_clothes, sharing_a_half, dark_clothes])
def test_copies_that_were_saved_anew_are_found_and_no_others(make, zoom):
    rng = np.random.default_rng(0)
    images = make(250, rng)
    copies = [saved_anew(image, rng, zoom) for image in images[COPIES]]
    check_planted(found_in(np.concatenate([images, copies])), 250)


def test_they_are_found_among_rows_of_features():
    rng = np.random.default_rng(0)
    images = np.concatenate([CLOTHES, [saved_anew(image, rng) for image in CLOTHES[COPIES]]])
    check_planted(found_in(images.reshape(len(images), -1) / 255), 500)


@pytest.mark.parametrize("as_rows", [False, True])
def test_a_set_of_nothing_but_copies(as_rows):
    rng = np.random.default_rng(0)
    copies = [saved_anew(image, rng) for image in CLOTHES[:70]]
    images = np.concatenate([CLOTHES[:70], copies, CLOTHES[:70]])
    X = images.reshape(210, -1) if as_rows else images
    assert found_in(X).tolist() == [-1] * 70 + [*range(70)] * 2


def test_a_photo_that_is_cropped_or_shifted_a_little_is_found():
    images = photos(60, np.random.default_rng(0))
    boxes = (3, 2, 77, 58), (5, 0, 80, 57), (0, 3, 76, 60)
    cropped = [Image.fromarray(images[k]).resize((80, 60), box=box) for k, box in enumerate(boxes)]
    X = np.concatenate([images, cropped, np.roll(images[3:4], (4, -6), (1, 2))])
    # Features that ignore where things are. They also take the last two originals for one.
    features = np.random.default_rng(1).normal(size=(60, 40))[[*range(59), 58, 0, 1, 2, 3]]
    assert found_in(X, features).tolist() == [-1] * 60 + [0, 1, 2, 3]


@pytest.mark.parametrize("width", [1, 2, 5, 300])
@pytest.mark.parametrize("kinds", [1, 3, 40])
def test_neither_chance_nor_classes_nor_an_outlier_make_copies_of_rows(width, kinds):
    rng = np.random.default_rng(0)
    rows = rng.uniform(-10, 10, (kinds, width))[np.arange(400) % kinds]
    rows += rng.normal(size=rows.shape)
    rows[0] *= 1000
    assert (found_in(rows) >= 0).mean() < 0.01


@pytest.mark.parametrize("shape", [(5,), (1, 9), (8, 8, 2), (40, 40, 3)])
@pytest.mark.parametrize("level", [0, 1e30])
def test_plain_images_are_all_one(shape, level):
    X = np.full((4, *shape), level, np.float32)
    model = untrained(np.random.default_rng(0).normal(size=X.shape))
    assert duplicate_of(model, X, np.ones((4, 2))).tolist() == [-1, 0, 0, 0]
    assert duplicate_of(model, X[:1], np.ones((1, 2))).tolist() == [-1]


def spanning_length(graph):
    return minimum_spanning_tree(graph).sum()


@pytest.mark.parametrize(("count", "excess"), [(100, 1e-9), (600, 0.003)])
def test_the_links_hold_the_minimum_spanning_tree(count, excess):
    rows = np.random.default_rng(0).normal(size=(count, 6))
    pairs, lengths = neighbours.short_links(Workplace(untrained(rows)), rows)
    found = spanning_length(coo_array((lengths, tuple(pairs.T)), (count, count)))
    assert found == pytest.approx(spanning_length(cdist(rows, rows)), rel=excess)


def test_ten_times_the_rows_take_ten_times_the_comparisons(monkeypatch):
    sizes = []

    def counted(_, rows):
        sizes.append(len(rows))
        return np.empty((0, 2), np.intp)

    monkeypatch.setattr(neighbours, "_spanning_pairs", counted)
    rows = np.random.default_rng(0).normal(size=(30_000, 4))
    comparisons = []
    for count in 3_000, 30_000:
        sizes.clear()
        neighbours.short_links(Workplace(untrained(rows)), rows[:count])
        comparisons.append(np.square(sizes).sum())
    assert comparisons[1] < 20 * comparisons[0]


def test_the_gpu_finds_the_same_and_sends_no_table_of_distances_back(cupy, monkeypatch):
    monkeypatch.setattr(neighbours, "_MOST_COMPARED", 16)
    rng = np.random.default_rng(0)
    X = np.concatenate([CLOTHES[:25], [saved_anew(image, rng) for image in CLOTHES[:5]]])
    model = untrained(X).set_params(backend="cuda")
    axes = []
    monkeypatch.setattr(neighbours, "to_host", lambda own: axes.append(own.ndim) or own.get())
    assert duplicate_of(model, cupy.asarray(X), X[:, 14]).tolist() == [-1] * 25 + [*range(5)]
    assert set(axes) == {1}


def test_it_keeps_to_the_memory_limit():
    images = np.random.default_rng(0).integers(0, 255, (400, 64, 64), np.uint8)
    images[-1] = images[3]
    model = untrained(images, memory_limit=6_000_000)
    tracemalloc.start()
    first = duplicate_of(model, images, images[:, 0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6_000_000
    assert first.tolist() == [-1] * 399 + [3]
