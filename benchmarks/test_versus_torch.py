"""Loss, gradient and product beside PyTorch's, on the CPU and on the GPU if there is one."""

from pathlib import Path

import pytest

from . import common

torch = pytest.importorskip("torch")
from .torch_peer import BATCH_SIZES, TorchPeer  # noqa: E402

IMAGES = 1000
JOBS = ("loss", "gradient", "product")
BACKENDS = [name for name in common.working_backends() if name != "numpy"]
YARDSTICK = Path(__file__).parents[2] / "shared/yardsticks/peers.py"


@pytest.fixture(scope="module", params=BACKENDS)
def problem(request):
    return common.random_problem("cnn3", (28, 28, 1), IMAGES, request.param)


@pytest.mark.parametrize("job", JOBS)
def test_gpunewton(benchmark, problem, job):
    f, _ = problem
    benchmark.group = f"cnn3 {job} on {f.backend.name}, {IMAGES} images"
    benchmark(common.our_jobs(f, f.net.init())[job])


@pytest.mark.parametrize("size", range(3))
@pytest.mark.parametrize("job", JOBS)
def test_torch(benchmark, problem, job, size):
    f, X = problem
    device = f.backend.name
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("this PyTorch is not built for CUDA")
    batch_size = BATCH_SIZES[device][size % len(BATCH_SIZES[device])]
    benchmark.group = f"cnn3 {job} on {device}, {IMAGES} images"
    benchmark(TorchPeer(f.net, f.net.init(), device).jobs(X, f.net.init(1), batch_size)[job])


@pytest.mark.skipif(not YARDSTICK.exists(), reason="the outside yardstick is absent")
def test_product_against_the_yardstick(benchmark, capsys):
    f, _ = common.random_problem("cnn3", (28, 28, 1), IMAGES, "cpu")
    theirs = common.run_json(YARDSTICK, "torch", "--samples", IMAGES, "--repeats", 2)["product"]
    benchmark.group = f"cnn3 product on cpu, {IMAGES} images"
    benchmark(common.our_jobs(f, f.net.init())["product"])
    ratio = benchmark.extra_info["speedup"] = theirs / (1e6 * benchmark.stats["min"] / IMAGES)
    with capsys.disabled():
        print(f"\nthe cnn3 product is {ratio:.1f}x as fast as the yardstick's {theirs} µs an image")
    assert ratio >= 3
