"""The picture that stands for an animation wherever it cannot run."""

import io

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyBboxPatch, Rectangle

from qbounds.display._scenes import LOADS, Scene, Setting, Snapshot, System
from qbounds.display.style import use_style

_COLOURS = ("#0072B2", "#00805E", "#444444")
_DASHES = ("-", "--", ":")
_PALE, _GREY, _MARKED = "#EAF3FA", "#777777", "#D55E00"
_JOB, _PITCH = 0.42, 0.55  # a job's side, and the distance from one job to the next
_WIDTH, _ROW, _CHART = 4.4, 0.3, 2.5  # in inches
_HIGHEST_LOAD = 0.9


def still(scene: Scene) -> bytes:
    """Draw the scene's first setting at one moment, above its long-run means at each load."""
    settings = []
    for load in LOADS:
        setting = scene.setting(**{**scene.start, "load": load})
        if load > _HIGHEST_LOAD or any(s.reference.kind == "unstable" for s in setting.systems):
            break
        settings.append(setting)
    first = settings[0]
    heights = [_ROW * len(first.rates)] * len(first.systems)
    with matplotlib.style.context("default"):
        use_style()
        figure = Figure(figsize=(_WIDTH, sum(heights) + 0.3 * len(heights) + _CHART))
        *panels, chart = figure.subplots(len(heights) + 1, height_ratios=[*heights, _CHART - 0.7])
        for ax, system, snapshot in zip(panels, first.systems, scene.snapshots, strict=True):
            _draw_system(ax, system, snapshot, first.rates)
        _draw_means(chart, settings)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=150)
    return buffer.getvalue()


def _draw_system(ax: Axes, system: System, snapshot: Snapshot, rates: tuple[int, ...]) -> None:
    colour, middle = _COLOURS[system.colour], -(len(rates) - 1) / 2
    slots = system.options.get("slots", 1)
    reach = _PITCH * (slots - 1)  # from a server's last slot, at 0, back to its first
    chosen = min(snapshot.sampled, key=lambda server: snapshot.lengths[server], default=None)

    def job(x: float, y: float) -> None:
        ax.add_patch(Rectangle((x - _JOB / 2, y - _JOB / 2), _JOB, _JOB, color=colour, zorder=3))

    def path(xs: list[float], ys: list[float]) -> None:
        ax.plot(xs, ys, color=_GREY, linestyle="-", linewidth=0.9, zorder=0)

    def queue(back: float, front: float, y: float, waiting: int) -> None:
        path([back, front, front, back], [y + 0.34, y + 0.34, y - 0.34, y - 0.34])
        for place in range(waiting):
            job(front - _PITCH * (place + 0.65), y)

    for server, length in enumerate(snapshot.lengths):
        state = snapshot.states[server] if snapshot.states else "on"
        _draw_server(ax, -server, slots, state, colour)
        for slot in range(min(length, slots)):
            job(_PITCH * slot - reach, -server)
        if server in snapshot.sampled:
            dashes = "-" if server == chosen else "--"
            ax.plot([-7, -5.2], [middle, -server], color=_MARKED, linestyle=dashes, zorder=0.5)
            ax.text(0.65, -server, "chosen" if server == chosen else "sampled", va="center")
        if snapshot.states:
            ax.text(0.65, -server, state, va="center")
        elif len(set(rates)) > 1:
            ax.text(0.65, -server, f"rate {rates[server]}", va="center")
        if snapshot.line is None:
            if server not in snapshot.sampled:
                path([-7, -5.2], [middle, -server])
            queue(-5.2, -0.6 - reach, -server, length - slots)
        else:
            path([-1.8, 0], [middle, -server])
    if snapshot.line is None:
        ax.add_patch(Rectangle((-7.7, middle - 0.35), 0.7, 0.7, facecolor=_PALE, edgecolor=_GREY))
    else:
        queue(-7.7, -1.8, middle, snapshot.line)
    ax.arrow(-9, middle, 1, 0, head_width=0.2, head_length=0.25, color=_GREY)
    ax.set(xlim=(-9.2, 2.6), ylim=(0.5 - len(rates), 0.5), aspect="equal")
    ax.set_title(system.title, color=colour, fontweight="bold", pad=3)
    ax.set_axis_off()


def _draw_server(ax: Axes, y: float, slots: int, state: str, colour: str) -> None:
    reach = _PITCH * (slots - 1)
    wide = FancyBboxPatch((-reach - 0.12, y - 0.1), reach + 0.24, 0.2, "round,pad=0.3")
    body = Circle((0, y), 0.42) if slots == 1 else wide
    body.set(facecolor=_PALE, edgecolor=colour)
    if state != "on":
        edge = _MARKED if state == "starting" else _GREY
        body.set(facecolor="white", edgecolor=edge, linestyle="--")
    ax.add_patch(body)
    if slots == 1:
        return
    for slot in range(slots):
        corner = (-_PITCH * slot - _JOB / 2, y - _JOB / 2)
        empty = Rectangle(corner, _JOB, _JOB, facecolor="white", edgecolor=colour, linewidth=0.6)
        ax.add_patch(empty)


def _draw_means(ax: Axes, settings: list[Setting]) -> None:
    across_loads = list(zip(*(setting.systems for setting in settings), strict=True))
    top = 1.1 * max(system.reference.upper for system in settings[-1].systems)
    percents = [100 * setting.load for setting in settings]
    for systems in across_loads:
        first, colour = systems[0], _COLOURS[systems[0].colour]
        lower = [system.reference.lower for system in systems]
        upper = [system.reference.upper for system in systems]
        name = f"{first.title}: " if len(across_loads) > 1 else ""
        if first.reference.kind == "bounds":
            band = ax.fill_between(percents, lower, upper, label=f"{name}proven bounds")
            band.set(facecolor=(colour, 0.25), edgecolor=colour, linewidth=0.6)
        else:
            dashes = _DASHES[first.colour]
            ax.plot(percents, lower, color=colour, linestyle=dashes, label=f"{name}exact")
    measure = "wait" if settings[0].measure == "waiting_time" else "response time"
    ax.set(xlabel="load (%)", ylabel=f"mean {measure} (s)", ylim=(0, top))
    ax.set_title("Where the running mean settles", pad=8)
    ax.legend(loc="best", handlelength=1.8, fontsize=10)
