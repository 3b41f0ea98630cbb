"""Choose the method for a model."""

from qbounds._arguments import instance, one_of, positive, whole
from qbounds.results import MEASURES, Bounds, Measure
from qbounds.shortest_queue.bounds import MAX_STATES, mean_bounds
from qbounds.shortest_queue.model import ShortestQueue


def bound(
    model: ShortestQueue,
    measure: Measure = "response_time",
    *,
    rtol: float = 1e-6,
    max_states: int = MAX_STATES,
    progress: bool = True,
) -> Bounds:
    """Find an interval that is proven to hold a long-run mean of the model.

    A lower and an upper bound model are solved on a small set of states, and the set grows where
    most flow leaves it, until the two agree.

    Parameters
    ----------
    model
        The system.
    measure
        ``"response_time"``, ``"waiting_time"`` or ``"jobs"``.
    rtol
        Stop once ``upper - lower <= rtol * lower``. Round-off usually allows 1e-9, but not
        at loads very near 1.
    max_states
        The most states in any chain that is solved, counted up to its first repeating level.
        Time and memory are roughly proportional to it.
    progress
        Whether to show a progress bar on standard error when the work takes over a second.

    Warns
    -----
    AccuracyWarning
        If ``max_states`` or round-off puts ``rtol`` out of reach. The interval is still valid,
        and has ``converged=False``.

    Examples
    --------
    >>> b = bound(ShortestQueue(servers=8, arrival_rate=7.2, service_rate=1))
    >>> round(b.midpoint, 5), b.converged
    (2.13445, True)
    """
    return mean_bounds(
        instance("model", model, ShortestQueue),
        measure=one_of("measure", measure, MEASURES),
        rtol=positive("rtol", rtol),
        max_states=whole("max_states", max_states),
        progress=progress,
    )
