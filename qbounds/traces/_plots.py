"""The pictures of a diagnosis and of a sizing. This is imported only when one is drawn."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import qbounds.display  # noqa: F401  # isort: skip  # it says what to install

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qbounds.traces._search import Goal
from qbounds.traces._statistics import Scale, counts
from qbounds.traces._trace import Trace

_REFERENCE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}


def draw_diagnosis(trace: Trace, scales: Sequence[Scale], axes: Any) -> Figure:
    if axes is None:
        _, axes = plt.subplots(3, figsize=(5.8, 7.6), layout="constrained")
    rate, variance, tail = axes
    _draw_rate(trace, rate)
    _draw_variance(scales, variance)
    _draw_tail(trace, tail)
    return rate.figure


def draw_sizes(ranges: Mapping[int, tuple[float, float]], goal: Goal, ax: Any) -> Figure:
    if ax is None:
        _, ax = plt.subplots(figsize=(5, 3), layout="constrained")
    sizes = list(ranges)
    low, high = np.transpose(list(ranges.values()))
    ax.errorbar(sizes, (low + high) / 2, (high - low) / 2, fmt="o", capsize=5, label="replays")
    ax.axhline(goal.target, label="target", **_REFERENCE)
    ax.set(xlabel="servers", ylabel=f"{goal} (s)", xticks=sizes)
    ax.set_xlim(sizes[0] - 0.5, sizes[-1] + 0.5)
    ax.legend()
    return ax.figure


def _draw_rate(trace: Trace, ax: Axes) -> None:
    ax.set(xlabel="time (s)", ylabel="requests a second")
    if not trace.span:
        return
    width, arrivals = counts(trace.arrivals, min(len(trace) // 20 + 1, 150), trace.resolution)
    ax.stairs(arrivals / width, width * np.arange(arrivals.size + 1), baseline=None, label="log")
    rate = trace.arrival_rate
    chance = 2 * np.sqrt(rate / width)
    ax.axhspan(rate - chance, rate + chance, color="0.85", zorder=0, label="Poisson's usual range")
    ax.set_ylim(0, 1.25 * max(arrivals.max(initial=0) / width, rate + chance))
    ax.legend(loc="upper right", ncols=2)


def _draw_variance(scales: Sequence[Scale], ax: Axes) -> None:
    ax.set(xlabel="window (s)", ylabel="counts' variance / mean")
    if not scales:
        return
    widths = [scale.width for scale in scales]
    least = 0.01  # a logarithmic axis cannot show 0
    ax.loglog(widths, [max(scale.dispersion, least) for scale in scales], marker="o", label="log")
    ax.loglog(widths, [max(scale.shuffled, least) for scale in scales], label="gaps shuffled")
    low, high = np.transpose([scale.chance_range for scale in scales])
    ax.fill_between(widths, low, high, color="0.85", zorder=0, label="Poisson")
    ax.legend()


def _draw_tail(trace: Trace, ax: Axes) -> None:
    ax.set(xlabel="service time (s)", ylabel="share that are longer")
    if not trace.service_times.any():
        return
    shares = np.geomspace(1, min(5 / len(trace), 0.5), 80)
    ax.semilogy(np.quantile(trace.service_times, 1 - shares), shares, label="log")
    ax.semilogy(-np.log(shares) / trace.service_rate, shares, label="exponential", **_REFERENCE)
    ax.legend()
