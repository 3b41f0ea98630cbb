"""Pictures of the systems themselves: a dispatcher, queues, servers and jobs."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch, FancyBboxPatch, Rectangle

from qbounds._arguments import count, entries, whole
from qbounds.errors import ModelError

_JOB, _PITCH = 0.36, 0.46  # a job's side, and the distance from one job to the next
_BLUE, _PALE, _GREY, _MARKED = "#0072B2", "#EAF3FA", "#555555", "#D55E00"
_MOST_DRAWN = 12


def system_diagram(
    jobs: Sequence[int] | int,
    *,
    servers: int | None = None,
    arrival: str = "λ",
    rates: Sequence[str] | str = "μ",
    dispatcher: str = "shortest\nqueue",
    chosen: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a system at one moment, with each job as a square.

    Parameters
    ----------
    jobs
        The number at each server, counting the one in service. For one shared queue, the total.
    servers
        The number of servers behind a shared queue; by default 1.
    arrival
        The label of the arrow that brings jobs.
    rates
        The label of each server, or one label for them all.
    dispatcher
        The text in the dispatcher's box. A shared queue has none.
    chosen
        The server, counted from 0 at the top, to which the next job will go.
    ax
        Where to draw; by default a new figure.

    Examples
    --------
    >>> ax = system_diagram([3, 1, 2], chosen=1)
    >>> plt.close(ax.figure)
    """
    shared = not isinstance(jobs, Sequence)
    if shared:
        total, size = count("jobs", jobs), whole("servers", 1 if servers is None else servers)
        busy = [i < total for i in range(min(size, _MOST_DRAWN))]
        waiting = [max(total - size, 0)]
    else:
        lengths = entries("jobs", jobs, count)
        busy, waiting = [n > 0 for n in lengths], [max(n - 1, 0) for n in lengths]
        size = len(lengths)
    if not 0 < size <= _MOST_DRAWN or max(waiting) > _MOST_DRAWN:
        raise ModelError(f"jobs={jobs!r} needs 1 to {_MOST_DRAWN} servers, with queues no longer")
    labels = [rates] * size if isinstance(rates, str) else list(rates)
    if len(labels) != size:
        raise ModelError(f"rates must have a label for each of {size} servers, not {rates!r}")

    if ax is None:
        ax = plt.subplots(figsize=(5.6, 0.6 * size + 0.7))[1]
    heights = [(size - 1) / 2 - i for i in range(size)]
    room = _PITCH * max(max(waiting) + 1, 4)
    front = -1.3 if shared and size > 1 else -0.55  # where the queues end
    for height, is_busy, label in zip(heights, busy, labels, strict=True):
        _server(ax, height, is_busy, label)
    if shared:
        _queue(ax, front, 0, room, waiting[0])
        for height in heights if size > 1 else ():
            _arrow(ax, (front, 0), (-0.42, height))
        entrance = front - room
    else:
        outlet = front - room - 1.1
        for i, (height, number) in enumerate(zip(heights, waiting, strict=True)):
            _queue(ax, front, height, room, number)
            _arrow(ax, (outlet, 0), (front - room, height), marked=i == chosen)
        entrance = outlet - 1.8
        box = FancyBboxPatch((entrance + 0.1, -0.4), 1.6, 0.8, "round,pad=0.1")
        box.set(facecolor=_PALE, edgecolor=_BLUE)
        ax.add_patch(box)
        ax.text(entrance + 0.9, 0, dispatcher, ha="center", va="center")
    _arrow(ax, (entrance - 1.1, 0), (entrance, 0))
    ax.text(entrance - 0.6, 0.12, arrival, ha="center", va="bottom")
    ax.set(xlim=(entrance - 1.3, 1.7), ylim=(heights[-1] - 0.6, heights[0] + 0.65))
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def _server(ax: Axes, height: float, busy: bool, label: str) -> None:
    ax.add_patch(Circle((0, height), 0.4, facecolor=_PALE, edgecolor=_BLUE))
    if busy:
        _job(ax, 0, height)
    _arrow(ax, (0.42, height), (1.5, height))
    ax.text(0.55, height + 0.08, label, ha="left", va="bottom")


def _queue(ax: Axes, front: float, height: float, room: float, waiting: int) -> None:
    top, bottom = height + 0.3, height - 0.3
    corners = [front - room, front, front, front - room], [top, top, bottom, bottom]
    ax.plot(*corners, color=_GREY, linestyle="-", linewidth=1)
    for place in range(waiting):
        _job(ax, front - _PITCH * (place + 0.6), height)


def _job(ax: Axes, x: float, y: float) -> None:
    ax.add_patch(Rectangle((x - _JOB / 2, y - _JOB / 2), _JOB, _JOB, facecolor=_BLUE))


def _arrow(
    ax: Axes, start: tuple[float, float], end: tuple[float, float], marked: bool = False
) -> None:
    arrow = FancyArrowPatch(start, end, arrowstyle="-|>", mutation_scale=10)
    arrow.set(color=_MARKED if marked else _GREY, linewidth=2.4 if marked else 1)
    ax.add_patch(arrow)
