"""Heavy frozen weights are not written again after each quick iteration of a head."""

import math
from pathlib import Path

import numpy as np
import pytest

from gpunewton.estimators import checkpoint
from gpunewton.io import model_file
from tests import tiny_resnet

pytestmark = pytest.mark.usefixtures("files")


@pytest.mark.filterwarnings("ignore:.*starts afresh")
@pytest.mark.parametrize(("seconds", "checkpoints"), [(math.inf, 0), (0, 3)])
def test_train_writes_a_checkpoint_only_when_it_is_worth_it(run, monkeypatch, seconds, checkpoints):
    monkeypatch.setattr(checkpoint, "_HEAVY_FROZEN_BYTES", 1)
    monkeypatch.setattr(checkpoint, "_SECONDS_WORTH_A_HEAVY_FILE", seconds)
    written = []
    write = model_file.write
    monkeypatch.setattr(model_file, "write", lambda *given: written.append(given) or write(*given))
    tiny_resnet.publish()
    images = np.random.default_rng(0).integers(0, 256, (12, 16, 16, 3), np.uint8)
    np.savez("set.npz", X=images, y=np.arange(12) % 2)
    Path("model.checkpoint").write_text("another run's")
    run("train set.npz --pretrained tiny --trainable head --max-iter 2 --backend numpy --out model")
    assert len(written) == checkpoints + 1
    assert Path("model.checkpoint.kept").read_text() == "another run's"
