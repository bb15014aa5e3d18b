import io
import json

import numpy as np
import pytest
from PIL import Image

import gpunewton as gn
from gpunewton.cli.demo import DATA
from gpunewton.data.sketches import sketches
from gpunewton.data.splitting import Split, copy_groups, folds_by_content, keys_of
from gpunewton.io.record import describe_record
from gpunewton.support import intervals
from tests.helpers import LAYERS, bars

CLOTHES, KINDS = gn.read_dataset(DATA)
RNG = np.random.default_rng(0)


def saved_anew(images):
    def saved(image, quality):
        file = io.BytesIO()
        Image.fromarray(image.squeeze()).save(file, "jpeg", quality=quality)
        return np.asarray(Image.open(file)).reshape(image.shape)

    return np.stack([saved(image, 75 + k % 20) for k, image in enumerate(images)])


def untrained(X, y, **job):
    model = gn.Classifier([], gn.Adam(epochs=0), loss="cross_entropy", backend="numpy")
    return model.fit(X, y, **job)


def noisy_features(count, seed):
    y = np.arange(count) % 4
    return np.random.default_rng(seed).standard_normal((count, 40)) + 2 * np.eye(4, 40)[y], y


@pytest.mark.parametrize("seed", range(3))
def test_copies_are_on_one_side_and_each_class_gives_its_share(seed):
    X, y = CLOTHES[:1500], KINDS[:1500]
    keys = keys_of(X, seed)
    split = Split.by_content(0.2, seed, keys, y, X[0].size)
    held = split.holds(keys, y)
    assert np.array_equal(split.holds(keys_of(X[::-1] / 255, seed), y[::-1])[::-1], held)
    assert np.mean(split.holds(keys_of(saved_anew(X), seed), y) == held) > 0.96
    shares = np.bincount(y, held) / np.bincount(y)
    assert abs(held.mean() - 0.2) < 0.04 and abs(shares - 0.2).max() < 0.12


@pytest.mark.parametrize(
    "X",
    [
        RNG.standard_normal((2000, 1)),
        RNG.standard_normal((2000, 64)) + 1000 * np.eye(1, 64),
        CLOTHES[:1] + RNG.normal(0, 1, (2000, 28, 28, 1)),
    ],
    ids=["one feature", "one large feature", "nearly one image"],
)
def test_awkward_sets_are_split_as_if_at_random(X):
    strata = np.zeros(len(X), int)
    keys = keys_of(X, 0)
    held = Split.by_content(0.25, 0, keys, strata, X[0].size).holds(keys, strata)
    order = np.argsort(X.reshape(len(X), -1)[:, 0])
    assert abs(held[order].reshape(8, -1).mean(axis=1) - 0.25).max() < 0.1


@pytest.mark.parametrize("count", [100, 1500], ids=["compared", "by their keys"])
def test_folds_keep_copies_together(count):
    X, y = CLOTHES[:count], KINDS[:count]
    folds = folds_by_content(np.concatenate([X, X, saved_anew(X)]), 4, 0, np.tile(y, 3))
    first, exact, anew = folds.reshape(3, -1)
    assert np.array_equal(first, exact) and np.mean(first == anew) > 0.95
    assert abs(np.bincount(first) / count - 0.25).max() < 0.06


def test_tight_classes_and_a_chain_of_images_are_no_copies():
    y = np.arange(200) % 20
    tight = 100 * np.eye(20, 40)[y] + RNG.standard_normal((200, 40))
    assert copy_groups(sketches(tight, 0), y).max() == 199
    chain = np.cos(np.linspace(0, 1, 200)[:, None] + np.arange(40))
    assert copy_groups(sketches(chain, 0), 0 * y).max() > 100


def test_a_model_tells_what_it_held_out_in_any_order_and_stores_little(tmp_path):
    X, y = CLOTHES[:400], KINDS[:400]
    untrained(X, y, validation=0.2).save(tmp_path / "model")
    model = gn.load(tmp_path / "model", "numpy")
    is_trained = model._trained_on(X, y)
    assert model.model_.record.held_out.images == (~is_trained).sum()
    assert np.array_equal(model._trained_on(X[::-3], y[::-3]), is_trained[::-3])
    by_hand = untrained(X[is_trained], y[is_trained])
    assert np.array_equal(by_hand.model_.preprocessing.mean, model.model_.preprocessing.mean)
    assert len(json.dumps(describe_record(model.model_.record)["split"])) < 150


def test_a_split_survives_added_images_and_a_warm_start_with_another_seed():
    X, y = CLOTHES[:900], KINDS[:900]
    model = untrained(X[:800], y[:800], validation=0.2)
    before = model._trained_on(X, y)
    assert np.array_equal(untrained(X, y, validation=0.2)._trained_on(X, y), before)
    model.set_params(warm_start=True, seed=5).fit(X[::-1], y[::-1], validation=0.3)
    assert np.array_equal(model._trained_on(X, y), before)


def test_a_warm_start_claims_no_score_on_images_that_it_may_have_seen():
    X, y = bars(60)
    model = gn.Classifier(LAYERS, gn.KFAC(1), backend="numpy").fit(X, y)
    temperature = model.model_.record.temperature
    with pytest.warns(UserWarning, match="held no image out"):
        model.set_params(warm_start=True).fit(X, y, validation=0.3)
    assert model.model_.record.held_out is None
    assert model.model_.record.temperature == temperature


def test_images_that_are_all_alike_are_split_by_row_aloud():
    X, y = np.array([np.eye(8), 1 - np.eye(8)] * 10), [0, 1] * 10
    with pytest.warns(UserWarning, match="taken by row"):
        model = untrained(X, y, validation=0.2)
    assert (~model._trained_on(X, y)).sum() == 4
    with pytest.raises(ValueError, match="whole training set"):
        model._trained_on(X[:10], y[:10])


def test_rare_classes_keep_their_images():
    y = np.repeat(np.arange(7), [600, 600, 600, 600, 9, 9, 9])
    X = CLOTHES[: len(y), ::4, ::4]
    held = ~untrained(X, y)._trained_on(X, y)
    assert np.bincount(y[held], minlength=7).astype(bool).tolist() == [True] * 4 + [False] * 3


def test_the_papers_method_sets_nothing_aside():
    X, y = CLOTHES[:2500, ::4, ::4], KINDS[:2500]
    model = gn.Classifier([], gn.Newton(1), backend="numpy").fit(X, y)
    assert model._trained_on(X, y).all() and model.model_.record.held_out is None


@pytest.mark.parametrize("copies", [1, 3])
def test_a_heads_score_holds_on_new_images_whatever_the_copies(copies):
    T, t = noisy_features(4000, seed=100)
    errors, gaps = [], []
    for seed in range(4):
        X, y = noisy_features(120, seed)
        model = gn.Classifier(backend="cpu").fit(np.tile(X, (copies, 1)), np.tile(y, copies))
        found = model.model_.record.held_out
        assert found.how == "cross-validation" and model._trained_on(X, y).all()
        assert found.low == pytest.approx(intervals.of_share(found.score, 120)[0])
        errors.append(found.score - model.score(T, t))
        gaps.append(model.predict_proba(T).max(axis=1).mean() - model.score(T, t))
    assert abs(np.mean(errors)) < 0.07 and abs(np.mean(gaps)) < 0.07


def test_a_network_that_learns_by_heart_is_judged_by_trials(backend):
    X, y = np.random.default_rng(0).integers(0, 256, (64, 8, 8), np.uint8), np.arange(64) % 3
    solver = gn.Adam(0.3, batch_size=64, epochs=25)
    model = gn.Classifier([], solver, loss="cross_entropy", C=100, backend=backend)
    found = model.fit(X, y).model_.record.held_out
    assert model.score(X, y) > 0.9 and found.low < 1 / 3 < found.high and found.images == 64
    assert model.predict_proba(255 - X).max(axis=1).mean() < 0.55


def test_error_bounds_are_each_targets_own():
    X = RNG.standard_normal((1000, 5))
    y = X[:, :2] * [1, 100] + RNG.standard_normal((1000, 2)) * [0.1, 50]
    found = gn.Regressor(backend="numpy").fit(X, y).model_.record.held_out
    assert np.allclose(found.error_bounds, [0.196, 98], rtol=0.12)


def test_a_held_out_target_plays_no_part_in_training():
    X = RNG.standard_normal((100, 5))
    y = X[:, 0].copy()
    model = gn.Regressor([], gn.Newton(1, 1.0), C=1, backend="numpy", input_shape=(1, 1, 5))
    before = model.fit(X, y, validation=0.3).theta_
    y[~model._trained_on(X, y)] += 1000
    assert np.array_equal(model.fit(X, y, validation=0.3).theta_, before)


def test_intervals_hold_19_times_in_20():
    rng = np.random.default_rng(1)
    shares = [intervals.of_share(rng.binomial(40, 0.9) / 40, 40) for _ in range(1000)]
    assert 0.93 < np.mean([low <= 0.9 <= high for low, high in shares]) < 0.98

    def of_r_squared():
        true = rng.standard_normal((100, 1))
        predicted = true + rng.laplace(0, 0.3, true.shape)
        return intervals.of_r_squared(predicted, true, np.ones(100), np.arange(100))

    found = [of_r_squared() for _ in range(1000)]
    assert 0.93 < np.mean([low <= 0.82 <= high for low, high in found]) < 0.98


@pytest.mark.parametrize("weight", [1 / 120, 1000])
def test_the_scale_of_the_weights_does_not_change_a_head(weight):
    X, y = noisy_features(120, 0)
    plain, weighted = (gn.Classifier(backend="numpy").fit(X, y, each) for each in (None, weight))
    assert np.allclose(weighted.predict_proba(X), plain.predict_proba(X), atol=1e-3)


def test_a_handful_of_images_is_judged_under_the_default_solver():
    model = gn.Classifier([gn.Conv(2, 3)], backend="cpu").set_params(solver__epochs=1)
    assert model.fit(*bars(18)).model_.record.held_out.images == 18


def test_a_wild_target_is_named():
    X = np.random.default_rng(0).standard_normal((60, 3))
    y = X[:, 0].copy()
    y[7] = 9999
    with pytest.warns(UserWarning, match="image 7, counted from 0, has the target 9999"):
        gn.Regressor(backend="numpy").fit(X, y)


def test_influence_and_explain_notice_another_training_set(files, run):
    X, y = bars(40)
    model = gn.Classifier([], gn.KFAC(1), backend="numpy").fit(X[:30], y[:30])
    for count, told in (40, "never did"), (20, "more than it did"):
        with pytest.warns(UserWarning, match=told):
            gn.influence(model, X[:count], y[:count], X[:1], y[:1])
    model.save("model")
    np.savez("grown.npz", X=X, y=y)
    np.save("asked.npy", X[:1])
    assert "cannot tell which are new" in run("explain model grown.npz asked.npy", 1).err
