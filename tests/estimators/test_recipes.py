"""Which solver and settings each situation gets."""

import pytest

import gpunewton as gn
from gpunewton.data.tasks import Task
from gpunewton.estimators.recipes import Situation, candidates, recipe_for
from gpunewton.solvers import AutoSolver

PLAIN = [gn.Conv(4, 3, pool=2), gn.Dense(3)]
POOLED = [gn.Conv(4, 3), gn.GlobalAvgPool(), gn.Dense(3)]
SMOOTH = [gn.Dense(12, relu=False), gn.Activation("tanh"), gn.Dense(1)]
REAL = {"task": Task.REGRESS}


def situation(layers, images=500, **job):
    return Situation(gn.Network((6, 6, 1), layers), images, images, **job)


@pytest.mark.parametrize(
    ("job", "given", "name", "settings"),
    [
        (situation(PLAIN, 60_000), {}, "batch-newton", {}),
        (situation(PLAIN), {"damping": 0.3}, "batch-newton", {"damping": 0.3}),
        (situation(PLAIN), {"factors": "calibrated"}, "kfac", {"factors": "calibrated"}),
        (situation(POOLED), {"epochs": 2}, "kfac", {"epochs": 2, "factors": "calibrated"}),
        (situation(PLAIN, is_pretrained=True), {}, "kfac", {"factors": "centred"}),
        (situation(PLAIN, is_pretrained=True, trains_a_head=True), {}, "newton", {"max_iter": 20}),
        (situation(PLAIN, **REAL), {}, "kfac", {}),
        (situation(SMOOTH, **REAL), {}, "newton", {"sample": 1.0, "precondition": "exact"}),
        (situation(SMOOTH, memory_limit=1e6, **REAL), {}, "newton", {"precondition": True}),
        (situation(SMOOTH, is_augmented=True, **REAL), {}, "kfac", {}),
        (situation(SMOOTH, 10**6, **REAL), {}, "kfac", {}),
    ],
)
def test_the_choice(job, given, name, settings):
    solver = recipe_for(candidates(AutoSolver(**given), job)[0], job).solver
    assert solver.name == name
    assert {key: getattr(solver, key) for key in settings} == settings


def test_later_choices_need_less_memory_and_adam_tunes_nothing():
    def names(job):
        return [solver.name for solver in candidates(AutoSolver(), job)]

    assert names(situation(PLAIN)) == ["batch-newton", "kfac", "adam"]
    assert names(situation(PLAIN, is_pretrained=True)) == ["kfac"]


def test_a_newton_that_is_named_keeps_the_papers_settings_on_a_small_regression():
    recipe = recipe_for(gn.Newton(), situation(SMOOTH, names_solver=True, **REAL))
    assert recipe.solver == gn.Newton(**gn.Newton.usual) and pytest.approx(0.08) == recipe.C
