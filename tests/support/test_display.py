"""What a run shows, by a clock that the tests move."""

import re
from types import SimpleNamespace

import pytest

import gpunewton as gn
from gpunewton.support import display, progress
from gpunewton.support.arrays import spans
from tests.helpers import NET, problem


@pytest.fixture
def shown(monkeypatch, capsys):
    def run(steps, faster="kfac", is_command=True):
        """Each step is the second, the share that is done by then, and perhaps a report."""
        clock = SimpleNamespace(now=0.0)
        monkeypatch.setattr(display, "time", SimpleNamespace(monotonic=lambda: clock.now))
        screen = display.Display(is_command=is_command)
        screen.begin("training", "images", faster)
        screen.reach(1000 * steps[0][1], 1000)
        for clock.now, share, *report in steps:
            screen.reach(1000 * share, 1000)
            for text in report:
                screen.report(text)
        screen.end()
        return capsys.readouterr().err.splitlines()

    return run


def steady(total, until, start=0.0):
    return [(start + k / 4, k / 4 / total) for k in range(int(4 * until) + 1)]


@pytest.mark.parametrize(
    ("is_command", "option"), [(True, "--solver kfac"), (False, 'solver="kfac"')]
)
def test_a_long_run_says_so_in_its_first_seconds(shown, is_command, option):
    advice, line = shown(steady(1800, 3), is_command=is_command)
    assert "about 30 min" in advice and option in advice
    assert line == "training: 0%, about 30 min left"


def test_a_short_run_and_a_fast_solver_get_no_advice(shown):
    assert "kfac" not in "".join(shown(steady(60, 60)) + shown(steady(1800, 60), faster=None))


def test_compiling_does_not_count_as_the_pace(shown):
    lines = shown([(0, 0), *steady(1800, 3, start=5)[1:]])
    assert set(re.findall(r"about (\d+ \w+)", "\n".join(lines))) == {"30 min"}


def test_a_resumed_run_is_paced_by_its_own_work(shown):
    steps = [(seconds, 0.5 + share) for seconds, share in steady(1200, 3)]
    assert shown(steps, faster=None) == ["training: 50%, about 10 min left"]


def test_work_that_is_not_counted_gives_no_estimate(shown):
    lines = shown([(k, 0) for k in range(100)])
    assert lines and not any("left" in line or "kfac" in line for line in lines)


def test_a_log_gets_a_few_lines_however_long_the_run(shown):
    lines = shown([(20 * k, k / 1000, f"iteration {k}") for k in range(1001)], faster=None)
    assert 10 <= len(lines) <= 40 and re.fullmatch("training: 100%, iteration 1000", lines[-1])


@pytest.fixture
def counts(monkeypatch):
    """Each (done, total) that a display is told of."""
    told = []
    monkeypatch.setattr(display.Display, "reach", lambda _, *place: told.append(place))
    with progress.shown_to(display.Display()):
        yield told


def test_a_stretch_adds_its_own_count_whatever_passes_in_it(counts):
    with progress.job("training", total=30):
        for passing in (25, 0):
            with progress.counted_as(10):
                list(progress.through(spans(passing, 8)))
        with progress.uncounted():
            progress.advance(7)
    assert [done for done, _ in counts] == [0, 8, 10, 10, 10, 10, 20, 20, 20]


def test_an_inner_job_counts_only_in_the_outer_ones_unit(counts):
    with progress.job("predicting", total=10):
        with progress.job("reading", total=5, unit="files"):
            progress.advance(5)
        with progress.job("predicting", total=5):
            progress.advance(5)
    assert set(counts) == {(0, 10), (5, 10)} and counts[-1] == (5, 10)


def test_a_job_with_no_total_lends_its_bar(counts):
    with progress.job("fitting"), progress.job("running", total=4):
        progress.advance(4)
    assert counts == [(0, None), (0, 4), (4, 4), (0, None)]


@pytest.mark.parametrize(
    "solver", [gn.Newton(2), gn.KFAC(2, batch_size=5), gn.SGD(epochs=1), gn.BatchNewton(2)]
)
def test_a_solver_counts_up_to_its_total(counts, solver):
    with progress.job("training"):
        state = solver.start(f := problem(), NET.init(), 0)
        list(solver.advance(f, state, 0))
    done = [each for each, _ in counts]
    assert done == sorted(done) and len(set(done)) > 2
    assert done[-1] == counts[-1][1]
