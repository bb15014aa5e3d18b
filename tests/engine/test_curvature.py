"""What the Gauss-Newton operator offers, against the dense matrix of a Jacobian by differences."""

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.engine import krylov, memory
from gpunewton.engine.objective import Setup
from gpunewton.nn.losses import CHOICES, Targets, sigmoid, softmax
from gpunewton.support.arrays import to_host
from tests.engine.measuring import differences, generic_point, least_limit, peak_of
from tests.helpers import NET, SHAPE, assert_close, problem

THETA = generic_point(NET)
SAMPLE = [7, 2, 2, 11, 5]
RNG = np.random.default_rng(0)
X = RNG.standard_normal((12, *SHAPE))
REAL = RNG.standard_normal((12, 3))
LINEAR = gn.Network((1, 9, 1), [gn.Dense(4)])


class LogCosh(gn.Loss):
    """Its curvature depends on the targets, and it has no root."""

    def values(self, outputs, targets):
        return np.log(np.cosh(outputs - targets)).sum(axis=1)

    def derivative(self, outputs, targets):
        return np.tanh(outputs - targets)

    def curvature(self, outputs, targets, tangent):
        return tangent / np.cosh(outputs - targets) ** 2


def dense(f, theta=THETA):
    G = f.gauss_newton(theta, SAMPLE)
    return np.array([G @ unit for unit in np.eye(f.net.size)])


def linear(backend, count=20, **settings):
    rows = np.random.default_rng(0).standard_normal((count, 1, 9)) * np.arange(1, 10)
    settings = {"loss": "squared", "C": 1.0, "backend": backend, "dtype": "float64"} | settings
    f = gn.Objective(LINEAR, rows, np.arange(count) % 4, **settings)
    return f.gauss_newton(LINEAR.init())


@pytest.mark.parametrize("trainable", ["all", 2])
@pytest.mark.parametrize("loss", CHOICES)
def test_products_diagonal_eigenpairs_and_solutions(backend, loss, trainable, monkeypatch):
    matrix = dense(problem(loss=loss, trainable=trainable))
    monkeypatch.setattr(memory, "MAX_CHUNK", 4)
    f = problem(backend, loss=loss, trainable=trainable)
    G = f.gauss_newton(THETA, SAMPLE)
    V = RNG.standard_normal((NET.size, 2))
    assert_close(G @ V, matrix @ V, 1e-12)
    assert_close(G.diagonal(), np.diag(matrix), 1e-12)

    values, vectors = map(to_host, G.eigenpairs(3))
    assert_close(values, np.linalg.eigvalsh(matrix)[:-4:-1], 1e-10)
    assert_close(matrix @ vectors, vectors * values, 1e-8)
    assert_close(vectors.T @ vectors, np.eye(3), 1e-8)

    expected = np.linalg.solve(matrix + 0.5 * np.eye(NET.size), V)
    expected[: f.first_trained] = 0
    assert_close(G.solve(V, damping=0.5), expected, 1e-9)
    assert_close(G.solve(V[:, 0], 0.5), expected[:, 0], 1e-9)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("k", [1, 6, 9, 40])
def test_every_copy_of_a_repeated_eigenvalue_is_found(k, dtype):
    G = linear("numpy", dtype=dtype)
    expected = np.linalg.eigvalsh((G @ np.eye(LINEAR.size)).astype(float))[::-1]
    assert expected[0] == pytest.approx(expected[3], rel=1e-5)
    values, vectors = G.eigenpairs(k)
    assert_close(values, expected[:k], 1e-5)
    assert_close(vectors.T @ vectors, np.eye(k), 1e-3)


def test_more_eigenpairs_than_the_rank_may_be_asked_for():
    values, _ = linear("numpy", count=1, C=np.inf).eigenpairs(6)
    assert values[3] > 1 and np.abs(values[4:]).max() < 1e-7


def test_a_singular_system_is_not_passed_off_as_solved():
    G = linear("numpy", count=1, C=np.inf)
    with pytest.warns(RuntimeWarning, match="singular"):
        G.solve(LINEAR.init())
    with pytest.raises(ValueError, match="singular"):
        G.kronecker().solve(LINEAR.init())
    assert G.kronecker().logdet() == -np.inf
    assert not G.solve(np.zeros(LINEAR.size)).any()


def in_both_types(C):
    """G in float32, and as a dense matrix in float64."""
    net = gn.Network((6, 6, 1), [gn.Conv(3, 3, pool=2), gn.Dense(5)])
    images = np.random.default_rng(1).random((12, 6, 6, 1), np.float32)
    theta = net.init().astype(np.float32)
    rounded, exact = (
        gn.Objective(net, images, np.arange(12) % 5, "cross_entropy", C, "numpy", dtype)
        for dtype in ("float32", "float64")
    )
    return rounded.gauss_newton(theta), exact.gauss_newton(theta) @ np.eye(net.size)


def residual_of(matrix, x, b):
    return np.linalg.norm(matrix @ x.astype(float) - b) / np.linalg.norm(b)


@pytest.mark.parametrize("size", [1e-30, 1.0, 1e30])
def test_a_solution_has_the_promised_residual_whatever_the_size_of_b(size):
    G, matrix = in_both_types(C=1.0)
    b = size * np.random.default_rng(0).standard_normal(len(matrix))
    assert residual_of(matrix, G.solve(b), b) <= 1e-5


@pytest.mark.parametrize("kind", ["G", "K"])
def test_a_residual_that_rounding_forbids_is_told_once_and_truly(kind):
    operator, matrix = in_both_types(C=1e4)
    operator = operator.kronecker() if kind == "K" else operator
    B = np.random.default_rng(0).standard_normal((len(matrix), 2))
    with pytest.warns(RuntimeWarning, match="residual") as told:
        X = operator.solve(B)
    products = operator @ X if kind == "K" else matrix @ X.astype(float)
    true = (np.linalg.norm(products - B, axis=0) / np.linalg.norm(B, axis=0)).max()
    (warning,) = told
    assert warning.filename == __file__
    assert true / 3 < float(str(warning.message).split()[5]) < 3 * true


def test_a_rough_inverse_is_refined_until_the_true_residual_holds():
    algebra = gn.backends.select("numpy", "float64").algebra
    scales = np.arange(1.0, 9.0)
    found = krylov.refined(algebra, scales.__mul__, lambda b, _: 0.9 * b / scales, np.ones(8))
    assert found.residual == pytest.approx(residual_of(np.diag(scales), found.x, np.ones(8)), 1e-3)
    assert found.residual <= 1e-11


def test_each_eigenpair_has_the_promised_true_residual_in_float32():
    G, matrix = in_both_types(C=1e4)
    values, vectors = G.eigenpairs(30)
    residuals = np.linalg.norm(matrix @ vectors - vectors * values, axis=0)
    assert (residuals <= 1e-4 * values + 2 * np.finfo(np.float32).eps * values[0]).all()


@pytest.mark.parametrize("weights", [None, np.arange(20.0)], ids=["plain", "weighted"])
def test_kronecker_is_exact_for_least_squares(backend, weights):
    setup = Setup(targets=Targets(np.arange(20) % 4, weights))
    matrix = linear("numpy", setup=setup) @ np.eye(LINEAR.size)
    G = linear(backend, setup=setup)
    K = G.kronecker()
    v = LINEAR.init(1)
    assert_close(G.diagonal(), np.diag(matrix), 1e-12)
    assert_close(K @ v, matrix @ v, 1e-12)
    assert_close(K.solve(v, damping=2), np.linalg.solve(matrix + 2 * np.eye(len(v)), v), 1e-10)
    assert K.logdet() == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-10)


def test_a_convolutions_factors_are_those_of_the_definition(backend):
    """The dense layer's weights are the Jacobian against the convolution's output."""
    net = gn.Network((3, 3, 1), [gn.Conv(2, 2, padding=0, relu=False), gn.Dense(3)])
    images, theta = RNG.standard_normal((5, 3, 3)), generic_point(net)
    f = gn.Objective(net, images, [0, 1, 2, 0, 1], "cross_entropy", 2.0, backend, "float64")
    windows = np.lib.stride_tricks.sliding_window_view(images, (2, 2), (1, 2)).reshape(20, 4)
    patches = np.c_[windows, np.ones(20)]
    A = patches.T @ patches / 20
    W = net.unpack(theta)[1][0].reshape(3, 4, 2)
    B = np.mean([np.diag(p) - np.outer(p, p) for p in softmax(to_host(f.outputs(theta)))], axis=0)
    S = np.einsum("kpf,kl,lpg->fg", W, B, W)

    v = np.zeros(net.size)
    v[:10] = RNG.standard_normal(10)
    product = S @ np.c_[v[:8].reshape(2, 4), v[8:10]] @ A
    expected = v / 10
    expected[:10] += np.r_[product[:, :4].ravel(), product[:, 4]]
    K = f.gauss_newton(theta).kronecker()
    assert_close(K @ v, expected, 1e-12)
    assert_close(K.solve(expected), v, 1e-10)


@pytest.mark.parametrize("trainable", ["all", 2])
def test_each_images_gradient(backend, trainable, monkeypatch):
    plain = problem(loss="cross_entropy", C=np.inf, trainable=trainable)
    batches = (plain.source.batch_of(np.array([image])) for image in SAMPLE)
    expected = [plain.function.gradient(plain.function.new_value(), THETA, own) for own in batches]
    monkeypatch.setattr(memory, "MAX_CHUNK", 4)
    f = problem(backend, loss="cross_entropy", trainable=trainable)
    assert_close(f.image_gradients(THETA, SAMPLE), np.array(expected), 1e-12)
    assert f.image_gradients(THETA).shape == (12, NET.size)


@pytest.mark.parametrize(
    ("y", "loss", "task", "values", "curvatures"),
    [
        (REAL, "squared", "regress", lambda z, y: (z - y) ** 2, lambda z, y: 2 + 0 * z),
        (
            REAL,
            LogCosh(),
            None,
            lambda z, y: np.log(np.cosh(z - y)),
            lambda z, y: np.cosh(z - y) ** -2,
        ),
        (
            REAL > 0,
            "cross_entropy",
            None,
            lambda z, y: -np.log(np.where(y, sigmoid(z), sigmoid(-z))),
            lambda z, y: sigmoid(z) * sigmoid(-z),
        ),
    ],
    ids=["real", "own", "marks"],
)
def test_other_targets_and_losses(backend, y, loss, task, values, curvatures):
    f = gn.Objective(NET, X, y, loss, np.inf, backend, "float64", task=task)
    z = NET.plain_outputs(THETA, X)
    J = differences(lambda theta: NET.plain_outputs(theta, X), THETA)
    matrix = np.einsum("ika,ik,ikb->ab", J, curvatures(z, y), J) / 12
    value, gradient = f.value_and_gradient(THETA)
    assert value == pytest.approx(values(z, y).sum() / 12, rel=1e-12)
    slopes = (values(z + 1e-6, y) - values(z - 1e-6, y)) / 2e-6
    assert_close(gradient, np.einsum("ika,ik->a", J, slopes) / 12, 1e-7)
    for kind in ("stored", "free"):
        assert_close(f.gauss_newton(THETA, jacobian=kind) @ THETA, matrix @ THETA, 1e-7)
    assert_close(f.gauss_newton(THETA).diagonal(), np.diag(matrix), 1e-7)


@pytest.mark.parametrize("solver", [gn.Newton(3, 1.0, 5), gn.BatchNewton(3), gn.KFAC(3)], ids=repr)
def test_solvers_take_a_loss_of_the_users_own(backend, solver):
    f = gn.Objective(NET, X, REAL, LogCosh(), 10.0, backend, "float64")
    assert solver.minimize(f, THETA).value < f.value(THETA)


def test_whole_numbers_are_classes_unless_the_task_says_otherwise():
    net = gn.Network((1, 1, 1), [gn.Dense(1)])
    ones = np.ones((2, 1, 1))
    assert gn.Objective(net, ones, [0, 1]).value([0, 0]) == pytest.approx(np.log(2))
    assert gn.Objective(net, ones, [0, 4], task="regress").value([0, 0]) == 8
    assert gn.Objective(net, ones, [0.5, 0.5]).value([0, 0]) == 0.25
    one_hot = gn.Objective(NET, X, np.eye(3)[np.arange(12) % 3], "cross_entropy")
    assert one_hot.value(THETA) == gn.Objective(NET, X, np.arange(12) % 3, "cross_entropy").value(
        THETA
    )


@pytest.mark.parametrize(
    ("y", "loss"),
    [(np.arange(12) % 3, "cross_entropy"), (REAL > 0, "cross_entropy"), (REAL, "squared")],
    ids=["classes", "marks", "values"],
)
def test_by_default_the_loss_follows_the_targets_and_no_weight_decays(y, loss):
    expected = gn.Objective(NET, X, y, loss, np.inf, "numpy").value(THETA)
    assert gn.Objective(NET, X, y, backend="numpy").value(THETA) == expected


def test_by_default_newton_leaves_weights_that_fit_as_they_are():
    exact = {"backend": "numpy", "dtype": "float64"}
    f = gn.Objective(NET, X, NET.plain_outputs(THETA, X.reshape(-1, *NET.input_shape)), **exact)
    assert_close(gn.Newton(5).minimize(f, THETA).theta, THETA, 1e-9)


class Summed(LogCosh):
    def values(self, outputs, targets):
        return super().values(outputs, targets).sum()


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: gn.Objective(NET, X, REAL, "cross_entropy"), "real targets"),
        (lambda: gn.Objective(NET, X, REAL[:, :2]), "3 outputs"),
        (lambda: gn.Objective(NET, X, REAL * np.inf), "inf for image 0"),
        (lambda: gn.Objective(NET, X, REAL, task="multilabel"), "only 0 and 1"),
        (lambda: gn.Objective(NET, X, REAL > 0, task="classify"), "mark one class"),
        (lambda: gn.Objective(NET, X, REAL, task="fit"), "task must be"),
        (lambda: gn.Objective(NET, X, REAL, LogCosh), "pass LogCosh"),
        (lambda: gn.Objective(NET, X, REAL, Summed()).value(THETA), r"Summed.values .* \(12,\)"),
        (lambda: linear("numpy") @ np.ones((2, LINEAR.size)), r"\(40, k\)"),
        (lambda: linear("numpy").eigenpairs(41), "from 1 to 40"),
        (lambda: linear("numpy").solve(LINEAR.init(), -1), "damping"),
    ],
)
def test_bad_requests_name_their_cause(job, message):
    with pytest.raises(ValueError, match=message):
        job()


JOBS = {
    "gradients": lambda f, G: f.image_gradients(f.net.init(), range(20)),
    "diagonal": lambda f, G: G.diagonal(),
    "kronecker": lambda f, G: G.kronecker(),
    "eigenpairs": lambda f, G: G.eigenpairs(2),
    "trace": lambda f, G: G.trace(8),
    "density": lambda f, G: G.density(1, 5),
    "block": lambda f, G: G.block(["conv2", "dense4.bias"]).eigenpairs(1),
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("name", ["cpu", pytest.param("numpy", marks=pytest.mark.sweep)])
def test_the_memory_limit_holds_or_the_request_is_refused_with_its_size(name, job):
    net = gn.Network.preset("cnn3", (28, 28, 1))
    images = RNG.standard_normal((40, 28, 28, 1), np.float32)

    def run(limit):
        f = gn.Objective(net, images, np.arange(40) % 10, backend=name, memory_limit=limit)
        return JOBS[job](f, f.gauss_newton(net.init()))

    with pytest.raises(
        MemoryError, match=r"would take [\d.]+ [kM]B, and [\d.]+ MB in all"
    ) as refusal:
        run(least_limit(run))
    limit = 1.02e6 * float(str(refusal.value).split(" and ")[1].split()[0])
    run(limit)  # so that imports and compiling are not counted
    assert limit / 10 < peak_of(lambda: run(limit)) < limit
