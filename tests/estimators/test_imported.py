"""`from_torch` gives a model that answers as its module does, in files and training too."""

import copy
import pickle

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.interop.onnx_export import to_onnx
from tests.helpers import assert_close, optional
from tests.modules import HEADS, SHAPE, X, Y, answers, module_with, trained

torch = optional("torch")
nn = torch.nn
NAMES = ["upright", "flat", "diagonal"]  # not sorted


class Log(nn.Module):
    def forward(self, shares):
        return shares.log()


def classifier(module, *arguments, **settings):
    return gn.Classifier.from_torch(module, SHAPE, *arguments, **{"backend": "numpy"} | settings)


def regressor(module, **settings):
    return gn.Regressor.from_torch(module, SHAPE, **{"backend": "numpy"} | settings)


def shares(module):
    return torch.tensor(answers(module)).softmax(1).numpy()


@pytest.fixture(scope="module")
def model():
    return classifier(trained(), NAMES)


@pytest.mark.sweep_with("cpu")
def test_it_answers_as_the_module_does_in_eval_and_leaves_it_alone(backend):
    module = trained().float().train()
    before = copy.deepcopy(module.state_dict())
    model = classifier(module, backend=backend)
    assert all(part.training for part in module.modules())
    assert all(tensor.equal(before[name]) for name, tensor in module.state_dict().items())
    assert model.theta_.dtype == np.float32 and model.status_ == "imported"
    assert_close(model.decision_function(X), answers(module), 1e-5)
    assert_close(model.predict_proba(X), shares(module), 1e-5)
    assert model.score(X, Y) == (answers(module).argmax(1) == Y).mean()


@pytest.mark.parametrize(
    "images",
    [(40 * X + 100).astype(np.uint8), 4000 * abs(X), X / 1000],
    ids=["bytes", "deep", "dim"],
)
def test_no_range_of_pixels_is_guessed(model, images):
    assert_close(model.decision_function(images), answers(trained(), images), 1e-12)


def test_no_image_is_resized(model):
    with pytest.raises(ValueError, match="images of 16x8x1, but the network takes 8x8x1"):
        model.predict(np.repeat(X, 2, axis=1))


@pytest.mark.parametrize("head", ["softmax", "log_softmax", "sigmoids", "sigmoid"])
def test_a_final_function_gives_the_probabilities(head):
    module = module_with(head)
    own = np.exp(answers(module)) if head == "log_softmax" else answers(module)
    expected = np.column_stack([1 - own, own]) if head == "sigmoid" else own
    model = classifier(module)
    assert_close(model.predict_proba(X), expected, 1e-12)
    decided = expected > 0.5 if head == "sigmoids" else expected.argmax(1)
    assert np.array_equal(model.predict(X), decided)


def test_a_softmax_is_final_under_a_logarithm_and_a_change_of_shape():
    module = module_with("softmax").extend([Log(), nn.Unflatten(1, (3, 1)), nn.Flatten()])
    assert_close(classifier(module).predict_proba(X), np.exp(answers(module)), 1e-12)
    module = module_with("mean")
    module.insert(-2, nn.Softmax(1))
    with pytest.raises(ValueError, match="must run over all the values of one image"):
        classifier(module)


def test_logits_may_stand_for_several_labels():
    module = module_with("linear")
    model = classifier(module, task="multilabel")
    assert_close(model.predict_proba(X), 1 / (1 + np.exp(-answers(module))), 1e-12)


@pytest.mark.sweep_with("no bias")
@pytest.mark.sweep_with("sigmoids")
@pytest.mark.sweep_with("softmax")
@pytest.mark.sweep_with("mean")
@pytest.mark.parametrize("head", HEADS)
def test_a_regressor_keeps_it_in_predictions_derivatives_exports_and_training(head, tmp_path):
    module = module_with(head)
    regressor(module).save(tmp_path / "model")
    model = gn.load(tmp_path / "model", "numpy")
    outputs = answers(module)
    assert_close(model.predict(X), outputs, 1e-12)
    rows = outputs.reshape(len(X), -1)
    assert_close(model.to_torch()(torch.tensor(X)).detach().numpy(), rows, 1e-12)
    session = optional("onnxruntime").InferenceSession(to_onnx(model.model_))
    assert_close(session.run(None, {"images": X.astype(np.float32)})[0], rows, 1e-5)

    targets = answers(module_with(head, seed=1))
    errors = module(torch.tensor(X).permute(0, 3, 1, 2)) - torch.tensor(targets)
    (errors.square().sum() / len(X)).backward()
    gradient = model.objective(X, targets).value_and_gradient(model.theta_)[1]
    for name, parameter in module.named_parameters():
        assert_close(model.network_.parameters(gradient)[name], parameter.grad.numpy(), 1e-9)

    before = model.score(X, targets)
    assert 1 - model.fit(X, targets).score(X, targets) < (1 - before) / 2
    gn.to_torch(model.network_, model.theta_, into=module)
    assert_close(answers(module), model.predict(X), 1e-12)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_regressor_trains_on_in_any_unit(unit):
    module = module_with("linear")
    with torch.no_grad():
        module[-1].weight *= unit
        module[-1].bias *= unit
    model = regressor(module)
    targets = unit * answers(module_with("linear", seed=1))
    unmoved = copy.copy(model).set_params(solver=gn.KFAC(0)).fit(X, targets)
    assert np.array_equal(unmoved.theta_, model.theta_)
    assert model.score(X, targets) < 0 and model.fit(X, targets).score(X, targets) > 0.8


def test_names_are_in_the_order_of_the_outputs_and_labels_may_be_numbers(model):
    numbers = answers(trained()).argmax(1)
    assert model.classes_.tolist() == NAMES
    assert model.predict(X).tolist() == [NAMES[number] for number in numbers]
    assert model.score(X, Y) == model.score(X, np.array(NAMES)[Y]) == (numbers == Y).mean()


def test_views_average_the_modules_outputs(model):
    mirrored = answers(trained(), X[:, :, ::-1])
    found = copy.copy(model).set_params(views=2).decision_function(X)
    assert_close(found, (answers(trained()) + mirrored) / 2, 1e-12)


def fitted(model):
    return model.set_params(solver=gn.BatchNewton(1)).fit(X[:18], Y[:18])


def test_files_pickles_and_clones_all_go_on_from_the_modules_weights(model, tmp_path):
    model.save(tmp_path / "model")
    content = pickle.dumps(model)
    assert len(content) < 1.2 * (tmp_path / "model").stat().st_size
    twins = [gn.load(tmp_path / "model", "numpy"), pickle.loads(content), copy.deepcopy(model)]
    for twin in twins:
        assert np.array_equal(twin.predict_proba(X), model.predict_proba(X))
    tuned = fitted(copy.copy(model))
    assert not np.array_equal(tuned.theta_, model.theta_)
    clone = optional("sklearn.base").clone
    clones = [clone(twins[0]), clone(tuned), clone(pickle.loads(pickle.dumps(tuned)))]
    for twin in [*twins, *clones, pickle.loads(pickle.dumps(clones[0]))]:
        assert np.array_equal(fitted(twin).theta_, tuned.theta_)
    first = tuned.theta_
    assert not np.array_equal(fitted(tuned).theta_, first)
    assert np.array_equal(fitted(tuned.set_params(warm_start=False)).theta_, first)


def test_training_on_some_classes_keeps_the_output_layer_and_the_lack_of_preprocessing():
    module = trained().train()
    statistics = module[1].running_mean.clone()
    some = Y < 2
    model = classifier(module, NAMES, solver=gn.BatchNewton(3))
    f = model.objective(X[some], Y[some])
    before = f.value(model.theta_)
    model.fit(X[some], Y[some])
    assert f.value(model.theta_) < before / 2 and model.classes_.tolist() == NAMES
    gn.to_torch(model.network_, model.theta_, into=module)
    assert module[1].running_mean.equal(statistics)
    assert_close(model.predict_proba(X), shares(module), 1e-10)
    with pytest.raises(
        ValueError, match=r"lacks: 3\. Its own are .*; give the module as pretrained="
    ):
        model.fit(X, Y + 1)


def test_a_validation_set_sets_no_temperature(model):
    tuned = copy.copy(model).fit(X[:40], Y[:40], validation=(X[40:], Y[::-1][40:]))
    record = tuned.model_.record
    assert record.held_out and record.temperature == 1 and record.recipe.smoothing == 0


def test_a_frozen_module_answers_and_says_why_it_cannot_train():
    model = classifier(trained().requires_grad_(False))
    assert_close(model.decision_function(X), answers(trained()), 1e-12)
    with pytest.raises(ValueError, match=r"call requires_grad_\(True\)"):
        model.fit(X, Y)


def test_familiarity_is_learnt_from_the_training_images(model, tmp_path):
    with pytest.raises(ValueError, match=r"fit_familiarity\(X\)"):
        model.familiarity(X)
    with pytest.raises(ValueError, match="at least 10 different images"):
        model.fit_familiarity(X[:9])
    copy.copy(model).fit_familiarity(X[:45]).save(tmp_path / "model")
    knowing = gn.load(tmp_path / "model", "numpy")
    assert np.array_equal(knowing.predict_proba(X), model.predict_proba(X))
    assert np.median(knowing.familiarity(X[45:])) > 0.2
    assert knowing.familiarity(5 - 3 * X[45:]).max() < 0.05


@pytest.mark.parametrize(
    ("head", "settings", "message"),
    [
        ("linear", {"classes": ["a", "b"]}, "must list 3 names for the module's 3 outputs"),
        ("linear", {"classes": "abc"}, "must list 3 names"),
        ("linear", {"classes": ["a", "b", "a"]}, "has 'a' twice"),
        ("linear", {"preprocess": "auto"}, "takes no preprocess"),
        ("linear", {"epochs": 3}, "has no setting 'epochs'"),
        ("linear", {"task": "regress"}, "task must be"),
        ("softmax", {"task": "multilabel"}, "not those of task='multilabel'"),
        ("sigmoids", {"task": "classify"}, "not those of task='classify'"),
        ("softmax", {"loss": "squared"}, "call Regressor.from_torch"),
    ],
)
def test_refusals(head, settings, message):
    with pytest.raises(ValueError, match=message):
        classifier(module_with(head), **settings)
