"""Loss, gradient and product beside PyTorch's, on the CPU and on the GPU if there is one."""

import pytest

from . import common

torch = pytest.importorskip("torch")
from .torch_peer import TorchPeer, batch_sizes  # noqa: E402

JOBS = ("loss", "gradient", "product")
BACKENDS = [name for name in common.working_backends() if name != "numpy"]


PROBLEMS = [
    (name, shape, (1000 if shape[0] < 100 else 16) * (8 if backend == "cuda" else 1), backend)
    for backend in BACKENDS
    for name, shape in (*common.CASES, common.RESNET)
]
pytestmark = pytest.mark.benchmark(min_rounds=3, warmup=True, warmup_iterations=1)


@pytest.fixture(scope="module", params=PROBLEMS, ids=lambda own: f"{own[0]}-{own[1][0]}-{own[3]}")
def problem(request):
    common.keep_freed_memory()
    name, shape, images, backend = request.param
    return *common.random_problem(
        *request.param
    ), f"{name} on {images} images of {shape}, {backend}"


@pytest.mark.parametrize("job", JOBS)
def test_gpunewton(benchmark, problem, job):
    f, _, title = problem
    benchmark.group = f"{title}: {job}"
    benchmark(common.our_jobs(f, f.net.init())[job])


@pytest.mark.parametrize("tf32", [False, True], ids=["float32", "tf32"])
@pytest.mark.parametrize("size", range(3))
@pytest.mark.parametrize("job", JOBS)
def test_torch(benchmark, problem, job, size, tf32):
    f, X, title = problem
    device = f.backend.name
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("this PyTorch is not built for CUDA")
    sizes = batch_sizes(device, f.net.input_shape)
    if size >= len(sizes) or (tf32 and device == "cpu"):
        pytest.skip("there is no such setting here")
    benchmark.group = f"{title}: {job}"
    benchmark(TorchPeer(f.net, f.net.init(), device, tf32).jobs(X, f.net.init(1), sizes[size])[job])
