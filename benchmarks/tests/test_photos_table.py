"""The table of photos, with a tiny network in place of the real ones."""

import json

import numpy as np
import pytest
from PIL import Image

import gpunewton as gn

from .helpers import python


@pytest.mark.sweep
def test_it_runs_only_what_its_results_lack(tmp_path):
    y = np.arange(16) % 2
    X = np.random.default_rng(0).integers(0, 100, (16, 4, 4, 3), np.uint8)
    X[y == 1] += 150
    for number, (photo, label) in enumerate(zip(X, y, strict=True)):
        folder = tmp_path / "greys" / ("train" if number < 12 else "test") / str(label)
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(photo).save(folder / f"{number}.png")
    start = tmp_path / "start"
    gn.Classifier([gn.Conv(2, 3)], gn.Newton(0), backend="numpy").fit(X, y).save(start)
    ours = f"{start} --trainable head --backend numpy"

    def line(tool, draw, accuracy):
        run = {"set": "greys", "photos": "10", "draw": draw, "tool": tool}
        result = {"accuracy": accuracy, "log_loss": 0.5, "seconds": None, "core_seconds": None}
        return json.dumps({"run": run, "result": result}) + "\n"

    results = tmp_path / "results"
    results.write_text(line("probe", 0, 0.5) + line("probe", 1, 0.7) + line(ours, 0, 0.6))
    options = "--results", results, "--photos", 10, "--draws", 2, "--tools", ours, "probe"
    report = python("-m", "benchmarks.accuracy", "photos-table", tmp_path / "greys", *options)
    assert f"| greys | 10 | {ours} | 2 | 80.0% | +20.0 ± 10.0 |" in report
    assert "| greys | 10 | probe | 2 | 60.0% |  | 0.500 |" in report
    *_, added = lines = list(map(json.loads, results.read_text().splitlines()))
    assert len(lines) == 4 and added["result"]["seconds"] > 0
