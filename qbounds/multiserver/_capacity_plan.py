"""Search for the capacities at which a loss network earns most."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qbounds._arrays import Floats, Ints
from qbounds._progress import Progress
from qbounds.multiserver._loss_checks import TOLERANCE, solved, verdict
from qbounds.multiserver._product_form import exact_losses, log_weights, parts
from qbounds.multiserver._reduced_load import Network

_MOST_WORK = 2 * 10**7  # for pricing every design exactly
# A plan is kept if it forgoes at most this share of the best profit, and misstates at most this.
_MOST_FORGONE, _MOST_MISSTATED = 0.02, 0.05


class Design(NamedTuple):
    sizes: Ints
    profit: float
    losses: Floats


@dataclass(frozen=True)
class Market:
    """The routes and their loads, what each would earn with no loss, and each circuit's price."""

    needs: sparse.csr_array
    offered: Floats
    earns: Floats
    prices: Floats

    def network(self, sizes: Ints) -> Network:
        return Network(sizes, self.needs, self.offered)

    def priced(self, sizes: Ints, losses: Floats) -> Design:
        return Design(sizes, float(self.earns @ (1 - losses) - self.prices @ sizes), losses)

    def first_guess(self) -> Floats:
        """Make room for the mean traffic of the routes that can pay, and for any one such call."""
        pays = self.earns > self.offered * (self.needs @ self.prices)
        widest = (self.needs.toarray() * pays[:, None]).max(axis=0)
        return np.maximum(np.ceil(self.needs.T @ (self.offered * pays)), widest)


def plan(market: Market, start: Ints, whole_calls: bool) -> tuple[Design, str]:
    """Return a design, and the reason to doubt it if there is one."""
    found = _climb(market, start, whole_calls)
    best = _best_of_all(market, found.sizes)
    if best is None:
        return found, _doubt(market, found, start, whole_calls)
    network = market.network(found.sizes)
    earned = market.priced(found.sizes, exact_losses(network)).profit
    trouble = verdict(network, solved(network, whole_calls)).trouble
    forgone, misstated = best.profit - earned, abs(found.profit - earned)
    if forgone > _MOST_FORGONE * best.profit or misstated > _MOST_MISSTATED * best.profit:
        trouble = (
            f"eq. 6 promises a profit of {found.profit:.4g} from a plan that earns {earned:.4g}, "
            f"where the best earns {best.profit:.4g}; use method='kaufman_roberts'"
        )
    return (best, "") if trouble and whole_calls else (found, trouble)


def _climb(market: Market, start: Ints, whole_calls: bool) -> Design:
    """Add and remove circuits on a link or along a route, in ever smaller steps."""
    links, needs = np.eye(start.size, dtype=np.intp), market.needs.toarray().astype(np.intp)
    widest = needs.max(axis=0)
    moves = np.unique(np.vstack([links, links * widest, needs]), axis=0)
    tried: dict[bytes, Design] = {}

    def design(sizes: Ints) -> Design:
        sizes = np.maximum(sizes, 0).astype(np.intp)
        if sizes.tobytes() not in tried:
            bar.tick()
            losses = solved(market.network(sizes), whole_calls).losses
            tried[sizes.tobytes()] = market.priced(sizes, losses)
        return tried[sizes.tobytes()]

    with Progress("qbounds") as bar:
        best, step = design(start), max(math.isqrt(start.max()) // 2, 1)
        while step:
            before = best
            for move in [*moves * step, *moves * -step]:
                while (trial := design(best.sizes + move)).profit > best.profit:
                    best = trial
            # Closing a link or a route altogether can pay, though shrinking it a little does not.
            for kept in np.vstack([moves == 0, np.zeros(start.size)]):
                if (trial := design(best.sizes * kept)).profit > best.profit:
                    best = trial
            step = step if best is not before else step // 2
    return best


def _best_of_all(market: Market, known: Ints) -> Design | None:
    """Price every design up to a generous size exactly, or return None if that takes too long."""
    needs, offered = market.needs, market.offered
    mean, spread = needs.T @ offered, np.sqrt(needs.power(2).T @ offered)
    widest = needs.max(axis=0).toarray().ravel()
    affordable = market.earns.sum() / market.prices  # more circuits than this cost all the revenue
    top = np.maximum(np.minimum(mean + 3 * spread, affordable), known) + widest + 1
    while top.max() < _MOST_WORK:
        limits, pieces = top.astype(np.intp), parts(needs)
        if sum(piece.work(limits) for piece in pieces) > _MOST_WORK:
            break
        sizes = np.zeros_like(limits)
        for links, routes in pieces:
            demands = needs[routes][:, links].toarray().astype(np.intp)
            revenue = _revenues(limits[links], demands, offered[routes], market.earns[routes])
            grid = np.indices(revenue.shape, sparse=True)
            profit = revenue - sum(map(np.multiply, market.prices[links], grid))
            sizes[links] = np.unravel_index(profit.argmax(), profit.shape)
        cramped = sizes + widest > limits
        if not cramped.any():
            return market.priced(sizes, exact_losses(market.network(sizes)))
        top += cramped * (widest + spread + 1)
    return None


def _revenues(limits: Ints, demands: Ints, offered: Floats, earns: Floats) -> Floats:
    """Return the revenue for every list of capacities up to the limits.

    A call gets through in the states that would still fit if its circuits were taken away. So its
    chance is a ratio of two total weights, and running sums give those for all the designs at once.
    """
    totals = log_weights(limits, demands, offered)
    for link in range(limits.size):
        totals = np.logaddexp.accumulate(totals, axis=link)
    revenue = np.zeros(totals.shape)
    for demand, earned in zip(demands, earns, strict=True):
        wide_enough = tuple(slice(need, None) for need in demand)
        less_one_call = tuple(slice(0, -need or None) for need in demand)
        revenue[wide_enough] += earned * np.exp(totals[less_one_call] - totals[wide_enough])
    return revenue


def _doubt(market: Market, found: Design, start: Ints, whole_calls: bool) -> str:
    """Judge a plan for a network that is too large to price exactly."""
    # If the plan closes a link, the fixed point may only have misjudged it when it was open.
    reopened = np.where(found.sizes > 0, found.sizes, start)
    for sizes in [found.sizes] + [reopened] * bool((reopened > found.sizes).any()):
        network = market.network(sizes)
        solution = solved(network, whole_calls)
        errors, trouble = verdict(network, solution)
        if trouble and sizes is found.sizes:
            return trouble
        at_stake = market.earns @ (solution.losses * np.minimum(errors, 1))
        short = found.profit - market.priced(sizes, solution.losses).profit
        if at_stake - short > TOLERANCE * found.profit:
            return (
                f"the plan's profit of {found.profit:.4g} is small beside the revenue that the "
                f"fixed point may have misjudged, {at_stake:.3g}; price it and the designs near "
                "it with loss_network.exact"
            )
    return ""
