"""Fit bursts to a log's arrivals, and say how well they fit."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import pdtrc

from qbounds._arguments import instance, whole
from qbounds._arrays import Ints
from qbounds._arrivals import MarkovModulated
from qbounds.errors import AccuracyWarning, ModelError
from qbounds.traces import _statistics as statistics
from qbounds.traces._matching import POISSON, Moments, matched
from qbounds.traces._trace import Trace
from qbounds.traces._wording import counted, duration, indented, paragraph, rounded

_MOST_PHASES = 4  # the counts of a log do not settle more
_POOR_FACTOR = 1.5  # between the log's dispersion and the model's
_PEAK_MARGIN = 1.1  # by which the log may outrun the busiest phase
_PEAK_RISK = 1e-4  # of a false alarm, at each width
_FEWEST_SPELLS = 10  # in each phase
_ROWS = 7  # of the printed table, at most


class _Width(NamedTuple):
    """The log beside the model, in windows of one width."""

    scale: statistics.Scale
    modelled: float  # the model's dispersion
    peak: int  # the most arrivals in one of the log's windows


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BurstFit:
    """What `fit_bursts` found. It prints as a report, and is an estimate from one log.

    Attributes
    ----------
    shape
        The fitted `qbounds.MarkovModulated`, for ``interarrival=``. Its calmest phase is first. If
        the log shows no bursts it has one phase, and is Poisson.
    arrival_rate
        The log's requests a second, for ``arrival_rate=``.
    cautions
        Reasons to doubt the fit. Each was also given as a warning.

    Examples
    --------
    >>> gaps = np.random.default_rng(1).exponential(size=5000)
    >>> fit = fit_bursts(Trace(arrivals=gaps.cumsum(), service_times=np.ones(5000)))
    >>> fit.shape.is_exponential, fit.spells, fit.cautions
    (True, (inf,), ())
    """

    shape: MarkovModulated
    arrival_rate: float
    cautions: tuple[str, ...]
    _widths: tuple[_Width, ...]

    @property
    def rates(self) -> tuple[float, ...]:
        """Requests a second in each phase."""
        return tuple(rate * self.arrival_rate for rate in self.shape.rates)

    @property
    def spells(self) -> tuple[float, ...]:
        """The mean seconds for which each phase lasts."""
        leaving = [sum(row) * self.arrival_rate for row in self.shape.switching]
        return tuple(1 / rate if rate else math.inf for rate in leaving)

    @property
    def dispersion(self) -> dict[float, float]:
        """The model's values for `Diagnosis.dispersion`, at the same widths of window."""
        return {width.scale.width: width.modelled for width in self._widths}

    def __repr__(self) -> str:
        lines = [paragraph("Model", self._model())]
        if self._widths:
            lines.append(paragraph("Fit", "The variance of the counts over their mean:"))
            lines += map(indented, self._table())
        lines += [paragraph("Caution", f"{text[0].upper()}{text[1:]}.") for text in self.cautions]
        return "\n".join(lines)

    def _model(self) -> str:
        mean = f"{rounded(self.arrival_rate)} requests a second"
        if self.shape.is_exponential:
            return f"Poisson arrivals, with no bursts, at {mean}."
        phases = "; ".join(
            f"{rounded(rate)} a second for {duration(spell)} at a time"
            for rate, spell in zip(self.rates, self.spells, strict=True)
        )
        return f"{mean} on average, in {len(self.rates)} phases: {phases}."

    def _table(self) -> list[str]:
        last = len(self._widths) - 1
        lines = [f"{'window':>10}{'log':>10}{'model':>10}"]
        for index in np.unique(np.linspace(0, last, _ROWS).round().astype(int)):
            scale, modelled, _ = self._widths[index]
            cells = [duration(scale.width), rounded(scale.dispersion), rounded(modelled)]
            lines.append("".join(f"{cell:>10}" for cell in cells))
        return lines


def fit_bursts(trace: Trace, phases: int = 2) -> BurstFit:
    """Fit a Markov-modulated Poisson process to a log's arrivals.

    The fit has the log's mean rate. It matches the variance and the skewness of the counts as
    nearly as it can, in the windows that `diagnose` uses. It ignores the service times.

    A bound for the fitted model is a proof about that model, and not about the log. Check any
    size that comes from it with `replay`.

    Parameters
    ----------
    trace
        The log.
    phases
        The most phases to use, up to 4. One that would not improve the fit is left out. Each phase
        leads to at most two others.

    Raises
    ------
    ModelError
        If all the requests arrive at one moment, so that the log has no rate.

    Warns
    -----
    AccuracyWarning
        If the log is too short, its counts vary much more or less than the model's, it peaks above
        the model's busiest phase, it holds few bursts, or they are too brief to measure.

    Examples
    --------
    >>> bursts = MarkovModulated(rates=(0.5, 2.5), switching=((0, 0.05), (0.15, 0)))
    >>> gaps = bursts.sample(np.random.default_rng(1), 200_000)
    >>> fit = fit_bursts(Trace(arrivals=gaps.cumsum(), service_times=np.ones(200_000)))
    >>> np.round(fit.rates, 1)
    array([0.5, 2.5])
    """
    instance("trace", trace, Trace)
    phases = whole("phases", phases)
    if phases > _MOST_PHASES:
        raise ModelError(f"phases must be at most {_MOST_PHASES}, not {phases!r}")
    if math.isinf(trace.arrival_rate):
        raise ModelError(
            f"trace has {counted(len(trace), 'request')} at one moment, so it has no rate to fit"
        )
    scales = statistics.scales(trace) if len(trace) >= statistics.SHORTEST else ()
    fit = fitted(trace, scales, phases)
    for caution in fit.cautions:
        warnings.warn(caution, AccuracyWarning, stacklevel=2)
    return fit


def fitted(trace: Trace, scales: tuple[statistics.Scale, ...], phases: int = 2) -> BurstFit:
    """Fit the counts at those scales, and give no warning."""
    rate, step = trace.arrival_rate, trace.resolution
    counts = [statistics.counts(trace.arrivals, scale.asked, step)[1] for scale in scales]
    widths = np.array([scale.width * rate for scale in scales])
    row = POISSON
    if any(scale.too_variable for scale in scales):
        measured = Moments(
            dispersion=np.array([scale.dispersion for scale in scales]),
            skewness=np.array([_skewness(found) for found in counts]),
        )
        row = matched(widths, np.array([scale.windows for scale in scales]), measured, phases)

    order = np.argsort(row.rates, kind="stable")
    rates = row.rates / (row.shares @ row.rates)
    shape = MarkovModulated(rates[order], row.switching[np.ix_(order, order)])
    modelled = row.moments(widths).dispersion.tolist() if scales else []
    # The windows leave out the first stamp and the last, and a burst may lie on either.
    at_an_end = max(int(np.count_nonzero(trace.arrivals == end)) for end in (0, trace.span))
    peaks = [max(int(found.max()), at_an_end) for found in counts]
    compared = tuple(map(_Width, scales, modelled, peaks))
    fit = BurstFit(shape=shape, arrival_rate=rate, cautions=(), _widths=compared)
    return replace(fit, cautions=_cautions(fit, trace))


def _skewness(counts: Ints) -> float:
    centred = counts - counts.mean()
    squares = centred * centred
    return float((squares * centred).mean() / squares.mean() ** 1.5) if centred.any() else 0.0


def _cautions(fit: BurstFit, trace: Trace) -> tuple[str, ...]:
    if not fit._widths:
        return (
            f"the log is too short to show bursts; it needs {statistics.SHORTEST} requests or "
            "more, over ten steps of its clock",
        )
    doubts = [_other_variance(fit), _higher_peak(fit), _few_spells(fit, trace), _too_brief(fit)]
    return tuple(filter(None, doubts))


def _other_variance(fit: BurstFit) -> str:
    def beyond_what_is_allowed(width: _Width) -> float:
        low, high = width.scale.chance_range
        ratio = max(width.scale.dispersion / width.modelled, 1e-12)
        return max(ratio / max(high, _POOR_FACTOR), min(low, 1 / _POOR_FACTOR) / ratio)

    worst = max(fit._widths, key=beyond_what_is_allowed)
    if beyond_what_is_allowed(worst) <= 1:
        return ""
    regular = "; bursts cannot make arrivals more regular than Poisson's"
    return (
        f"the fit is poor: in windows of {duration(worst.scale.width)}, the variance of the counts "
        f"over their mean is {rounded(worst.scale.dispersion)} in the log and "
        f"{rounded(worst.modelled)} in the model{regular if worst.scale.too_regular else ''}"
    )


def _higher_peak(fit: BurstFit) -> str:
    """Look for a window with more arrivals than even the busiest phase could bring."""
    busiest = max(fit.rates)
    for scale, _, peak in reversed(fit._widths):
        chance = pdtrc(max(peak - 1, 0), _PEAK_MARGIN * busiest * scale.width)
        if scale.windows * chance < _PEAK_RISK:
            return (
                f"the fit is poor at the peak: the log has {rounded(peak / scale.width)} requests "
                f"a second for {duration(scale.width)}, but the model's rate is at most "
                f"{rounded(busiest)}, so it may ask for too few servers"
            )
    return ""


def _few_spells(fit: BurstFit, trace: Trace) -> str:
    visits = float(np.min(trace.span * np.divide(fit.shape.shares, fit.spells)))
    if fit.shape.is_exponential or visits >= _FEWEST_SPELLS:
        return ""
    return (
        f"the log holds only about {counted(max(round(visits), 1), 'spell')} of the rarest phase, "
        "which is too few to fit; if the rate follows a trend or the time of day, fit the busiest "
        "stretch alone"
    )


def _too_brief(fit: BurstFit) -> str:
    narrowest = fit._widths[0].scale.width
    if min(fit.spells) >= narrowest / 2:
        return ""
    return (
        f"a phase lasts only {duration(min(fit.spells))}, and the narrowest window is "
        f"{duration(narrowest)}, so its rate and length are guesses; the requests may come in "
        "batches, or the time stamps may be too coarse"
    )
