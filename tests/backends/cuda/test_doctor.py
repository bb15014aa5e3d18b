"""What the doctor says of a machine, with a GPU or without."""

import json
import re
import sys
import tomllib

import pytest

from gpunewton.backends import cuda
from gpunewton.cli import doctor, main
from tests.helpers import ROOT, python


def test_with_no_gpu_it_passes_unless_asked_for_one(machine, capsys):
    machine.visible = []
    assert main(["doctor"]) == 0
    assert capsys.readouterr().out.startswith("cuda   unavailable")
    assert main(["doctor", "--backend", "cuda"]) == 1


def test_it_confirms_a_gpu_and_catches_a_wrong_one(cupy, monkeypatch, capsys):
    assert main(["doctor", "--backend", "cuda", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    ((name, found),) = report["backends"].items()
    assert name == "cuda" and report["passed"] and cupy.__version__ in report["versions"].values()
    assert found["device"]["memory_bytes"] > 0 and found["device"]["nvrtc"]
    assert len(found["checks"]) >= 16 and all(check["passed"] for check in found["checks"])
    assert found["graphs"]["replayed"] > found["graphs"]["built"] > found["graphs"]["given up"] == 0
    monkeypatch.setattr(cuda.im2col.CudaIm2col, "hadamard_sum", lambda *_: None)
    assert main(["doctor", "--backend", "cuda"]) == 1
    assert "cuda   GIVES WRONG RESULTS: stored product in float32" in capsys.readouterr().out


def test_it_fails_where_cublas_cannot_be_captured(card, monkeypatch, capsys):
    gemm = cuda.libraries.gemm

    def refusing(gpu, *arguments):
        if gpu.is_capturing:
            raise NotImplementedError("no cuBLAS in a graph")
        gemm(gpu, *arguments)

    monkeypatch.setattr(cuda.libraries, "gemm", refusing)
    assert main(["doctor", "--backend", "cuda"]) == 1
    said = capsys.readouterr()
    assert re.match("cuda   FAILS: graph: .* was not replayed", said.out)
    assert said.err.count("no cuBLAS in a graph") == 1


def test_it_names_the_package_that_calls_cublas(cupy, monkeypatch, capsys):
    monkeypatch.setattr(cuda, "_working", set())
    monkeypatch.setitem(sys.modules, "nvmath.bindings", None)
    assert main(["doctor", "--backend", "cuda"]) == 1
    assert "cuda   FAILS: the package nvmath-python is missing" in capsys.readouterr().out


def test_it_prints_nothing_but_its_report():
    done = python("-m", "gpunewton", "doctor", "--backend", "numpy")
    assert re.fullmatch(r"(.* is missing.*\n)*numpy  works: .*\n", done.stdout) and not done.stderr


def test_an_unknown_backend_is_refused(capsys):
    assert main(["doctor", "--backend", "gpu"]) == 1
    assert "backend must be" in capsys.readouterr().err


def test_it_knows_every_dependency():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert {each.partition(">=")[0] for each in required} == {"numpy", *doctor.DEPENDENCIES}


def without(*packages):
    modules = [doctor.DEPENDENCIES[package][0] for package in packages]
    code = f"import sys; sys.modules.update(dict.fromkeys({modules})); import gpunewton.__main__"
    return python("-c", code, "doctor", "--backend", "cpu", check=False)


def test_missing_packages_are_named():
    done = without(*doctor.DEPENDENCIES)
    assert done.returncode == 1 and not done.stderr
    assert all(f"{package} is missing" in done.stdout for package in doctor.DEPENDENCIES)
    assert re.search(r"cpu    FAILS: the package \w+ is missing", done.stdout)


@pytest.mark.sweep
def test_a_package_that_only_reads_files_does_not_fail_a_backend():
    done = without("imagecodecs", "h5py")
    assert done.returncode == 0 and "imagecodecs is missing" in done.stdout
