"""No command or call loses a file, a model or a run."""

import contextlib
from pathlib import Path

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.io import atomic
from tests.cli.tables import TRAIN
from tests.helpers import bars, classifier, interrupt_after, optional
from tests.io import writers

pytestmark = pytest.mark.usefixtures("files")
X, Y = bars()


@pytest.mark.parametrize(
    "line",
    [
        "train set --out set/train-labels-idx1-ubyte",
        "train set/train-images-idx3-ubyte --out set/train-labels-idx1-ubyte",
        "train set --out model --log set/train-images-idx3-ubyte",
        "train set --out link",
        f"{TRAIN} --out net.config",
        f"{TRAIN} --log model",
        "profile --net net.config --trace net.config",
        "export data.npz ./data.npz",
    ],
)
def test_no_output_replaces_an_input(run, line):
    writers.DATA_SETS["idx"](Path(), X, Y)
    Path("link").symlink_to("set/train-labels-idx1-ubyte")

    def contents():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    before = contents()
    assert "would overwrite" in run(line, 2).err and contents() == before


@pytest.mark.filterwarnings("ignore:training ended")
@pytest.mark.parametrize("options", ["--solver sgd --lr 1e9", "--solver adam --lr 1e4"])
def test_a_run_that_diverges_leaves_the_good_model(run, options):
    run(f"{TRAIN} --max-iter 2")
    good = Path("model").read_bytes()
    assert "last good weights are in model.last-good" in run(f"{TRAIN} {options}", 1).out
    assert (
        Path("model").read_bytes() == good and np.isfinite(gn.load("model.last-good").theta_).all()
    )


def test_validation_labels_that_match_nothing(run):
    np.savez("other.npz", X=X, y=Y + 10)
    assert "no label of other.npz" in run(f"{TRAIN} --valid other.npz", 1).err
    with pytest.raises(ValueError, match="no label of the validation set"):
        classifier().fit(X, Y, validation=(X, Y + 10))
    with pytest.warns(UserWarning, match="20 of the 60 images"):
        classifier(1).fit(X, Y, validation=(X, Y + 1))


def test_valid_takes_the_validation_split_and_train_says_what_it_took(run):
    np.savez("data.npz", x_train=X, y_train=Y, x_val=X[:9], y_val=Y[:9], x_test=X[:3], y_test=Y[:3])
    said = run(f"{TRAIN} --max-iter 1 --valid data.npz").err
    assert "the train split of data.npz: 60 images of 8x8x1 in 3 classes: 0 (20), 1 (20)" in said
    assert "the validation split of data.npz: 9 images" in said


def test_a_model_reads_new_data_as_it_read_its_own(run):
    large = np.kron(X, np.ones((1, 2, 2), np.uint8)).reshape(60, -1)
    np.savetxt("rows.csv", np.c_[large, Y], "%d", ",")
    reading = "--shape 16 16 1 --pool 2 --label-column last"
    out = run(f"train rows.csv {reading} --out model --max-iter 2 --test rows.csv").out
    assert out.split("test ")[1].strip() in run("evaluate model rows.csv").out


def test_libsvm_files_are_not_shifted_against_each_other(run):
    dump_svmlight_file = optional("sklearn.datasets").dump_svmlight_file
    blank_corners = X.reshape(60, -1) * (np.arange(64) % 63 > 0)
    dump_svmlight_file(X.reshape(60, -1) * 1.0, Y, "first", zero_based=True)
    dump_svmlight_file(blank_corners * 1.0, Y, "second", zero_based=True)
    run(TRAIN.replace("data.npz", "first") + " --max-iter 8 --sample 0.5")
    predicted = [line[-1] for line in run("predict model second").out.splitlines()[1:]]
    assert predicted == list(map(str, gn.load("model").predict(blank_corners)))


def test_a_model_is_saved_with_the_settings_that_trained_it():
    model = classifier(1).fit(X, Y)
    model.set_params(C=7.0, seed=3, solver__max_iter=9).save("model")
    loaded = gn.load("model")
    assert (loaded.C, loaded.seed, loaded.solver.max_iter) == (1, 0, 1)


def test_newton_goes_on_to_a_larger_max_iter(run):
    classifier(2).fit(X, Y, checkpoint="state")
    resumed = classifier(5).fit(X, Y, checkpoint="state", resume=True)
    assert np.array_equal(resumed.theta_, classifier(5).fit(X, Y).theta_)
    run(f"{TRAIN} --max-iter 2")
    assert "resuming after iteration 2" in run(f"{TRAIN} --max-iter 4 --resume").err
    run(f"{TRAIN} --max-iter 4 --out unbroken")
    assert np.array_equal(gn.load("model").theta_, gn.load("unbroken").theta_)


def interrupted(after, **job):
    with pytest.raises(KeyboardInterrupt):
        classifier().fit(X, Y, checkpoint="state", callback=interrupt_after(after), **job)
    return Path("state").read_bytes()


def test_forgetting_to_resume_keeps_every_interrupted_run():
    first = interrupted(3)
    with pytest.warns(UserWarning, match="move that file to state.kept;.*resume=True"):
        second = interrupted(1)
    with pytest.warns(UserWarning, match="state.kept1;"):
        unbroken = classifier().fit(X, Y, checkpoint="state")
    assert [Path(name).read_bytes() for name in ("state.kept", "state.kept1")] == [first, second]
    resumed = classifier().fit(X, Y, checkpoint="state.kept", resume=True)
    assert np.array_equal(resumed.theta_, unbroken.theta_)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "solver", [gn.Newton(5, 0.5, 10), "batch-newton"], ids=["limit", "own end"]
)
def test_of_the_runs_that_ended_only_the_last_is_kept(solver):
    Path("state").touch()
    for seed in range(3):
        model = classifier(solver=solver, seed=seed).fit(X, Y, checkpoint="state")
    assert sorted(path.name for path in Path().glob("state*")) == ["state", "state.previous"]
    assert gn.load("state.previous").seed == 1
    theta = model.theta_
    assert np.array_equal(model.fit(X, Y, checkpoint="state", resume=True).theta_, theta)


def test_a_checkpoint_does_not_replace_any_other_file():
    Path("notes").write_text("a day's work")
    Path("state").symlink_to("notes")
    with pytest.warns(UserWarning, match="notes.kept"):
        classifier().fit(X, Y, checkpoint="state")
    assert Path("notes.kept").read_text() == "a day's work" and gn.load("state").history_


def test_the_command_without_resume_keeps_the_checkpoint(run):
    content = interrupted(3)
    checkpoint = Path("state").rename("model.checkpoint")
    run(f"{TRAIN} --memory-limit 1KB", 1)
    run(f"{TRAIN} --max-iter 0")
    assert checkpoint.read_bytes() == content
    assert "model.checkpoint.kept; to go on" in run(f"{TRAIN} --max-iter 2").err
    assert Path("model.checkpoint.kept").read_bytes() == content and not checkpoint.exists()


def test_no_file_holds_a_path_of_the_machine(run, monkeypatch):
    folder = Path("private-name").absolute()
    writers.image_folder(folder / "photos", X, Y)
    rows = [f"{file},{file.parent.name}" for file in sorted(folder.rglob("*.png"))]
    (folder / "labels.csv").write_text("\n".join(["file,label", *rows]))
    Path("net.config").rename(folder / "net.config")
    monkeypatch.setattr(Path, "unlink", lambda *_, **__: None)  # so that checkpoints stay
    train = f"train {folder}/photos --labels {folder}/labels.csv --backend cpu --epochs 1"
    run(f"{train} --net {folder}/net.config --valid {folder}/photos --out {folder}/first")
    run(f"{train} --pretrained {folder}/first --log {folder}/log --out {folder}/tuned")
    run(f"{train} --warm-start --out {folder}/tuned")
    gn.Laplace(gn.load(folder / "tuned")).fit(X, Y).save(folder / "tuned.posterior")
    files = [*folder.glob("first*"), *folder.glob("tuned*")]
    assert len(files) >= 5 and not any(b"private-name" in file.read_bytes() for file in files)


def test_batch_newton_goes_on_from_its_finished_model(run):
    train = f"{TRAIN} --solver batch-newton"
    run(f"{train} --epochs 2")
    short = gn.load("model")
    assert "resuming after iteration 2" in run(f"{train} --epochs 5 --resume").err
    longer = gn.load("model")
    assert longer.history_[:2] == short.history_ and len(longer.history_) == 5
    assert longer.history_[-1].value < short.history_[-1].value
    assert "(converged)" in run(f"{train} --resume").out
    assert "(max_seconds)" in run(f"{train} --max-seconds 1e-9 --resume").out


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ("--max-iter 4", "--max-iter 2"),
        ("--max-iter 4", "--max-iter 6 --seed 1"),
        ("--solver kfac --epochs 3", "--solver kfac --epochs 1"),
        ("--solver kfac --epochs 3", "--max-iter 1"),
        ("--solver adam --epochs 3", "--solver adam --epochs 1"),
    ],
)
def test_resuming_leaves_a_finished_model_of_other_settings(run, first, then):
    run(f"{TRAIN} {first}")
    good = Path("model").read_bytes()
    assert "is left as it is" in run(f"{TRAIN} {then} --resume", 1).err
    assert Path("model").read_bytes() == good and not Path("model.checkpoint").exists()
    theta = gn.load("model").theta_
    assert "loss " not in run(f"{TRAIN} {first} --resume").err
    assert np.array_equal(gn.load("model").theta_, theta)


def test_a_model_with_no_record_of_its_run_is_judged_by_its_settings(run):
    classifier(solver=gn.KFAC(3)).fit(X, Y).save("model")
    assert "epochs (3 then, 1 now)" in run(f"{TRAIN} --solver kfac --epochs 1 --resume", 1).err
    run(f"{TRAIN} --solver kfac --epochs 3 --resume")


def test_more_epochs_of_a_finished_run_give_the_longer_run(run):
    run(f"{TRAIN} --solver adam --epochs 2")
    run(f"{TRAIN} --solver adam --epochs 3 --resume")
    run(f"{TRAIN} --solver adam --epochs 3 --out unbroken")
    assert np.array_equal(gn.load("model").theta_, gn.load("unbroken").theta_)


def test_a_warm_start_keeps_the_recipe_unless_told_otherwise(run):
    recipe = "--epochs 2 --trust 0.002 --augment flip --class-weight balanced --dtype float64"
    run(f"{TRAIN} --solver kfac {recipe} --seed 4")
    first = gn.load("model").get_params(deep=False)
    run("train data.npz --out model --warm-start")
    assert gn.load("model").get_params(deep=False) == first
    run("train data.npz --out model --warm-start --epochs 1 --augment none")
    model = gn.load("model")
    assert (model.solver.epochs, model.solver.trust, model.augment, model.C) == (1, 0.002, None, 1)
    run("train data.npz --out model --warm-start --solver newton --max-iter 1")
    assert gn.load("model").loss == "cross_entropy"


def test_the_starting_weights_are_a_candidate(run):
    run(f"{TRAIN} --max-iter 10 --sample 0.5")
    good = gn.load("model").theta_
    np.savez("wrong.npz", X=X[:30], y=(Y[:30] + 1) % 3)
    np.savez("held.npz", X=X[30:], y=Y[30:])
    out = run("train wrong.npz --out model --warm-start --valid held.npz --patience 2").out
    assert "starting weights, which are kept" in out and "after 2 iterations" in out
    assert np.array_equal(gn.load("model").theta_, good)


@pytest.mark.parametrize("moment", ["early", "midway", "saving", "never"])
def test_a_warm_start_resumes_exactly_wherever_it_stopped(run, monkeypatch, moment):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    run(f"{TRAIN} --solver kfac --epochs 2 --valid 0.3")
    Path("unbroken").write_bytes(Path("model").read_bytes())
    line = "train data.npz --warm-start --valid 0.3 --log log --out"
    run(f"{line} unbroken")
    stop = contextlib.nullcontext() if moment == "never" else pytest.raises(KeyboardInterrupt)
    with monkeypatch.context() as patch, stop:
        places = {"early": "_estimator", "midway": "_Watcher.__call__", "saving": "summary.scores"}
        if moment in places:
            patch.setattr(f"gpunewton.cli.train.{places[moment]}", interrupt)
        run(f"{line} model")
    run(f"{line} model --resume")
    assert np.array_equal(gn.load("model").theta_, gn.load("unbroken").theta_)


def test_no_run_touches_anothers_files(run):
    first, second = (Path("a" * 60 + end) for end in "12")
    with atomic._partial_file(first) as (partial, _), partial.open("wb") as being_written:
        atomic.remove_partial_files(second)
        atomic._lock(being_written)
        atomic.remove_partial_files(first)
        assert partial.exists()
        being_written.close()
        atomic.remove_partial_files(first)
        assert not partial.exists()
    run(f"{TRAIN} --max-iter 1 --out model.checkpoint")
    assert "is a finished model" in run(f"{TRAIN} --max-iter 1", 2).err


def test_test_images_that_are_training_images_are_reported(run):
    np.savez("other.npz", X=np.r_[X[:2], 255 - X[:3]], y=Y[:5])
    assert "2 of the 5 images of the test set" in run(f"{TRAIN} --max-iter 0 --test other.npz").err
    np.savez("other.npz", X=255 - X[:3], y=Y[:3])
    assert "warning" not in run(f"{TRAIN} --max-iter 0 --test other.npz").err
