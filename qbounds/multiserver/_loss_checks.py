"""Find a loss network's losses by a fixed point, and decide whether to trust them."""

from typing import NamedTuple

import numpy as np

from qbounds._arrays import Floats
from qbounds.errors import ConvergenceError
from qbounds.multiserver._dependence import likely_errors
from qbounds.multiserver._product_form import exact_losses, work
from qbounds.multiserver._reduced_load import Network, Solution, recursion_steps, solve

TOLERANCE = 0.1
NEGLIGIBLE = 1e-6  # a loss that is below this, and should be, is never called wrong
_MOST_STEPS = 5 * 10**6  # of Kaufman and Roberts's recursion, in one pass over the links
# The work of an exact solve that is done for any answer, and for one that is in doubt.
_SLIGHT_WORK, _MOST_WORK = 10**6, 2 * 10**7


class Verdict(NamedTuple):
    """Each loss's relative error, and what to tell the caller if one is too large."""

    errors: Floats
    trouble: str


def solved(network: Network, whole_calls: bool) -> Solution:
    """Treat calls as whole if that is wanted and can be done, and otherwise use eq. 6."""
    if whole_calls and recursion_steps(network) <= _MOST_STEPS:
        try:
            return solve(network, whole_calls=True)
        except ConvergenceError:
            pass  # the verdict on eq. 6 will say so
    return solve(network, whole_calls=False)


def verdict(network: Network, solution: Solution) -> Verdict:
    losses, whole = solution.losses, solution.streams.whole_calls
    if whole and np.diff(network.needs.indptr).max() == 1:
        return Verdict(0 * losses, "")  # links that share no calls are independent
    exact_work = work(network)
    if exact_work > _SLIGHT_WORK:
        estimated = _estimated(network, solution)
        if not estimated.trouble or exact_work > _MOST_WORK:
            return estimated
    truth = exact_losses(network)
    errors = _differences(losses, truth)
    worst = int(errors.argmax())
    trouble = (
        f"the fixed point gives route {worst} the loss {losses[worst]:.3g}, but the true value is "
        f"{truth[worst]:.3g}; use loss_network.exact"
    )
    return Verdict(errors, trouble if errors[worst] > TOLERANCE else "")


def _estimated(network: Network, solution: Solution) -> Verdict:
    losses = solution.losses
    best = solution if solution.streams.whole_calls else solved(network, whole_calls=True)
    if not best.streams.whole_calls:
        trouble = (
            "this network is too large or too overloaded to solve with whole calls, and eq. 6 can "
            "understate the loss of wide ones by powers of ten; count the circuits in larger "
            "units, or use loss_network.exact"
        )
        return Verdict(np.full(losses.size, np.inf), trouble)
    errors = np.nan_to_num(likely_errors(network, best), nan=np.inf, posinf=np.inf)
    errors[best.losses * np.exp(np.minimum(errors, 50)) < NEGLIGIBLE] = 0
    from_widths = _differences(losses, best.losses)
    errors += from_widths
    worst, doubtful = int(errors.argmax()), np.count_nonzero(errors > TOLERANCE)
    if not doubtful:
        return Verdict(errors, "")
    if from_widths[worst] > errors[worst] / 2:
        trouble = (
            f"eq. 6 gives route {worst} the loss {losses[worst]:.3g}, but treating calls as whole "
            f"gives {best.losses[worst]:.3g}; use method='kaufman_roberts'"
        )
    else:
        trouble = (
            f"links may share too many calls to be treated as independent, so the losses of "
            f"{doubtful:,} of the {losses.size:,} routes may be more than 10% off, above all route "
            f"{worst}'s; use loss_network.exact, if need be on the links that matter most"
        )
    return Verdict(errors, trouble)


def _differences(losses: Floats, better: Floats) -> Floats:
    return np.abs(np.maximum(losses, NEGLIGIBLE) / np.maximum(better, NEGLIGIBLE) - 1)
