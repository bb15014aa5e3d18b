"""The parts of `evaluate`'s page."""

from __future__ import annotations

from . import metrics, pages
from .metrics import Summary, Table
from .pages import text

MOST_MISTAKES = 48
_PLOT = 260  # pixels along each axis
_MARGIN = 50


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


def _reliability_plot(bins: list[Summary]) -> str:
    def x(share: float) -> float:
        return round(_MARGIN + share * _PLOT, 1)

    def y(share: float) -> float:
        return round(15 + (1 - share) * _PLOT, 1)

    shapes = [
        f'<rect x="{x(0)}" y="{y(1)}" width="{_PLOT}" height="{_PLOT}" fill="none" stroke="#bbb"/>',
        f'<path d="M{x(0)} {y(0)}L{x(1)} {y(1)}" stroke="#888" stroke-dasharray="4"/>',
        f'<text x="{x(0.5)}" y="{y(0) + 36}" text-anchor="middle">confidence</text>',
        f'<text transform="translate(12 {y(0.5)}) rotate(-90)" text-anchor="middle">right</text>',
    ]
    for tick in (0, 0.25, 0.5, 0.75, 1):
        shapes.append(f'<text x="{x(tick)}" y="{y(0) + 18}" text-anchor="middle">{tick:.0%}</text>')
        shapes.append(f'<text x="{x(0) - 6}" y="{y(tick) + 4}" text-anchor="end">{tick:.0%}</text>')
    most = max(each["images"] for each in bins)
    for each in bins:
        place = f'cx="{x(each["confidence"])}" cy="{y(each["accuracy"])}"'
        radius = 2 + 8 * (each["images"] / most) ** 0.5
        tip = f"<title>{each['images']:,} images, {each['accuracy']:.0%} right</title>"
        shapes.append(
            f'<circle {place} r="{radius:.1f}" fill="#2e8b57" opacity=".8">{tip}</circle>'
        )
    size = f'width="{x(1) + 25}" height="{y(0) + 45}"'
    return f'<svg role="img" aria-label="reliability plot" {size}>{"".join(shapes)}</svg>'


def parts(summary: Summary, mistakes: list[str]) -> list[str]:
    """`mistakes` are figures."""
    found = [f"<p>{'<br>'.join(metrics.headlines(summary))}</p>", _table(metrics.figures(summary))]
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
