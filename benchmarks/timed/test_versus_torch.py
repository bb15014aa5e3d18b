"""Loss, gradient and product beside PyTorch's, on the CPU and on the GPU if there is one."""

import pytest

from .. import problems
from ..timing import keep_freed_memory

torch = pytest.importorskip("torch")
from ..peers.by_hand import HandPeer, batch_sizes  # noqa: E402

JOBS = ("loss", "gradient", "product")
BACKENDS = [name for name in problems.working_backends() if name != "numpy"]

CASES = problems.CNN3, problems.COLOUR_CNN3, problems.CNN5, problems.RESNET18
PROBLEMS = [(case, backend) for backend in BACKENDS for case in CASES]
pytestmark = pytest.mark.benchmark(min_rounds=3, warmup=True, warmup_iterations=1)


@pytest.fixture(scope="module", params=PROBLEMS, ids=lambda own: f"{own[0]}, {own[1]}")
def problem(request):
    keep_freed_memory()
    case, backend = request.param
    images = (1000 if case.shape[0] < 100 else 16) * (8 if backend == "cuda" else 1)
    X = problems.random_images(case.shape, images)
    return problems.objective(case.network(), X, backend), X, f"{case}, {images} images, {backend}"


@pytest.mark.parametrize("job", ["loss", "gradient", "free", "stored", "jacobian"])
def test_gpunewton(benchmark, problem, job):
    f, _, title = problem
    benchmark.group = f"{title}: {job if job in JOBS else 'product'}"
    benchmark(problems.our_passes(f, f.net.init())[job])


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
    benchmark(HandPeer(f.net, f.net.init(), device, tf32).jobs(X, f.net.init(1), sizes[size])[job])
