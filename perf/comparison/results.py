"""What a section finds, and the Markdown table of it."""

from dataclasses import dataclass, field
from typing import Any, Literal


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


def table(rows: list[Row]) -> str:
    lines = ["| Measure | Result | Target | Met | Detail |", "|---|--:|---|---|---|"]
    for row in rows:
        target = f"{row.target.relation} {row.form.format(row.target.bound)}" if row.target else ""
        met = {None: "", True: "yes", False: "**no**"}[row.met]
        cells = [row.measure, row.form.format(row.value), target, met, row.detail]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)
