"""Saving, loading and resuming."""

import errno
import json
import os
from dataclasses import dataclass, fields

import numpy as np
import pytest
import safetensors.numpy

import gpunewton as gn
from gpunewton.data.augmentation import draw_jitter
from gpunewton.io.record import STORED as STORED_OPTIONS
from gpunewton.io.record import Options, Recipe
from tests.helpers import ROOT, assert_close, bars, classifier, interrupt_after
from tests.stored.write import SOLVERS

X, Y = bars()
STORED = ROOT / "tests" / "stored"


def test_a_model_opens_whole_on_any_backend(backend, dtype, tmp_path):
    model = classifier(2, loss="cross_entropy", dtype=dtype, seed=7).fit(X, Y, validation=0.2)
    model.save(tmp_path / "model")
    loaded = gn.load(tmp_path / "model", backend)
    assert loaded.theta_.dtype == dtype and np.array_equal(loaded.theta_, model.theta_)
    assert (loaded.history_, loaded.solver, loaded.seed, loaded.C) == (
        model.history_,
        model.solver_,
        7,
        1,
    )
    assert_close(loaded.predict_proba(X), model.predict_proba(X), 1e-5)
    assert safetensors.numpy.load_file(tmp_path / "model")["conv2.weight"].shape == (5, 3, 3, 4)


def flipped_by_chance(kinds, shape, images, epoch, rng):
    """The expected history of v2/adam.checkpoint was recorded with these draws, which no release
    made. With them, the rest of its resuming is checked exactly."""
    views = draw_jitter(tuple(set(kinds) - {"flip"}), shape, images, epoch, rng)
    flipped = rng.random(len(images)) < 0.5
    views[flipped, 1] += shape[1] - 1
    views[flipped, 3] = -1
    return views


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_files_of_every_format_version_open(version, tmp_path, monkeypatch):
    """The files in stored/ are never rewritten. Their data is in data.npz."""
    if version == 2:
        monkeypatch.setattr("gpunewton.engine.source.draw_jitter", flipped_by_chance)
    folder = STORED / f"v{version}"
    data, expected = (
        np.load(folder / "data.npz"),
        json.loads((folder / "expected.json").read_text()),
    )
    model = gn.load(folder / "model.safetensors")
    assert model.classes_.tolist() == ["diagonal", "flat", "upright"] and len(model.history_) == 4
    assert_close(model.decision_function(data["X"][:3]), expected["outputs"], 1e-9)
    if version >= 2:
        regressor = gn.load(folder / "regressor.safetensors")
        assert_close(regressor.predict(data["X"][:3]), expected["regressor"], 1e-9)
    if version >= 3:
        every_kind = gn.load(folder / "layers.safetensors", "numpy")
        assert_close(every_kind.decision_function(data["X"][:3]), expected["layers"], 1e-9)
        posterior = gn.load(folder / "posterior.safetensors", "numpy")
        assert_close(posterior.uncertainty(data["X"][:3]), expected["uncertainty"], 1e-9)
    later = ["centred"] * (version >= 2) + ["batch-newton", "calibrated"] * (version >= 3)
    if version >= 4:
        later.append("normalised")
        for name in "module", "normalised":
            model = gn.load(folder / f"{name}.safetensors", "numpy")
            found = model.predict_proba(data["X"][:3])
            assert_close(found, expected[f"{name} probabilities"], 1e-9)
        assert model.predict(data["X"]).tolist() == expected["labels"]
        assert_close(model.familiarity(data["X"][:3] // 2), expected["familiarity"], 1e-9)
    for name in [*SOLVERS, *later]:
        path = tmp_path / name
        path.write_bytes((folder / f"{name}.checkpoint").read_bytes())
        model = gn.load(path, "cpu")
        assert len(model.history_) == 2
        model.fit(data["X"], data["y"], validation=0.2, checkpoint=path, resume=True)
        assert_close([record.value for record in model.history_], expected[name], 1e-6)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_resumed_run_ends_exactly_as_an_unbroken_one(fast_backend, name, tmp_path):
    solver = SOLVERS[name] if fast_backend == "cpu" or name != "sgd" else gn.SGD(0.01, epochs=4)
    options = {"validation": 0.2, "checkpoint": tmp_path / "state", "resume": True}
    model = classifier(solver=solver, backend=fast_backend)
    last, again = [], []
    expected = model.fit(X, Y, validation=0.2, callback=last.append).theta_
    for count in (1, 3):
        with pytest.raises(KeyboardInterrupt):
            model.fit(X, Y, callback=interrupt_after(count), **options)
    assert np.array_equal(model.fit(X, Y, callback=again.append, **options).theta_, expected)
    assert len(again) == 1 and np.array_equal(
        *(gn.support.arrays.to_host(r[-1].theta) for r in (again, last))
    )
    assert np.array_equal(model.fit(X, Y, **options).theta_, expected)


def test_a_full_disk_keeps_the_last_checkpoint(tmp_path, monkeypatch):
    def no_space(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill_disk(result):
        if len(result.history) == 2:
            patch.setattr(os, "fsync", no_space)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="state: No space left"):
        classifier().fit(X, Y, checkpoint=tmp_path / "state", callback=fill_disk)
    assert [path.name for path in tmp_path.iterdir()] == ["state"]
    assert len(gn.load(tmp_path / "state").history_) == 2
    resumed = classifier().fit(X, Y, checkpoint=tmp_path / "state", resume=True)
    assert np.array_equal(resumed.theta_, classifier().fit(X, Y).theta_)


@pytest.mark.parametrize(
    ("settings", "data", "message"),
    [
        ({}, (X[::-1], Y[::-1]), "other data"),
        ({}, (X, np.roll(Y, 1)), "other data"),
        ({}, (X, Y + 1), "other labels"),
        ({"seed": 1}, (X, Y), r"other seed \(0 then, 1 now\)"),
        ({"C": 2}, (X, Y), "other C"),
        ({"solver": gn.Newton(2, 0.5, 9)}, (X, Y), "cg_max_iter"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(tmp_path, settings, data, message):
    classifier(2).fit(X, Y, checkpoint=tmp_path / "state")
    before = (tmp_path / "state").read_bytes()
    with pytest.raises(ValueError, match=message):
        classifier(2, **settings).fit(*data, checkpoint=tmp_path / "state", resume=True)
    assert (tmp_path / "state").read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda good: good[:-10], "truncated or corrupt"),
        (lambda good: b"", "not a model file"),
        (lambda good: b"\xff" * 8 + good[8:], "not a model file"),
        (lambda good: good[:-1] + bytes([good[-1] ^ 1]), "checksum"),
        (
            lambda good: good.replace(b'"format_version":"1"', b'"format_version":"9"'),
            "version 9.*upgrade",
        ),
        (lambda good: safetensors.numpy.save({"a": np.ones(1)}), "not a gpunewton model"),
    ],
)
def test_bad_model_files(tmp_path, damage, message):
    (tmp_path / "bad").write_bytes(damage((STORED / "v1/model.safetensors").read_bytes()))
    with pytest.raises(ValueError, match=f"bad .*{message}"):
        gn.load(tmp_path / "bad")


def test_saving_follows_links_and_names_a_bad_place(tmp_path):
    model = classifier(0).fit(X, Y)
    (tmp_path / "link").symlink_to(tmp_path / "real")
    model.save(tmp_path / "link")
    assert (tmp_path / "link").is_symlink() and gn.load(
        tmp_path / "real"
    ).network_ == model.network_
    for path, message in ((tmp_path, "it is a folder"), (tmp_path / "no/model", "No such file")):
        with pytest.raises(OSError, match=f"cannot write {path}: {message}"):
            model.save(path)


@dataclass(frozen=True)
class OwnDense(gn.Dense):
    pass


@dataclass(frozen=True)
class Twice(gn.nn.lowering.Layer):
    def lower(self, graph, source):
        return graph.branch([gn.Activation("tanh")] * 2, source)


Namesake = dataclass(frozen=True)(type("Activation", (Twice,), {}))


@pytest.mark.parametrize(
    "layer",
    [Twice(), OwnDense(3), Namesake(), gn.Residual([Namesake()])],
    ids=["unlisted", "subclass", "namesake", "nested"],
)
def test_a_layer_that_no_file_can_hold_is_refused_before_any_work_is_lost(layer, tmp_path):
    model = gn.Classifier([layer], gn.Newton(1), backend="numpy")
    refusal = pytest.raises(ValueError, match="none of the library's own layers")
    seen = []
    with refusal:
        model.fit(X, Y, checkpoint=tmp_path / "state", callback=seen.append)
    assert not seen
    for fitted in model.fit(X, Y), gn.Laplace(model).fit(X, Y):
        with refusal:
            fitted.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_every_stored_option_comes_back(tmp_path):
    given = {
        "network": "cnn5",
        "C": 2.0,
        "preprocess": "scale",
        "seed": 3,
        "patience": 4,
        "trainable": 2,
        "augment": ["flip"],
        "class_weight": {0: 2.0},
        "precision": "full",
        "recall": {1: 0.5},
        "views": 2,
    }
    assert given.keys() | {"pretrained", "warm_start"} == set(STORED_OPTIONS)
    model = gn.Classifier(solver=gn.Adam(epochs=0), backend="numpy", **given)
    model.fit(X, Y, validation=0.2).save(tmp_path / "model")
    loaded = gn.load(tmp_path / "model")
    assert {name: loaded.get_params()[name] for name in given} == given
    assert loaded.model_.record.recipe == model.model_.record.recipe


def test_the_options_are_the_estimators_arguments():
    names = [each.name for each in fields(Options)]
    assert list(gn.Classifier().get_params()) == names
    assert set(names) - set(gn.Regressor().get_params()) == {"loss", "class_weight", "recall"}
    assert repr(gn.Regressor("cnn5", C=2)) == "Regressor(network='cnn5', C=2)"


def test_an_earlier_files_settings_and_identity_make_one_record():
    model = gn.load(STORED / "v2/centred.checkpoint").model_
    settings = {"momentum": 0.9, "damping": 0.1, "trust": 3e-4, "refresh": 10, "shrink": 0.0}
    solver = gn.KFAC(4, batch_size=16, factors="centred", **settings)
    assert model.record.recipe == Recipe(solver, 1000 / 48, frozen_layers=2)
    options = model.record.options
    assert (options.C, options.trainable, options.preprocess) == (None, 3, "paper")
    assert model.run.digests.validation_data == "deadf9e365ed7a13c2dfc953c6459d20"
