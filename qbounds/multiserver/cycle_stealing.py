"""Two servers, where short jobs may use the long jobs' server when it has nothing to do.

The two policies are those of Harchol-Balter, Li, Osogami, Scheller-Wolf and Squillante (2003). The
short jobs see the long ones only through their busy periods. Those papers keep three moments of
each. Here the whole Laplace transform is kept, so the means are exact for a given distribution of
long jobs. No job is ever interrupted.

Both streams are Poisson, and ``arrival_rates`` lists the short jobs first, as do the results. A
short job is exponential with ``short_rate``. Describe the long jobs in one of two ways.

``long_times``
    Measured times, of which each job draws one at random. Past 500 different values, those within
    1% of each other are merged, which moves a mean by less than 0.01%.
``long_moments``
    The first three moments. For an exponential time with mean m they are
    ``(m, 2 * m**2, 6 * m**3)``. They are matched by the simplest mix of two Erlang or constant
    times, so the answer is exact for exponential, Erlang, constant and two-phase hyperexponential
    jobs. Other distributions have the same moments, so the two most extreme are solved as well. If
    the answer is more than 10% from either, there is an `AccuracyWarning`.
"""

import math
import warnings
from collections.abc import Callable, Iterable

import numpy as np

from qbounds._arguments import exactly, non_negative_array, positive, require_stable
from qbounds.errors import AccuracyWarning, ModelError
from qbounds.multiserver import _mixtures, _stealing
from qbounds.multiserver._classes import ClassMeans
from qbounds.multiserver._mixtures import Mixture
from qbounds.multiserver._stealing import Solved, Streams
from qbounds.multiserver.moments import _checked

__all__ = ["central_queue", "immediate_dispatch"]

_TRUSTED = 0.1
_WIDEST_RATIO = 1e15  # of a time or rate to a short job's; the integrals' grid resolves no more
_LIGHTEST = 1e-100  # a lighter short load changes no digit of a response time


class _Jobs:
    """The checked arguments, with time in mean short jobs.

    Attributes
    ----------
    extremes
        The most unlike distributions that the long jobs could have; none if theirs is known.
    """

    def __init__(
        self,
        arrival_rates: Iterable[float],
        short_rate: float,
        long_moments: Iterable[float] | None,
        long_times: Iterable[float] | None,
    ) -> None:
        short, long = exactly(2, "arrival_rates", arrival_rates, positive)
        self.rate = rate = positive("short_rate", short_rate)
        self.arrival_rates = short, long
        self.extremes: list[Mixture] = []
        if long_moments is not None and long_times is None:
            mean, second, _ = moments = _checked("long_moments", long_moments)
            self.extremes = [_mixtures.two_constants(moments), _mixtures.zero_or_constant(moments)]
            size = _mixtures.fewest_stages(moments) or self.extremes[0]
            biased = second / mean
        elif long_times is not None and long_moments is None:
            times = non_negative_array("long_times", long_times)
            mean = positive("the mean of long_times", float(times.mean()))
            size = _mixtures.of_values(times)
            biased = float((times / mean) @ times) / times.size
        else:
            raise ModelError("give either long_moments or long_times, and not both")
        require_stable(long * mean, "the load of the long jobs")
        if not (mean * rate > 1 / _WIDEST_RATIO and biased * rate < _WIDEST_RATIO):
            raise ModelError(
                f"long jobs with the mean {mean:g} and the second moment {mean * biased:g} are too "
                f"unlike those of short_rate={rate!r}; the limit is a factor of {_WIDEST_RATIO:g}"
            )
        self.streams = Streams(
            short=max(short / rate, _LIGHTEST),
            long=long / rate,
            size=self._rescaled(size),
            mean=mean * rate,
            second=(mean * rate) * (biased * rate),
        )

    def _rescaled(self, size: Mixture) -> Mixture:
        return size._replace(means=size.means * self.rate)

    def _times(self, solved: Solved) -> tuple[float, float]:
        given = self.streams
        alone = given.mean + given.long * given.second / (2 * given.spare)  # M/G/1
        short, long = solved.short_jobs / given.short, alone + solved.delay
        return float(short / self.rate), float(long / self.rate)

    def means(self, policy: Callable[[Streams], Solved]) -> ClassMeans:
        times = self._times(policy(self.streams))
        others = [
            self._times(policy(self.streams._replace(size=self._rescaled(size))))
            for size in self.extremes
        ]
        error = float(np.abs(np.divide(times, [times, *others]) - 1).max())
        if error > _TRUSTED:
            least, most = sorted(short for short, _ in others)
            warnings.warn(
                "three moments do not settle the short jobs' response time: distributions with "
                f"these long_moments give from {least:.4g} to {most:.4g}, and {times[0]:.4g} is "
                "for one of them. Pass a sample of the long jobs as long_times instead",
                AccuracyWarning,
                stacklevel=3,
            )
        method = "exact"
        if error > 1e-8:
            percent = math.ceil(1000 * error) / 10
            method = f"exact for a fit to the moments; other fits differ by up to {percent:g}%"
        jobs = times[0] * self.arrival_rates[0], times[1] * self.arrival_rates[1]
        return ClassMeans(response_time=times, jobs=jobs, method=method)


def immediate_dispatch(
    *,
    arrival_rates: Iterable[float],
    short_rate: float,
    long_moments: Iterable[float] | None = None,
    long_times: Iterable[float] | None = None,
) -> ClassMeans:
    """Each server has a queue; a short job takes the long server if it finds that idle.

    The long jobs' mean depends only on their first two moments, so it is always exact.

    Warns
    -----
    AccuracyWarning
        If ``long_moments`` leave the short jobs' mean in doubt by more than 10%.

    Examples
    --------
    >>> rates = {"arrival_rates": (0.9, 0.05), "short_rate": 1}
    >>> found = immediate_dispatch(**rates, long_moments=(10, 200, 6000))
    >>> [round(time, 4) for time in found.response_time]
    [3.5967, 20.4737]
    >>> found.method
    'exact for a fit to the moments; other fits differ by up to 1.7%'
    >>> immediate_dispatch(**rates, long_times=[2, 5, 8, 25])
    ClassMeans(response_time=(3.5601, 19.4487), exact)
    """
    jobs = _Jobs(arrival_rates, short_rate, long_moments, long_times)
    short = jobs.streams.short
    idle = jobs.streams.spare / (1 + short)
    require_stable(short * (1 - idle), "the load of the short jobs")
    return jobs.means(_stealing.immediate)


def central_queue(
    *,
    arrival_rates: Iterable[float],
    short_rate: float,
    long_moments: Iterable[float] | None = None,
    long_times: Iterable[float] | None = None,
) -> ClassMeans:
    """Jobs wait centrally; a free server takes a long job unless one is already in service.

    Warns
    -----
    AccuracyWarning
        If ``long_moments`` leave a mean in doubt by more than 10%.

    Examples
    --------
    >>> found = central_queue(arrival_rates=(0.9, 0.05), short_rate=1, long_moments=(10, 200, 6000))
    >>> [round(time, 4) for time in found.response_time]
    [3.1189, 20.1684]
    """
    jobs = _Jobs(arrival_rates, short_rate, long_moments, long_times)
    require_stable(jobs.streams.short / (1 + jobs.streams.spare), "the load of the short jobs")
    return jobs.means(_stealing.central)
