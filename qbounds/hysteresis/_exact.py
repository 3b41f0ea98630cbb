"""The exact solution, in time proportional to the number of boundary states.

The tail is matrix-geometric (eqs. 2 to 8 of Golubchik and Lui, 1997). The boundary is cut into
*layers* by the number of active servers, and not by level as in the paper. A server stops only when
all are active, so a layer is entered from above at a single state, and whatever flows up out of it
comes back there. Each layer can therefore be solved from those below it, by one sparse LU.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from qbounds._arrays import Floats
from qbounds._progress import Progress
from qbounds.hysteresis._cells import MAX_STATES, Cells
from qbounds.hysteresis._repeating import Tail
from qbounds.hysteresis.model import Hysteresis
from qbounds.hysteresis.solution import Solution
from qbounds.markov.sojourn import Sojourn


def exact(scaler: Hysteresis, *, max_states: int = MAX_STATES, progress: bool = True) -> Solution:
    """Solve the autoscaler exactly, with no cap on its queue.

    Parameters
    ----------
    scaler
        The system.
    max_states
        More boundary states than this raise `ModelError`. Level k has k states for each queue
        length that it spans.
    progress
        As for `qbounds.bound`.

    Examples
    --------
    >>> scaler = Hysteresis(arrival_rate=270, service_rate=60, setup_rate=1200,
    ...                     forward=(25, 50, 75, 100), reverse=(12, 24, 49, 74))
    >>> round(exact(scaler).response_time, 6)
    0.328451
    """
    with Progress("qbounds", progress) as bar:
        return solve_layers(scaler, Cells(scaler, max_states), False, bar.update)[0]


def solve_layers(
    scaler: Hysteresis, cells: Cells, checked: bool, report: Callable[[float, str], None]
) -> tuple[Solution, float]:
    """Return the solution and, if ``checked``, the relative error in each probability."""
    servers, offered = scaler.servers, scaler.arrival_rate / scaler.service_rate
    setup_rate = 0.0 if scaler._instant else scaler.setup_rate / scaler.service_rate
    tail = Tail(scaler)
    # The flow from lower layers into each cell of the next; and via the tail, into each layer.
    rising, via_tail = np.zeros(cells.level.size), np.zeros(servers)
    rising[0] = offered
    layers, spans, shrinks, error = [np.ones(1)], [], [], tail.error
    for active in range(1, servers + 1):
        report(1 - (1 - active / servers) ** 2, f"{active:,} of {servers:,} servers")
        start, stop = cells.first[active], cells.first[active + 1 if scaler._instant else -1]
        here, local = slice(start, stop), np.arange(stop - start)
        spans.append(start + local)
        inflow = rising[here].copy()
        inflow[-1] += via_tail[active - 1]
        via_tail[active - 1] = 0
        if not (inflow.any() or via_tail.any()):  # everything from here up has underflowed
            layers.append(inflow)
            shrinks.append(1.0)
            rising[:] = 0
            continue

        setups = (cells.level[here] - active) * setup_rate
        # Arrivals at the last cell leave the layer: for the tail, or for an instant new server.
        last = offered if stop < cells.level.size else tail.returns[active - 1].sum()
        outflow = setups + active + np.append(np.full(local.size - 1, offered), last)
        sojourn = _factorised(cells, here, outflow, offered, active)
        entering = np.column_stack([inflow, np.zeros_like(inflow)])
        entering[cells.from_above(active) - start if active < servers else 0, 1] = 1
        times = sojourn.times(entering)
        error += 4 * sojourn.error(entering, times) if checked else 0.0

        # The flow back from above is `rises / falls`. Multiplying through by `falls` in place of
        # dividing by it, and keeping the total weight at 1, lets nothing overflow.
        rises = setups @ times[:, 0] + last * times[-1, 0] + via_tail.sum()
        falls = active * times[0, 1]
        weights = falls * times[:, 0] + rises * times[:, 1]
        total = falls + weights.sum()
        layers.append(weights := weights / total)
        shrinks.append(falls / total)
        via_tail = via_tail * shrinks[-1] + weights[-1] * tail.returns[active - 1]
        rising[here] = setups * weights
        if scaler._instant and active < servers:
            rising[cells.from_below(active + 1)] = offered * weights[-1]

    scales = np.append(np.cumprod(shrinks[::-1])[::-1], 1.0)
    sizes, cell = [layer.size for layer in layers], np.concatenate(spans)
    active_servers = np.repeat(np.arange(servers + 1), sizes)
    states = np.append(0, cells.jobs[cell]), active_servers, np.append(0, cells.level[cell])
    return Solution(scaler, states, np.concatenate(layers) * scales[active_servers], tail), error


def _factorised(cells: Cells, here: slice, outflow: Floats, offered: float, active: int) -> Sojourn:
    """Factorise a layer's block, which is tridiagonal but for two moves a level."""
    size = outflow.size
    local = np.arange(size, dtype=np.int32)
    targets = np.concatenate([local, cells.up[here] - here.start, cells.down[here] - here.start])
    rates = np.concatenate([outflow, np.full(size, -offered), np.full(size, -active)])
    inside = np.flatnonzero((targets >= 0) & (targets < size))
    inside = inside[np.lexsort((inside % size, targets[inside]))]
    starts = np.searchsorted(targets[inside], np.arange(size + 1)).astype(np.int32)
    return Sojourn(sparse.csc_array((rates[inside], local[inside % size], starts), (size, size)))
