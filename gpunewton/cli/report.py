"""The parts of `evaluate`'s page."""

from __future__ import annotations

import numpy as np

from . import metrics, pages
from .metrics import Summary, Table
from .pages import text
from .ranking import Curve, Ranking

MOST_MISTAKES = 48
_PLOT = 260  # pixels along each axis
_MARGIN = 64  # room for the title of the upright axis, beside its widest tick
_TOP = 15
_MOST_CURVES = 12
_DASHED = 'stroke="#888" stroke-dasharray="4"'


def _table(table: Table, shaded: bool = False) -> str:
    rows = ["".join(f"<th>{text(cell)}</th>" for cell in table[0])]
    for row, (label, *cells) in enumerate(table[1:]):
        html = f"<th>{text(label)}</th>"
        total = sum(map(int, cells)) if shaded else 0
        for column, cell in enumerate(cells):
            colour = "46 139 87" if row == column else "214 69 65"
            depth = 0.6 * (int(cell) / total) ** 0.5 if total else 0
            style = f' style="background: rgb({colour} / {depth:.2f})"' if depth else ""
            html += f"<td{style}>{text(cell)}</td>"
        rows.append(html)
    return f'<div class="wide"><table>{"".join(f"<tr>{row}</tr>" for row in rows)}</table></div>'


def _x(share: float) -> float:
    return round(_MARGIN + share * _PLOT, 1)


def _y(share: float) -> float:
    return round(_TOP + (1 - share) * _PLOT, 1)


def _plot(name: str, across: str, up: str, marks: list[str]) -> str:
    """Of one share against another."""
    x, y = _x, _y
    shapes = [
        f'<rect x="{x(0)}" y="{y(1)}" width="{_PLOT}" height="{_PLOT}" fill="none" stroke="#bbb"/>',
        f'<text x="{x(0.5)}" y="{y(0) + 36}" text-anchor="middle">{across}</text>',
        f'<text transform="translate(12 {y(0.5)}) rotate(-90)" text-anchor="middle">{up}</text>',
    ]
    for tick in (0, 0.25, 0.5, 0.75, 1):
        shapes.append(f'<text x="{x(tick)}" y="{y(0) + 18}" text-anchor="middle">{tick:.0%}</text>')
        shapes.append(f'<text x="{x(0) - 6}" y="{y(tick) + 4}" text-anchor="end">{tick:.0%}</text>')
    size = f'width="{x(1) + 25}" height="{y(0) + 45}"'
    return f'<svg role="img" aria-label="{text(name)}" {size}>{"".join(shapes + marks)}</svg>'


def _reliability_plot(bins: list[Summary]) -> str:
    marks = [f'<path d="M{_x(0)} {_y(0)}L{_x(1)} {_y(1)}" {_DASHED}/>']
    most = max(each["images"] for each in bins)
    for each in bins:
        place = f'cx="{_x(each["confidence"])}" cy="{_y(each["accuracy"])}"'
        radius = 2 + 8 * (each["images"] / most) ** 0.5
        tip = f"<title>{each['images']:,} images, {each['accuracy']:.0%} right</title>"
        marks.append(f'<circle {place} r="{radius:.1f}" fill="#2e8b57" opacity=".8">{tip}</circle>')
    return _plot("reliability plot", "confidence", "right", marks)


def _steps(curve: Curve) -> str:
    """A path under which lies the average precision. Of the thresholds that fall on one column of
    pixels it keeps the first and the last, so its length does not grow with the images."""
    recall, precision = curve.recall, curve.precision
    columns = np.rint(recall * _PLOT)
    is_kept = (np.diff(columns, prepend=-1) != 0) | (np.diff(columns, append=-1) != 0)
    points = zip(recall[is_kept].tolist(), precision[is_kept].tolist(), strict=True)
    start = f"M{_x(0)} {_y(float(precision[0]))}"
    return start + "".join(f"V{_y(up)}H{_x(across)}" for across, up in points)


def _curve_figure(row: Summary, curve: Curve) -> str:
    chance = float(curve.precision[-1])
    marks = [
        f'<path d="M{_x(0)} {_y(chance)}H{_x(1)}" {_DASHED}/>',
        f'<path class="curve" d="{_steps(curve)}" fill="none" stroke="#2e8b57" stroke-width="2"/>',
    ]
    decision = "the model never predicts it"
    if row["precision"] is not None:
        decision = (
            f"the model finds {row['recall']:.1%}, with a precision of {row['precision']:.1%}"
        )
        diamond = f"M{_x(row['recall'])} {_y(row['precision'])}m-7 0l7 7l7-7l-7-7z"
        marks.append(f'<path class="decision" d="{diamond}" fill="#d64541"/>')
    plot = _plot(f"precision and recall of {row['label']}", "recall", "precision", marks)
    caption = f"<b>{text(row['label'])}</b><br>average precision {row['average_precision']:.1%}"
    style = f'style="width: {_x(1) + 25}px"'
    return f"<figure {style}>{plot}<figcaption>{caption}<br>{decision}</figcaption></figure>"


def _curves(summary: Summary, ranking: Ranking) -> list[str]:
    """Of the class that is sought among two, or else of the weakest classes."""
    rows = summary["classes"]
    ranked = [
        number
        for number, row in enumerate(rows)
        if row["auroc"] is not None and summary.get("positive_class", row["label"]) == row["label"]
    ]
    weakest = sorted(ranked, key=lambda number: rows[number]["average_precision"])[:_MOST_CURVES]
    figures = [_curve_figure(rows[k], curve) for k in weakest if (curve := ranking.curve(k))]
    if not figures:
        return []
    some = f" These are the {len(weakest)} weakest classes." if len(weakest) < len(ranked) else ""
    return [
        "<h2>Precision and recall</h2><p>A lower threshold finds more of a class's images (recall),"
        " but fewer of its claims are then right (precision). The red diamond is the model's own"
        f" decision, and the dashed line is what guessing gives.{some}</p>",
        pages.gallery(figures),
    ]


def parts(summary: Summary, ranking: Ranking | None, mistakes: list[str]) -> list[str]:
    """`mistakes` are figures."""
    headlines = "<br>".join(map(text, metrics.headlines(summary)))
    found = [f"<p>{headlines}</p>", _table(metrics.figures(summary))]
    if ranking:
        found += _curves(summary, ranking)
    if "reliability" in summary:
        found.append(
            "<h2>Can its probabilities be trusted?</h2><p>Each dot is the images that got about the"
            " same confidence, and a larger dot has more of them. Above the line the model is too"
            " modest, and below it too sure.</p>"
        )
        found.append(_reliability_plot(summary["reliability"]))
    if (confusion := summary.get("confusion")) and confusion.is_large:
        found += ["<h2>Commonest confusions</h2>", _table(confusion.table())]
    elif confusion:
        key = "<p>A row is the true class, a column the predicted one.</p>"
        found += [f"<h2>Confusion matrix</h2>{key}", _table(confusion.table(), shaded=True)]
    found.append(f"<h2>{'Largest errors' if 'r2' in summary else 'Most confident mistakes'}</h2>")
    return [*found, pages.gallery(mistakes)]
