import sys
from pathlib import Path

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.io import datasets
from gpunewton.io.network_file import parse_config
from tests.helpers import CONFIG, EMULATED, assert_close, bars, interrupt_after, optional, python
from tests.io.writers import image_folder


def mpiexec(ranks, *arguments, check=True):
    optional("mpi4py")
    return python(
        *arguments, check=check, launcher=[Path(sys.executable).with_name("mpiexec"), "-n", ranks]
    )


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree_with_one_process(ranks):
    assert mpiexec(ranks, "-m", "tests.engine.mpi_program", "cpu").stdout.count("finished") == ranks


@pytest.mark.parametrize(
    ("ranks", "name"), [(3, "numpy"), pytest.param(2, "cpu", marks=pytest.mark.sweep)]
)
def test_batch_normalisation_agrees_with_one_process_and_resumes(ranks, name, tmp_path):
    said = mpiexec(ranks, "-m", "tests.engine.mpi_program", "norms", name, tmp_path).stdout
    assert said.count("finished") == ranks


def test_ranks_share_a_pytorch_data_set():
    optional("torch")
    assert mpiexec(2, "-m", "tests.engine.mpi_data_sets").stdout.count("finished") == 2


@pytest.mark.sweep
def test_batch_normalisation_on_several_gpus(machine, tmp_path):
    said = mpiexec(2, *EMULATED, "-m", "tests.engine.mpi_program", "norms", "cuda", tmp_path).stdout
    assert said.count("finished") == 2


@pytest.mark.parametrize(
    ("ranks", "task"),
    [(2, "cuda"), (3, "cuda"), (3, "sharing"), (2, "nccl id"), (2, "nccl start"), (2, "nccl sum")],
)
@pytest.mark.sweep
def test_ranks_on_gpus(machine, ranks, task):
    said = mpiexec(ranks, *EMULATED, "-m", "tests.engine.mpi_program", *task.split()).stdout
    assert said.count("finished") == ranks and "destroyed" not in said


@pytest.mark.parametrize(
    ("how", "message"), [("raise", "trouble on one rank"), ("exit", "rank 1"), ("kill", "Killed")]
)
def test_one_ranks_end_ends_the_job(how, message):
    done = mpiexec(2, "-m", "tests.engine.mpi_program", "fail", how, check=False)
    assert (
        done.returncode != 0
        and message in done.stdout + done.stderr
        and "finished" not in done.stdout
    )


@pytest.fixture
def train(tmp_path):
    image_folder(tmp_path / "photos", *bars(30))
    (tmp_path / "net").write_text(CONFIG)
    paths = [tmp_path / "photos", "--net", tmp_path / "net", "--out", tmp_path / "model"]
    return [
        "-m",
        "gpunewton",
        "train",
        *paths,
        *["--max-iter", "4", "--sample", "6", "--cg-max-iter", "4", "--dtype", "float64"],
    ]


def test_the_command_resumes_on_another_number_of_ranks(train, tmp_path):
    data = gn.read_dataset(tmp_path / "photos")
    net = parse_config(CONFIG)
    model = gn.Classifier(net, gn.Newton(4, 6, 4), preprocess="paper", dtype="float64")
    with pytest.raises(KeyboardInterrupt):
        model.fit(*data, checkpoint=tmp_path / "model.checkpoint", callback=interrupt_after(2))
    done = mpiexec(3, *train, "--resume", "--test", tmp_path / "photos")
    assert done.stderr.count("iteration 4 of 4") == done.stdout.count("saved") == 1
    assert done.stderr.count("resuming after iteration 2") == 1
    assert_close(gn.load(tmp_path / "model").theta_, model.fit(*data).theta_, 1e-9)
    assert f"test accuracy: {model.score(*data):.2%}" in done.stdout


def test_a_bad_file_on_one_rank_is_reported_once(train, tmp_path):
    (tmp_path / "photos/2/029.png").write_bytes(b"")
    done = mpiexec(2, *train, "--shape", 8, 8, 1, check=False)
    assert (
        done.returncode != 0
        and done.stderr.count("029.png") == 1
        and "Traceback" not in done.stderr
    )


def test_each_rank_reads_its_own_part(tmp_path):
    X, y = bars(10)
    np.savez(tmp_path / "data.npz", X=X, y=y)
    parts = [datasets.read(tmp_path / "data.npz", datasets.Request(part=(k, 3))) for k in range(3)]
    assert np.array_equal(np.concatenate([part.X for part in parts])[..., 0], X)
    assert all(part.X.flags.owndata for part in parts)


@pytest.mark.parametrize(
    ("environment", "status"),
    [
        ("PMIX_RANK=0", 0),
        ("PMIX_RANK=0 SLURM_NTASKS=1", 0),
        ("PMIX_RANK=0 SLURM_NTASKS=4 SLURM_STEP_NUM_TASKS=1", 0),
        ("SLURM_NTASKS=4", 0),
        ("PMIX_RANK=0 SLURM_NTASKS=2", 1),
        ("PMIX_RANK=1", 1),
        ("PMI_SIZE=2", 1),
    ],
)
def test_only_a_job_of_several_tasks_needs_mpi4py(files, run, monkeypatch, environment, status):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    for setting in environment.split():
        monkeypatch.setenv(*setting.split("="))
    said = run("train data.npz --net net.config --max-iter 1 --out model", status).err
    assert ("'mpi' extra" in said) == bool(status) and Path("model").exists() != bool(status)


@pytest.mark.sweep
def test_ranks_tune_alike_and_resume_alike(machine, tmp_path):
    said = mpiexec(2, *EMULATED, "-m", "tests.engine.mpi_program", "resume", tmp_path).stdout
    assert said.count("finished") == 2
