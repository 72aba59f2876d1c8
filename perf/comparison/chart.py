"""Draws the sections' panels, one below another, as SVG."""

from html import escape
from statistics import median

from .results import Bars, Line

WIDTH, MARGIN = 720, 16
PLOT_LEFT, PLOT_WIDTH = 190, 420
TITLE_HEIGHT, BAR_PITCH, LINE_HEIGHT = 34, 26, 110
OURS, THEIRS, INK, RULE = "#1f6feb", "#afb8c1", "#1f2328", "#d0d7de"


def svg(panels: list[Bars | Line]) -> str:
    parts, top = [], 0
    for panel in panels:
        body, height = _bars(panel) if isinstance(panel, Bars) else _line(panel)
        parts += [
            f'<text x="{MARGIN}" y="{top + 24}" font-weight="bold">{escape(panel.title)}</text>',
            f'<g transform="translate({PLOT_LEFT} {top + TITLE_HEIGHT})">',
            *body,
            "</g>",
        ]
        top += TITLE_HEIGHT + height
    height = top + MARGIN
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
            f'viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="{INK}">',
            '<rect width="100%" height="100%" fill="white"/>',
            *parts,
            "</svg>\n",
        ]
    )


def _bars(panel: Bars) -> tuple[list[str], int]:
    """The thin line on each bar spans its rounds."""
    scale = PLOT_WIDTH / max(max(samples) for samples in panel.samples.values())
    parts = []
    for index, (label, samples) in enumerate(panel.samples.items()):
        top, middle = index * BAR_PITCH, median(samples)
        low, high = min(samples) * scale, max(samples) * scale
        colour = OURS if label.startswith("Downey") else THEIRS
        parts += [
            _text(-8, top + 14, label, "end"),
            f'<rect y="{top}" width="{middle * scale:.1f}" height="20" fill="{colour}"/>',
            f'<path d="M{low:.1f} {top + 10}H{high:.1f}" stroke="{INK}"/>',
            _text(high + 8, top + 14, panel.form.format(middle)),
        ]
    return parts, len(panel.samples) * BAR_PITCH


def _line(panel: Line) -> tuple[list[str], int]:
    peak, seconds = max(panel.values) or 1, len(panel.values)
    points = " ".join(
        f"{second / seconds * PLOT_WIDTH:.1f},{(1 - value / peak) * LINE_HEIGHT:.1f}"
        for second, value in enumerate(panel.values, start=1)
    )
    parts = [
        f'<rect width="{PLOT_WIDTH}" height="{LINE_HEIGHT}" fill="none" stroke="{RULE}"/>',
        f'<polyline points="{points}" fill="none" stroke="{OURS}" stroke-width="1.5"/>',
        _text(-8, 10, panel.form.format(peak), "end"),
        _text(-8, LINE_HEIGHT, "0", "end"),
        _text(0, LINE_HEIGHT + 16, "0 s"),
        _text(PLOT_WIDTH, LINE_HEIGHT + 16, f"{seconds} s", "end"),
    ]
    return parts, LINE_HEIGHT + 20


def _text(x: float, y: float, text: str, anchor: str = "start") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'
