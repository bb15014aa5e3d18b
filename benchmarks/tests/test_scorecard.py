"""Each check of the scorecard passes a planted right answer, and fails a planted wrong one."""

import json
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import expit, softmax
from sklearn.linear_model import Ridge

import gpunewton as gn

from ..scorecard import influence, running, score, table
from ..scorecard.__main__ import main
from ..scorecard.audit import cross_validated_doubts
from ..scorecard.check import Check, Outcome
from ..scorecard.data import with_wrong_labels
from ..scorecard.jobs import JOBS, SMALL, Job
from ..scorecard.sources import Sources
from ..scorecard.trial import Trial

CLASSES = Job("features", "clothes", "10", 600)
TARGETS = Job("features", "clothes", "angle-shift", 100)
NETWORK = Job("scratch", "clothes", "10", 600)


class Planted(Trial):
    """A trial whose model, posterior or data are given."""

    def __init__(self, job, model=None, posterior=None, **data):
        super().__init__(job, 0, Sources())
        self.unfitted = lambda: model
        self.posterior = lambda trainable="head": posterior
        self._changes = data

    @property
    def data(self):
        return super().data._replace(**self._changes)


def model_with(**methods):
    model = SimpleNamespace(**methods)
    model.fit = lambda *data, **weights: model
    return model


def failures(trial, tool):
    checks = running.TOOLS[tool](trial.job)
    assert checks
    return {check.name for check in checks if not check.passes([check.outcome(trial)])}


def drawn_from(outputs):
    return (outputs + np.random.default_rng(1).gumbel(size=outputs.shape)).argmax(axis=1)


OUTPUTS = np.random.default_rng(0).normal(0, 2, (4000, 10))
MISCALIBRATED = {"overconfidence", "loss over the best"}


@pytest.mark.parametrize("has_tags", [False, True])
@pytest.mark.parametrize(
    ("factor", "failed"),
    [(1, set()), (3, MISCALIBRATED), (0.3, MISCALIBRATED), (math.nan, MISCALIBRATED)],
)
def test_probabilities(factor, failed, has_tags):
    if has_tags:
        t = np.random.default_rng(1).binomial(1, expit(OUTPUTS))
        model = model_with(predict_proba=lambda T: expit(factor * T))
    else:
        t = drawn_from(OUTPUTS)
        model = model_with(predict_proba=lambda T: softmax(factor * T, axis=1))
    assert failures(Planted(CLASSES, model, T=OUTPUTS, t=t), "probabilities") == failed


@pytest.mark.parametrize(("factor", "failed"), [(0.95, 0), (0.4, 3)])
def test_the_posteriors_probabilities(factor, failed):
    model = model_with(predict_proba=lambda T: softmax(T, axis=1))
    posterior = model_with(predict_proba=lambda T: softmax(factor * T, axis=1))
    trial = Planted(NETWORK, model, posterior, T=OUTPUTS, t=drawn_from(OUTPUTS))
    assert len(failures(trial, "laplace")) == failed


@pytest.mark.parametrize(
    ("spreads", "failed"),
    [((2, 2), set()), ((1, 2), {"angle covered"}), ((2, 4), {"shift covered"})],
)
def test_error_bars(spreads, failed):
    t = OUTPUTS[:, :2]
    posterior = model_with(predict=lambda T, return_std: (0 * t, 0 * t + spreads))
    assert failures(Planted(TARGETS, None, posterior, t=t), "error-bars") == failed


def plant_the_command(monkeypatch, line):
    def run(command, **options):
        return SimpleNamespace(returncode=0, stdout=f"saved it after 3 epochs\n{line}\n")

    monkeypatch.setattr(score.subprocess, "run", run)
    monkeypatch.setattr(gn, "load", lambda path: model_with(score=lambda T, t: 0.8))


@pytest.mark.parametrize(
    ("line", "failed"),
    [
        ("accuracy: 82.00% (95% interval 77.1% to 86.0%), on 1,200 images", set()),
        ("R2: 0.6 (95% interval -0.10 to 0.85), on 30 held-out images", set()),
        ("accuracy: 99.00% (95% interval 97.0% to 100%), on 200 images", {"intervals that hold"}),
        ("accuracy: 82.00% (95% interval 77.1% to 86.0%)", {"has an interval"}),
        ("accuracy: 79.95%, on 200 images", {"has an interval", "intervals that hold"}),
    ],
)
def test_the_score_that_train_ends_with(monkeypatch, line, failed):
    plant_the_command(monkeypatch, line)
    assert failures(Planted(NETWORK), "score") == failed


class HoldingRidge:
    """Holds out every fifth row for a validation share. Its influences are by brute force."""

    C_ = 1.0

    def set_params(self, **settings):
        return self

    def fit(self, X, y, sample_weight=None, validation=None):
        self.weights = np.ones(len(y)) if sample_weight is None else sample_weight.copy()
        if isinstance(validation, float):
            self.weights[::5] = 0
        self.ridge = Ridge(1e4).fit(X, y, self.weights)
        return self

    def predict(self, T):
        return self.ridge.predict(T)

    def influence(self, X, y, T, t, sample_weight=None):
        def losses(model):
            return np.square(model.predict(T) - t).sum(axis=1)

        effects = np.zeros((len(T), len(X)))
        for k in np.flatnonzero(self.weights):
            without = np.where(np.arange(len(X)) == k, 0, self.weights)
            effects[:, k] = losses(HoldingRidge().fit(X, y, without)) - losses(self)
        return effects


@pytest.mark.parametrize(
    ("flaw", "spoil", "failed"),
    [
        ("clean", lambda effects: effects, set()),
        ("weights", lambda effects: effects, set()),
        ("clean", lambda effects: -effects, {"correlation"}),
        ("clean", lambda effects: 2.1 * effects, {"size"}),
        ("clean", lambda effects: effects / 2.1, {"size"}),
        ("clean", lambda effects: effects + 1e-12, {"held-out mismatch"}),
        ("clean", lambda effects: effects * (np.arange(30) != 1), {"held-out mismatch"}),
        ("weights", lambda effects: effects + 1e-12, {"at weight 0"}),
    ],
)
def test_influence(monkeypatch, flaw, spoil, failed):
    def spoilt(model, *data, **weights):
        return spoil(model.influence(*data, **weights))

    monkeypatch.setattr(gn, "influence", spoilt)
    trial = Planted(replace(TARGETS, images=30, flaw=flaw))
    trial.unfitted = HoldingRidge
    assert failures(trial, "influence") == failed


@pytest.mark.parametrize(("zeros", "failed"), [(30, set()), (29, {"set aside yet named"})])
def test_the_influence_of_images_that_were_set_aside(monkeypatch, zeros, failed):
    plant_the_command(monkeypatch, "held-out accuracy: 80%, on the 30 images that were set aside")
    effects = np.ones((3, 2000))
    effects[:, :zeros] = 0
    monkeypatch.setattr(gn, "influence", lambda *data: effects)
    assert failures(Planted(replace(NETWORK, images=2000)), "influence") == failed


@pytest.mark.parametrize(
    ("factor", "failed"),
    [(0.5, set()), (5, {"size on halves"}), (-0.5, {"score on halves", "size on halves"})],
)
def test_influence_through_all_layers(monkeypatch, factor, failed):
    effects = np.random.default_rng(0).standard_normal((100, 600))

    def trained_on(_, rows):
        return -effects[:, rows].sum(axis=1)

    monkeypatch.setattr(influence, "find_spec", lambda _: None)
    monkeypatch.setattr(influence, "_fitted_on", trained_on)
    monkeypatch.setattr(influence, "_losses", lambda _, losses: losses)
    monkeypatch.setattr(gn, "influence", lambda *data: factor * effects)
    assert failures(Planted(NETWORK), "layer-influence") == failed


FLAGGING = {"flagged and wrong", "flagged when clean"}


@pytest.mark.parametrize("flaw", ["copies", "weights"])
@pytest.mark.parametrize(
    ("answer", "failed"),
    [
        (lambda wrong: {"suspicion": 1.0 * wrong, "flagged": wrong}, set()),
        (lambda wrong: {"suspicion": 1.0 * wrong, "flagged": np.flatnonzero(wrong)}, set()),
        (lambda wrong: {"suspicion": 1.0 - wrong, "flagged": wrong}, {"flips beyond five-fold"}),
        (
            lambda wrong: {"suspicion": math.nan * wrong, "flagged": wrong},
            {"flips beyond five-fold"},
        ),
        (lambda wrong: {"suspicion": 1.0 * wrong, "flagged": wrong | True}, FLAGGING),
        (lambda wrong: {"suspicion": 1.0 * wrong, "flagged": wrong & False}, {"flagged and wrong"}),
        (lambda wrong: {"suspicion": 1.0 * wrong}, FLAGGING),
    ],
)
def test_the_audit(monkeypatch, flaw, answer, failed):
    job = replace(CLASSES, images=100, flaw=flaw)
    true = Planted(job).data.y

    def audit(model, X, y, sample_weight=None):
        return SimpleNamespace(**answer(y != true))

    monkeypatch.setattr(gn, "audit", audit)
    assert failures(Planted(job, model_with(), X=np.eye(10)[true]), "audit") == failed


@pytest.mark.parametrize("task", ["10", "tags", "angle-shift"])
def test_cross_validation_finds_plain_flips(task):
    data = Planted(replace(CLASSES, task=task, images=300)).data
    features = np.eye(10)[data.y] if task == "10" else data.y
    y = with_wrong_labels(data.y, np.arange(5), np.random.default_rng(0))
    assert set(np.argsort(-cross_validated_doubts(features, y, data))[:5]) == set(range(5))


@pytest.mark.parametrize("flaw", ["clean", "resaved", "weights"])
@pytest.mark.parametrize(
    ("radius", "failed"),
    [
        (110, set()),
        (1e-3, {"resaved found"}),
        (0, {"exact found", "resaved found"}),
        (500, {"joined"}),
    ],
)
def test_duplicates(monkeypatch, flaw, radius, failed):
    def audit(model, X, y, sample_weight=None):
        is_near = np.tril(cdist(X, X) < radius, -1)
        return SimpleNamespace(duplicate_of=np.where(is_near.any(1), is_near.argmax(1), -1))

    monkeypatch.setattr(gn, "audit", audit)
    trial = Planted(replace(CLASSES, images=100, flaw=flaw), model_with())
    assert failures(trial, "duplicates") == failed


@pytest.mark.parametrize(
    ("strangeness", "failed"),
    [
        (lambda X: abs(X.mean(axis=(1, 2, 3)) - 150), set()),
        (lambda X: X.mean(axis=(1, 2, 3)), {"black", "dark", "other subjects"}),
        (lambda X: -X.mean(axis=(1, 2, 3)), {"white"}),
    ],
)
def test_strangers(strangeness, failed):
    own, T = np.random.default_rng(0).uniform(140, 160, (2, 1000, 28, 28, 1))

    def familiarity(X):
        return np.mean(strangeness(own) > strangeness(X)[:, None], axis=1)

    job = Job("head", "clothes", "10", 100)
    model, posterior = model_with(familiarity=familiarity), model_with(uncertainty=strangeness)
    trial = Planted(job, model, posterior, T=T)
    trial.sources = SimpleNamespace(images=Sources().images, other_subjects=lambda: T[:50] - 40)
    assert failures(trial, "familiarity") == failures(trial, "uncertainty") == failed


@pytest.mark.parametrize("power", [0.5, 2])
def test_familiarity_must_be_a_share(power):
    model = model_with(familiarity=lambda T: np.linspace(0, 1, len(T)) ** power)
    assert failures(Planted(CLASSES, model), "familiarity") == {"own below 0.05"}


@pytest.mark.parametrize(
    "job", [job for job in JOBS if job.source == "clothes"], ids=lambda job: job.name
)
def test_data(job):
    data = Planted(job).data
    assert len(np.unique(data.origins)) == job.images
    assert not {row.tobytes() for row in data.X} & {row.tobytes() for row in data.T}
    if data.y.ndim == 1 and not job.is_regression:
        counts = np.bincount(data.y[np.unique(data.origins[data.counted])])
        assert len(counts) == int(job.task)
        assert counts.min() >= 5
    if job.flaw == "rare":
        assert data.y.mean() == 0.05


def test_intervals_are_judged_over_all_runs(capsys):
    jobs, seeds = [NETWORK, replace(NETWORK, images=100)], range(5)
    keys = [running.Key(job.name, seed, "score", "") for job in jobs for seed in seeds]
    outcomes = {key._replace(check="has an interval"): Outcome(1) for key in keys}
    for misses, failed in (1, 0), (2, 1):
        for k, key in enumerate(keys):
            outcomes[key._replace(check="intervals that hold")] = Outcome(float(k >= misses))
        assert table.show(jobs, ["score"], seeds, outcomes) == failed
    shown = capsys.readouterr().out
    assert "intervals that hold 0.8 FAILS" in shown and "| holds over 10 runs | 0.9 |" in shown


def test_a_run_shows_failures_and_resumes(monkeypatch, tmp_path, capsys):
    measured = []

    def the_seed(trial):
        measured.append(trial.seed)
        return trial.seed

    broken = [Check("absent", lambda trial: gn.absent()), Check("void", lambda trial: math.nan)]
    monkeypatch.setitem(running.TOOLS, "audit", lambda job: [Check("seed", the_seed, 1, 1)])
    monkeypatch.setitem(running.TOOLS, "score", lambda job: broken)
    results = tmp_path / "results.jsonl"
    common = ["--jobs", SMALL[0].name, "--results", str(results), "--tools", "audit"]

    assert main([*common, "--seeds", "0"]) == 1
    results.write_text(results.read_text() + '{"job": "cut o')
    assert main(common) == 0
    for _ in "measured", "read":
        capsys.readouterr()
        assert main([*common, "score", "--by-job"]) == 1
        shown = capsys.readouterr().out
        assert "| seed 1 | **absent FAILS [1]**; **void FAILS [2]** |" in shown
        assert "[1] AttributeError: module 'gpunewton' has no attribute 'absent'" in shown
    assert measured == [0, 1, 2]
    assert len([json.loads(line) for line in results.read_text().splitlines()]) == 9


@pytest.mark.sweep
def test_the_small_scorecard_passes():
    assert main(["--small", "--jobs", "features/*", "--seeds", "0", "1", "2"]) == 0
    assert main(["--small", "--jobs", "scratch/*"]) == 0
