"""Eigenpairs, traces and densities of matrices whose spectra are chosen to be hard."""

from functools import cache

import numpy as np
import pytest

import gpunewton as gn
from gpunewton.engine import eigenpairs, quadrature
from gpunewton.engine.operators import Operator
from tests.helpers import assert_close

SIZE = 300
SPECTRA = {
    "crowded": 1 + np.linspace(0, 1, SIZE) ** 0.5,
    "a bump on a plateau": np.r_[1.001, np.ones(299)],
    "copies": np.r_[np.repeat([9.0, 5.0], 7), np.linspace(0, 4.9, 286)],
    "steep": 10.0 ** -np.linspace(0, 30, SIZE),
    "tiny": 1e-15 * np.linspace(0, 1, SIZE) ** 9,
    "zeros": np.zeros(SIZE),
    "negative": -1 - np.linspace(0, 1, SIZE) ** 2,
    "mostly below": np.r_[-50, -50, -50, -20, np.linspace(-1, 1, 296) ** 3],
    "a cluster": np.r_[3 + 1e-6 * np.arange(5), -3 - 1e-6 * np.arange(5), np.linspace(-2, 2, 290)],
    "low rank": np.r_[10.0 ** -np.linspace(0, 3, 40), np.zeros(260)],
    "a network's": np.r_[100 / np.arange(1, 101) ** 1.5, -0.5 / np.arange(1, 51), np.zeros(150)],
}


@cache
def turn():
    return np.linalg.qr(np.random.default_rng(0).standard_normal((SIZE, SIZE)))[0]


class Given(Operator):
    """A spectrum in a random basis, or on the diagonal if it has another size."""

    def __init__(self, spectrum, dtype="float64", is_semidefinite=False, **settings):
        net = gn.Network((1, 1, len(spectrum) - 1), [gn.Dense(1)])
        images = np.zeros((1, *net.input_shape))
        f = gn.Objective(net, images, [0.5], backend="numpy", dtype=dtype, **settings)
        super().__init__(f.function)
        self.matrix = (turn() * spectrum) @ turn().T if len(spectrum) == SIZE else spectrum
        self._rounded = self.matrix.astype(dtype)
        self._is_semidefinite = is_semidefinite
        self.products = 0

    def _times(self, v):
        self.products += 1
        return self._rounded @ v if self._rounded.ndim == 2 else self._rounded * v


def assert_finds(operator, spectrum, count, which):
    values, vectors = operator.eigenpairs(count, which)
    expected = np.sort(spectrum)[:: -1 if which == "largest" else 1][:count]
    allowed = {4: 2e-4, 8: 2e-9}[operator.dtype.itemsize] * np.abs(spectrum).max()
    assert np.abs(values - expected).max() <= allowed
    assert np.linalg.norm(operator.matrix @ vectors - vectors * values, axis=0).max() <= allowed
    assert_close(vectors.T @ vectors, np.eye(count), 100 * np.finfo(operator.dtype).eps)


@pytest.mark.parametrize("count", [1, 12, 120])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.sweep_with(120)
def test_the_largest_eigenpairs_through_restarts(spectrum, count, dtype, monkeypatch):
    monkeypatch.setattr(eigenpairs, "_ROOMY_ROWS", 0)
    assert_finds(Given(SPECTRA[spectrum], dtype), SPECTRA[spectrum], count, "largest")


@pytest.mark.parametrize("count", [1, 6])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.sweep_with(6, "float64")
def test_the_smallest_eigenpairs(spectrum, count, dtype):
    spectrum = SPECTRA[spectrum]
    assert_finds(Given(spectrum, dtype, spectrum.min() >= 0), spectrum, count, "smallest")


@pytest.mark.parametrize("spectrum", ["mostly below", "a cluster", "a network's"])
def test_the_smallest_eigenpairs_through_restarts(spectrum, dtype, monkeypatch):
    monkeypatch.setattr(eigenpairs, "_ROOMY_ROWS", 0)
    assert_finds(Given(SPECTRA[spectrum], dtype), SPECTRA[spectrum], 7, "smallest")


def test_a_null_space_is_found_though_nothing_says_that_it_is_the_end(dtype):
    assert_finds(Given(SPECTRA["low rank"], dtype), SPECTRA["low rank"], 4, "smallest")


def test_a_search_that_gives_up_tells_its_true_residual(monkeypatch):
    monkeypatch.setattr(eigenpairs, "_ROOMY_ROWS", 0)
    monkeypatch.setattr(eigenpairs, "_MOST_PRODUCTS", 30)
    operator = Given(SPECTRA["steep"])
    with pytest.warns(RuntimeWarning, match="did not converge") as told:
        values, vectors = operator.eigenpairs(1, "smallest")
    (warning,) = told
    assert warning.filename == __file__
    said = float(str(warning.message).split("residual of ")[1].split(",")[0])
    assert said == pytest.approx(np.linalg.norm(operator.matrix @ vectors - vectors * values), 0.1)
    operator.eigenpairs(1, "smallest", tolerance=0.1)


def traces(operator, products, seeds=100):
    return np.transpose([operator.trace(products, seed=seed) for seed in range(seeds)])


@pytest.mark.parametrize("spectrum", ["a network's", "mostly below", "crowded"])
def test_the_trace_is_unbiased_and_its_standard_error_is_the_true_one(spectrum):
    operator = Given(SPECTRA[spectrum])
    values, errors = traces(operator, 30)
    assert operator.products == 100 * 30
    assert abs(values.mean() - SPECTRA[spectrum].sum()) < 3.5 * values.std() / 10
    assert 0.8 < values.std() / np.sqrt(np.mean(errors**2)) < 1.25


def test_outliers_add_little_to_the_traces_error():
    operator = Given(SPECTRA["a network's"])
    off_diagonal = operator.matrix - np.diag(np.diag(operator.matrix))
    hutchinsons = np.sqrt(2 * np.square(off_diagonal).sum() / 50)
    assert traces(operator, 50, 20)[0].std() < hutchinsons / 10


def test_the_error_of_a_trace_of_low_rank_covers_its_rounding(dtype):
    spectrum = np.r_[np.arange(1.0, 6), np.zeros(SIZE - 5)]
    values, errors = traces(Given(spectrum, dtype), 30, 10)
    assert (np.abs(values - 15) < 4 * errors).all()
    assert errors.max() < 1000 * np.finfo(dtype).eps


def test_a_trace_with_no_room_for_a_basis_takes_probes_alone():
    """Signs give a diagonal matrix's trace exactly, and a basis would spoil that."""
    spectrum = np.linspace(-1, 2, 20_000)
    value, error = Given(spectrum, memory_limit="4MB").trace(10)
    assert value == pytest.approx(10_000, 1e-12) and error < 1e-9
    assert Given(spectrum).trace(10).standard_error > 0.1


def shares_below(found, bars):
    points, density = found
    steps = (density[1:] + density[:-1]) / 2 * np.diff(points)
    return np.interp(bars, points, np.r_[0, np.cumsum(steps)])


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("steps", [30, 150], ids=["by probes", "written out"])
def test_a_density_has_the_spectrums_mass_and_mean(spectrum, steps, dtype):
    values = SPECTRA[spectrum]
    points, density = Given(values, dtype).density(8, steps)
    assert (np.diff(points) > 0).all() and (density >= 0).all()
    assert np.trapezoid(density, points) == pytest.approx(1, 1e-9)
    noise = 4 * np.sqrt(2 / 8 / SIZE) * values.std() if steps == 30 else 0
    allowed = noise + 1e-5 * (np.abs(values).max() or 1)
    assert abs(np.trapezoid(points * density, points) - values.mean()) <= allowed


def test_a_density_shows_outliers_and_a_negative_tail_beside_a_huge_bulk(dtype):
    tails = np.r_[100, 60, 30, 10 / np.arange(1, 200), -1 / np.arange(1, 50)]
    spectrum = np.r_[tails, np.zeros(20_000 - len(tails))]
    found = Given(spectrum, dtype).density(1)
    bars = [-1.5, -0.75, 20, 45, 80, 101]
    counts = len(spectrum) * np.diff(shares_below(found, bars))
    assert counts[[0, 2, 3, 4]] == pytest.approx(1, 0.02)
    assert not found.density[np.abs(found.points - 45) < 10].any()
    assert found.density.max() / found.density[found.density > 0].min() < 1e10


def test_a_flat_spectrum_is_drawn_flat():
    points, density = Given(np.linspace(0, 2, 5000)).density(1, 60)
    assert density[(points > 0.1) & (points < 1.9)] == pytest.approx(0.5, 0.05)


@pytest.mark.parametrize("most", [0, SIZE], ids=["by probes", "written out"])
def test_a_given_width_is_a_gaussians(most, monkeypatch):
    monkeypatch.setattr(quadrature, "_MOST_WRITTEN_OUT", most)
    spectrum = SPECTRA["copies"][:-1]
    points, density = Given(spectrum).density(width=0.5, points=2000)
    bumps = np.exp(-2 * (points[:, None] - spectrum) ** 2) / np.sqrt(np.pi / 2)
    assert_close(density, bumps.mean(axis=1), 1e-3)


METHODS = {
    "eigenpairs": lambda operator, **settings: operator.eigenpairs(2, **settings)[1],
    "trace": lambda operator, **settings: operator.trace(10, **settings),
    "density": lambda operator, **settings: operator.density(2, 10, **settings),
}


@pytest.mark.parametrize("method", METHODS)
def test_a_seed_repeats_a_result(method):
    operator = Given(SPECTRA["copies"])
    first, again, other, drawn = (METHODS[method](operator, seed=seed) for seed in (0, 0, 1, None))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other) and not np.array_equal(first, drawn)


@pytest.mark.parametrize("method", METHODS)
def test_a_matrix_that_is_not_finite_is_refused(method):
    with pytest.raises(ValueError, match="not finite"):
        METHODS[method](Given(np.r_[np.nan, np.ones(99)]))


def test_solve_refuses_an_indefinite_matrix_until_it_is_damped(dtype):
    operator = Given(SPECTRA["a network's"], dtype)
    b = np.random.default_rng(0).standard_normal(SIZE)
    for damping in 0, 0.49:
        with pytest.raises(ValueError, match="not positive definite"):
            operator.solve(b, damping)
    expected = np.linalg.solve(operator.matrix + 2 * np.eye(SIZE), b)
    assert_close(operator.solve(b, 2), expected, 1e-4)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda A: A.eigenpairs(1, "LA"), "which must be one of 'largest', 'smallest'"),
        (lambda A: A.eigenpairs(1, tolerance=0), "tolerance must be"),
        (lambda A: A.eigenpairs(1, seed=-1), "seed must be"),
        (lambda A: A.trace(2), "products must be an integer of at least 3"),
        (lambda A: A.trace(verbose="yes"), "verbose must be"),
        (lambda A: A.density(0), "probes must be"),
        (lambda A: A.density(steps=1.5), "steps must be"),
        (lambda A: A.density(points=1), "points must be"),
        (lambda A: A.density(width=0), "width must be"),
    ],
)
def test_bad_settings_are_refused_before_any_product(job, message):
    operator = Given(SPECTRA["copies"])
    with pytest.raises(ValueError, match=message):
        job(operator)
    assert not operator.products
