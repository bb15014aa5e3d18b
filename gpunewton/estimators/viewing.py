"""At the end of `fit`, shows the judges the views that the model will predict with."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..data.preprocessing import Preprocessing
from ..data.sources import Subset
from ..engine.inference import Inference, Visit
from ..support.arrays import Array, to_host
from .judging import Judge
from .preparation import Prepared
from .staging import Stage


def _runs_on_features(data: Prepared, stage: Stage) -> bool:
    return stage.tail.network is not data.net


def _whole_network(data: Prepared, stage: Stage) -> Inference:
    """Cached features are those of one view, so the others must start from the pixels."""
    whole = Inference(data.net, data.device, data.options.memory_limit, ranks=data.ranks)
    whole.memory.resident["training"] = stage.objective.function.memory.held
    if data.device.xp is np:
        whole.memory.resident["vectors"] = stage.model.theta.nbytes
    return whole.with_views(data.options.views)


def refuse_a_small_limit(data: Prepared, stage: Stage) -> None:
    """Before the training, which a refusal at its end would throw away."""
    is_judged = stage.held_out is not None or stage.model.record.recipe.trials > 0
    is_limited = data.options.memory_limit is not None
    if data.options.views > 1 and is_judged and is_limited and _runs_on_features(data, stage):
        whole = _whole_network(data, stage)
        with data.ranks.together():
            whole.memory.enforce()


def with_views(data: Prepared, stage: Stage, judge: Judge, preprocessing: Preprocessing) -> Judge:
    """`preprocessing` is that of the judge's pixels. All ranks must ask together."""
    if data.options.views == 1:
        return judge
    if not _runs_on_features(data, stage):
        return judge._replace(function=judge.function.with_views(data.options.views))
    whole = _whole_network(data, stage)
    return judge._replace(from_pixels=partial(_visit, whole, stage, judge.pixels, preprocessing))


def _visit(
    whole: Inference,
    stage: Stage,
    pixels: Array,
    preprocessing: Preprocessing,
    theta: Array,
    rows: np.ndarray | None,
    visit: Visit,
) -> None:
    if rows is not None and not len(rows):  # a rank may have none
        return
    whole.memory.resident["images"] = 0
    feed = whole.feed(pixels if rows is None else Subset(pixels, rows), preprocessing)
    whole_theta = stage.tail.in_whole(to_host(theta), stage.model.theta)
    whole.visit_outputs(whole_theta, feed.select(), visit)
