"""State diagrams, drawn from a transition rule."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.path import Path

from qbounds._arrays import Floats
from qbounds.errors import ModelError
from qbounds.markov.chains import Rule, State, moves_from

_RADIUS = 0.24  # of a state, where neighbours are 1 apart
_PLAIN = {"color": "#555555", "linewidth": 1.0}
_MARKED = {"color": "#D55E00", "linewidth": 2.4}


def state_diagram(
    transitions: Rule,
    states: Iterable[State],
    *,
    position: Callable[[State], tuple[float, float]] | None = None,
    name: Callable[[State], str] | None = None,
    label: Callable[[float], str] = "{:g}".format,
    highlight: Collection[tuple[State, State]] = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw some states of a chain, and the moves between them.

    Parameters
    ----------
    transitions
        A transition rule, as for `qbounds.markov.build_chain`.
    states
        The states to draw. Moves to other states are left out.
    position
        Gives a state's (x, y), with neighbours about 1 apart. By default a number n is drawn at
        (n, 0), and a pair of numbers at that point.
    name
        Gives the text inside a state.
    label
        Gives the text for a rate. An empty string leaves the arrow bare.
    highlight
        ``(source, target)`` pairs to draw thick.
    ax
        Where to draw; by default a new figure.

    Examples
    --------
    >>> ax = state_diagram(lambda n: {n + 1: 1.0, n - 1: 2.0}, range(4))
    >>> plt.close(ax.figure)
    """
    places = {state: _place(state, position) for state in states}
    if not places:
        raise ModelError("states is empty, so there is nothing to draw")
    rates: dict[tuple[State, State], float] = defaultdict(float)
    for source in places:
        for target, rate in moves_from(transitions, source):
            if target in places:
                rates[source, target] += rate

    ax = plt.subplots()[1] if ax is None else ax
    for state, place in places.items():
        ax.add_patch(Circle(tuple(place), _RADIUS, facecolor="#EAF3FA", edgecolor="#0072B2"))
        _write(ax, place, (name or _default_name)(state), "black")
    for (source, target), rate in rates.items():
        style = _MARKED if (source, target) in highlight else _PLAIN
        if source == target:
            path, text_place = _loop(places[source])
        else:
            path, text_place = _arc(places[source], places[target], (target, source) in rates)
        ax.add_patch(FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=9, **style))  # type: ignore[arg-type]
        _write(ax, text_place, label(rate), style["color"])

    low, high = np.min([*places.values()], axis=0), np.max([*places.values()], axis=0)
    margin = 0.75 if any(source == target for source, target in rates) else 0.45
    ax.set(xlim=(low[0] - margin, high[0] + 0.45), ylim=(low[1] - 0.45, high[1] + margin))
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def _place(state: State, position: Callable[[State], tuple[float, float]] | None) -> Floats:
    given = state if position is None else position(state)
    try:
        x, y = (given, 0) if np.ndim(given) == 0 else given
        return np.array([x, y], dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"position must give an (x, y) for the state {state!r}") from None


def _default_name(state: State) -> str:
    return ",".join(map(str, state)) if isinstance(state, tuple) else str(state)


def _write(ax: Axes, place: Floats, text: str, colour: Any) -> None:
    if text:
        ax.text(place[0], place[1], text, color=colour, fontsize=10, ha="center", va="center")


def _towards(start: Floats, end: Floats) -> Floats:
    return start + _RADIUS * (end - start) / np.linalg.norm(end - start)


def _arc(start: Floats, end: Floats, two_way: bool) -> tuple[Path, Floats]:
    """Return an arrow's path and the place of its label. Opposite arrows bow apart."""
    length = np.linalg.norm(end - start)
    left = np.array([start[1] - end[1], end[0] - start[0]]) / length
    # A long arrow bows too, to clear the states that it passes.
    bow = 0.5 * length if length > 1.9 else 0.2 * two_way
    control = (start + end) / 2 + bow * left
    points = [_towards(start, control), control, _towards(end, control)]
    middle = (points[0] + 2 * control + points[2]) / 4
    return Path(np.array(points), [Path.MOVETO, Path.CURVE3, Path.CURVE3]), middle + 0.14 * left


def _loop(place: Floats) -> tuple[Path, Floats]:
    out, back = place + np.array([-0.8, 0.25]), place + np.array([-0.25, 0.8])
    points = np.array([_towards(place, out), out, back, _towards(place, back)])
    return Path(points, [Path.MOVETO, *[Path.CURVE4] * 3]), place + np.array([-0.56, 0.56])
