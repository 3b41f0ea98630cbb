"""Does a log fit the model that the bounds assume? Say so in words."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from qbounds._arguments import instance
from qbounds.traces import _statistics as statistics
from qbounds.traces._bursts import fitted
from qbounds.traces._trace import Trace, summary
from qbounds.traces._wording import duration, paragraph, rounded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHORT = 1000  # requests


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Diagnosis:
    """What `diagnose` found. It prints as a report.

    A true verdict means that no departure was found. For a log that is too short to test, they are
    all false, and so is ``conclusive``.

    Attributes
    ----------
    trace
        The log.
    conclusive
        Whether there are at least 100 requests, over at least ten steps of the log's clock.
    poisson
        Whether the arrivals vary as Poisson arrivals do, at every time scale.
    steady
        Whether each tenth of the log has the same rate, but for chance or 10%.
    exponential
        Whether the service times have the exponential shape.
    independent
        Whether the gaps, and the service times, could as well have come in any order.
    service_scv
        The variance of the service times over their squared mean; 1 if they are exponential.

    Examples
    --------
    >>> clockwork = diagnose(Trace(arrivals=range(500), service_times=[0.5] * 500))
    >>> clockwork.poisson, clockwork.steady, clockwork.exponential
    (False, True, False)
    """

    trace: Trace
    conclusive: bool
    poisson: bool
    steady: bool
    exponential: bool
    independent: bool
    service_scv: float
    _scales: tuple[statistics.Scale, ...]
    _rates: tuple[float, ...]  # in each tenth of the log
    _service_runs: bool

    @property
    def dispersion(self) -> dict[float, float]:
        """For each width of window in seconds, the variance of its counts over their mean."""
        return {scale.width: scale.dispersion for scale in self._scales}

    @property
    def trusted(self) -> tuple[str, ...]:
        """Those of ``"bound"``, ``"simulate"`` and ``"replay"`` whose assumptions the log fits."""
        if not (self.steady and self.independent):
            return ("replay",)
        if self.poisson and self.exponential:
            return ("bound", "simulate", "replay")
        return ("simulate", "replay")

    @property
    def advice(self) -> str:
        """Which methods can be trusted on this log, in plain words."""
        if not self.conclusive:
            return (
                "The log is too short to test any model, and a replay of it says little about "
                f"other days. It needs {statistics.SHORTEST} requests or more, over ten steps of "
                "its clock."
            )
        if "bound" in self.trusted:
            advice = (
                "All three methods fit: the bounds and formulas (qbounds.bound, "
                "shortest_queue.fewest_servers), qbounds.simulate, and a replay."
            )
        elif "simulate" in self.trusted:
            advice = (
                "Trust a replay, or qbounds.simulate with Empirical shapes. Do not trust the "
                "bounds, which assume Poisson arrivals and exponential service."
            )
        else:
            advice = (
                "Trust only a replay. The bounds, the formulas and qbounds.simulate all draw each "
                "request afresh, and in this log their order matters."
            )
        if self._bursts_fit:
            users = "the bounds and qbounds.simulate" if self.exponential else "qbounds.simulate"
            advice += (
                f" For a second opinion, traces.fit_bursts gives {users} a model with bursts, "
                "whose counts vary as this log's do."
            )
        if len(self.trace) < _SHORT:
            advice += " In so short a log, only large departures would show."
        return advice

    @cached_property
    def _bursts_fit(self) -> bool:
        """Whether there are bursts, `fit_bursts` has no doubts, and nothing else comes in runs."""
        if self._service_runs or not any(scale.too_variable for scale in self._scales):
            return False
        return not fitted(self.trace, self._scales).cautions

    def plot(self, axes: Any = None) -> "Figure":
        """Draw the rate, the counts' variance at each scale, and the service times' tail.

        This needs Matplotlib. Give three ``axes`` to draw on, or get a new figure.
        """
        from qbounds.traces._plots import draw_diagnosis

        return draw_diagnosis(self.trace, self._scales, axes)

    def __repr__(self) -> str:
        log = f"{summary(self.trace)}. {' '.join(self.trace.notes)}"
        parts = {"Log": log}
        if self.conclusive:
            parts |= {
                "Arrivals": self._arrivals(),
                "Rate": self._rate(),
                "Service": self._service(),
            }
        parts["Methods"] = self.advice
        return "\n".join(paragraph(label, text) for label, text in parts.items())

    def _arrivals(self) -> str:
        first, last = self._scales[0], self._scales[-1]
        failed = [scale for scale in self._scales if scale.too_variable or scale.too_regular]
        if not failed:
            verdict = "Poisson, as far as the log shows" if self.poisson else "Not Poisson"
            return (
                f"{verdict}. Counts in windows from {duration(first.width)} to "
                f"{duration(last.width)} vary about as Poisson counts do."
            )
        bursts = [scale for scale in failed if scale.too_variable]
        if bursts:
            kind, worst = "burstier", max(bursts, key=lambda scale: scale.dispersion)
        else:
            kind, worst = "more regular", min(failed, key=lambda scale: scale.dispersion)
        shown = [first] if worst is first else [first, worst]
        evidence = " and ".join(
            f"{rounded(scale.dispersion)} in windows of {duration(scale.width)}" for scale in shown
        )
        return (
            f"Not Poisson, but {kind}. The variance of the counts over their mean is {evidence}; "
            "Poisson gives 1."
        )

    def _rate(self) -> str:
        return (
            f"{'Steady' if self.steady else 'Not steady'}: tenths of the log have from "
            f"{rounded(min(self._rates))} to {rounded(max(self._rates))} requests a second."
        )

    def _service(self) -> str:
        verdict = "Exponential, as far as the log shows" if self.exponential else "Not exponential"
        deceptive = not self.exponential and abs(self.service_scv - 1) < 0.2
        shape = ", but the shape differs" if deceptive else ""
        runs = " Long ones come in runs." if self._service_runs else ""
        return (
            f"{verdict}. The variance over the squared mean is {rounded(self.service_scv)} "
            f"(exponential: 1){shape}.{runs}"
        )


def diagnose(trace: Trace) -> Diagnosis:
    """Test whether a log has steady Poisson arrivals and exponential service times.

    Arrivals are counted in windows that double in width, from a few gaps to a tenth of the log.
    Poisson counts have a variance equal to their mean at every width. Real traffic often passes
    second by second, and fails minute by minute.

    Each verdict is wrong on about 1% of truly Poisson and exponential logs, or fewer. Nothing here
    can tell whether the log's durations include waiting.

    Examples
    --------
    >>> gaps, services = np.random.default_rng(1).exponential(size=(2, 5000))
    >>> diagnose(Trace(arrivals=gaps.cumsum(), service_times=services)).trusted
    ('bound', 'simulate', 'replay')
    """
    instance("trace", trace, Trace)
    scales = statistics.scales(trace)
    conclusive = len(trace) >= statistics.SHORTEST and bool(scales)
    steady, rates = False, []
    if conclusive:
        width, counts = statistics.counts(trace.arrivals, statistics.PARTS, trace.resolution)
        steady, rates = statistics.is_steady(counts), (counts / width).tolist()
    poisson = steady and not any(scale.too_variable or scale.too_regular for scale in scales)
    free_gaps = poisson or not (
        any(scale.order_matters for scale in scales)
        or statistics.come_in_runs(np.diff(trace.arrivals), trace)
    )
    runs = statistics.come_in_runs(trace.service_times, trace)
    return Diagnosis(
        trace=trace,
        conclusive=conclusive,
        poisson=poisson,
        steady=steady,
        exponential=conclusive and statistics.is_exponential(trace.service_times),
        independent=conclusive and free_gaps and not runs,
        service_scv=statistics.scv(trace.service_times),
        _scales=scales,
        _rates=tuple(rates),
        _service_runs=runs,
    )
