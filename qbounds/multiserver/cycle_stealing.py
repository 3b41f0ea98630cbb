"""Two servers, where short jobs may use the long jobs' server when it has nothing to do.

The method is that of Harchol-Balter, Li, Osogami, Scheller-Wolf and Squillante (2003). The short
jobs see the long ones only through their busy periods, and each kind of busy period is replaced by
a few phases with the same three moments. No job is ever interrupted.

Both streams are Poisson, and ``arrival_rates`` lists the short jobs first, as do the results. A
short job is exponential with ``short_rate``. A long job has any distribution, given by its first
three ``long_moments``; for an exponential time with mean m they are ``(m, 2 * m**2, 6 * m**3)``.
"""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import block_diag

from qbounds._arguments import exactly, positive, require_stable
from qbounds.multiserver._classes import ClassMeans
from qbounds.multiserver._levels import Blocks, Levels
from qbounds.multiserver.moments import Moments, _checked, _phase_type, busy_period

__all__ = ["central_queue", "immediate_dispatch"]


class _Jobs:
    """The checked arguments, with time in mean short jobs."""

    def __init__(
        self, arrival_rates: Iterable[float], short_rate: float, long_moments: Iterable[float]
    ) -> None:
        self.arrival_rates = exactly(2, "arrival_rates", arrival_rates, positive)
        rate, (m1, m2, m3) = (
            positive("short_rate", short_rate),
            _checked("long_moments", long_moments),
        )
        self.short, self.long = (arrivals / rate for arrivals in self.arrival_rates)
        self.size: Moments = m1 * rate, m2 * rate**2, m3 * rate**3
        self.long_load = self.long * self.size[0]
        require_stable(self.long_load, "the load of the long jobs")

    def means(self, short_jobs: float, delay: float, method: str) -> ClassMeans:
        """``delay`` is what stealing adds to the long jobs' M/G/1 response time."""
        time = self.size[0] + self.long * self.size[1] / (2 - 2 * self.long_load) + delay
        return ClassMeans._of_jobs((short_jobs, self.long * time), self.arrival_rates, method)


def immediate_dispatch(
    *, arrival_rates: Iterable[float], short_rate: float, long_moments: Iterable[float]
) -> ClassMeans:
    """Each server has a queue; a short job takes the long server if it finds that idle.

    The long jobs' mean is exact, and the short jobs' is an approximation. It is about 2% low when
    long jobs are ten times the short, and more so when they are longer still.

    Examples
    --------
    >>> immediate_dispatch(arrival_rates=(0.9, 0.05), short_rate=1, long_moments=(10, 200, 6000))
    ClassMeans(response_time=(3.53256, 20.4737), exact for long jobs and approximate for short)
    """
    jobs = _Jobs(arrival_rates, short_rate, long_moments)
    idle = (1 - jobs.long_load) / (1 + jobs.short)
    require_stable(jobs.short * (1 - idle), "the load of the short jobs")
    # Busy periods that start with a short job and with a long one are too unlike to share a fit.
    brief, full = (
        _phase_type(busy_period(jobs.long, jobs.size, w)) for w in ((1, 2, 6), jobs.size)
    )
    # Phase 0 is an idle long server. In the others, short jobs come to their own.
    phases = block_diag(0.0, brief[1], full[1])
    phases[0, 1:] = np.append(jobs.short * brief[0], jobs.long * full[0])
    phases[1:, 0] = np.append(brief[2], full[2])
    busy = np.arange(len(phases)) > 0

    def blocks(level: int) -> Blocks:
        return np.diag(jobs.short * busy), phases, np.eye(len(phases)) * (level > 0)

    stolen = jobs.short * idle
    method = "exact for long jobs and approximate for short"
    return jobs.means(Levels(blocks, 1).mean + stolen, stolen / (1 - jobs.long_load), method)


def central_queue(
    *, arrival_rates: Iterable[float], short_rate: float, long_moments: Iterable[float]
) -> ClassMeans:
    """Jobs wait centrally; a free server takes a long job unless one is already in service.

    Both means are approximations.

    Examples
    --------
    >>> central_queue(arrival_rates=(0.9, 0.05), short_rate=1, long_moments=(10, 200, 6000))
    ClassMeans(response_time=(3.09698, 20.1691), approximate)
    """
    jobs = _Jobs(arrival_rates, short_rate, long_moments)
    require_stable(jobs.short / (2 - jobs.long_load), "the load of the short jobs")
    # A long job that finds two short ones in service waits for a time with rate 2. With those
    # that arrive meanwhile, that makes a geometric batch, whose factorial moments are these.
    (x1, x2, x3), extra = jobs.size, jobs.long / 2
    f1, f2, f3 = (1 + extra) * np.array([1, 2 * extra, 6 * extra**2])
    batch = f1 * x1, f1 * x2 + f2 * x1**2, f1 * x3 + 3 * f2 * x1 * x2 + f3 * x1**3
    plain, delayed = (_phase_type(busy_period(jobs.long, jobs.size, w)) for w in (jobs.size, batch))
    # Phase 0 has no long job, phase 1 has some waiting, and the rest are the two busy periods.
    phases = block_diag(0.0, 0.0, plain[1], delayed[1])
    size, first_delayed = len(phases), 2 + len(plain[0])
    phases[2:, 0] = np.append(plain[2], delayed[2])

    def blocks(level: int) -> Blocks:
        local, down = phases.copy(), np.eye(size) * min(level, 1)
        down[0, 0], down[1, 1] = min(level, 2), 0
        if level < 2:
            local[0, 2:first_delayed], local[1, 0] = jobs.long * plain[0], 1  # phase 1 never occurs
        else:
            local[0, 1], down[1, first_delayed:] = jobs.long, 2 * delayed[0]
        return jobs.short * np.eye(size), local, down

    levels = Levels(blocks, 2)
    waits = levels.high[0] / (levels.high[0] + levels.low[:, 0].sum())
    # The long jobs see an M/G/1 queue with a set-up time, whose moments are waits / 2 each.
    delay = (waits + jobs.long * waits / 2) / (2 + jobs.long * waits)
    return jobs.means(levels.mean, delay, "approximate")
