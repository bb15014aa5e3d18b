"""What a run shows, by a clock that the tests move."""

import re
from types import SimpleNamespace

import pytest

from gpunewton.support import display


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
