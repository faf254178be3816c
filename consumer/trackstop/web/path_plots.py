"""An arm's path between the lines of the triangular test, in percent of the plot from its top left corner.

Both lines rise with the information. The plot takes that rise out, so that they meet at the height where
the path starts: up then means nearer to `better`, and down nearer to `no_gain`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from trackstop.model.report import ArmReport, Lines

Point = tuple[float, float]

_MEETING = 88
"""How far across the lines meet. Data that was first judged later than that is drawn at the right."""
_HEADROOM = 1.45
"""The height of the plot over that of the lines at their start."""
_EDGE = 4


@dataclass(frozen=True, kw_only=True)
class PathPlot:
    upper_start: Point
    lower_start: Point
    meeting: Point
    path: Sequence[Point]
    """From the start to the present, or to the verdict."""
    users: int
    """The experiment's users at the end of the path."""
    past_a_line: bool


def path_plot(arm: ArmReport) -> PathPlot | None:
    """None for an arm that the triangular test does not judge."""
    lines = arm.lines
    if lines is None:
        return None
    top, bottom = _HEADROOM * lines.upper_start, _HEADROOM * lines.lower_start

    def place(information: float, score: float) -> Point:
        across = _MEETING * information / lines.most_information
        down = 100 * (top - _level(lines, information, score)) / (top - bottom)
        return min(across, 100 - _EDGE), min(max(down, _EDGE), 100 - _EDGE)

    last = arm.path[-1] if arm.path else None
    outside = last is not None and (
        last.score >= _upper(lines, last.information)
        or last.score <= lines.lower_start + lines.lower_slope * last.information
    )
    return PathPlot(
        upper_start=place(0, lines.upper_start),
        lower_start=place(0, lines.lower_start),
        meeting=place(lines.most_information, _upper(lines, lines.most_information)),
        path=[place(0, 0), *(place(point.information, point.score) for point in arm.path)],
        users=last.users if last else 0,
        past_a_line=outside,
    )


def _upper(lines: Lines, information: float) -> float:
    return lines.upper_start + lines.upper_slope * information


def _level(lines: Lines, information: float, score: float) -> float:
    """The score without the rise. Past the meeting only the upper line counts, and it is drawn flat."""
    if information >= lines.most_information:
        return score - _upper(lines, information)
    return score - _upper(lines, lines.most_information) * information / lines.most_information
