"""What a section finds, and the Markdown table of it."""

from dataclasses import dataclass, field
from statistics import median
from typing import Any, Literal

RATE = "{:,.0f}/s"
TIMES = "{:.2f}x"
SHARE = "{:.0%}"
MILLISECONDS = "{:.3f} ms"
SECONDS = "{:.3f} s"
MEGABYTES = "{:,.0f} MB"


@dataclass(frozen=True)
class Target:
    relation: Literal["at least", "at most", "under"]
    bound: float

    def is_met(self, value: float) -> bool:
        if self.relation == "at least":
            return value >= self.bound
        return value <= self.bound if self.relation == "at most" else value < self.bound


@dataclass(frozen=True)
class Row:
    """One line of the table. `form` is the format string for `value` and for the target."""

    measure: str
    value: float
    form: str
    target: Target | None = None
    detail: str = ""

    @property
    def met(self) -> bool | None:
        return self.target.is_met(self.value) if self.target else None


@dataclass(frozen=True)
class Bars:
    """A bar at the median of each label's samples."""

    title: str
    form: str
    samples: dict[str, list[float]]


@dataclass(frozen=True)
class Line:
    """A value for each second."""

    title: str
    form: str
    values: list[float]


@dataclass(frozen=True)
class Result:
    rows: list[Row]
    panels: list[Bars | Line] = field(default_factory=list)
    raw: dict[str, Any] = field(default_factory=dict)


def median_row(measure: str, samples: list[float], form: str, target: Target | None = None) -> Row:
    spread = f"{form.format(min(samples))} to {form.format(max(samples))}"
    return Row(measure, median(samples), form, target, spread if len(samples) > 1 else "")


def ratios(ours: list[float], theirs: list[float]) -> list[float]:
    return [a / b for a, b in zip(ours, theirs, strict=True)]


def table(rows: list[Row]) -> str:
    lines = ["| Measure | Result | Target | Met | Detail |", "|---|--:|---|---|---|"]
    for row in rows:
        target = f"{row.target.relation} {row.form.format(row.target.bound)}" if row.target else ""
        met = {None: "", True: "yes", False: "**no**"}[row.met]
        cells = [row.measure, row.form.format(row.value), target, met, row.detail]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)
