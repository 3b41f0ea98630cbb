"""Add up a loss network's product form, by the circuits that are in use on each link."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qbounds._arrays import Floats, Ints
from qbounds.multiserver._reduced_load import Network


class Part(NamedTuple):
    """Some links and their routes, which share nothing with the rest of the network."""

    links: Ints
    routes: Ints

    def work(self, sizes: Ints) -> int:
        # A step of the recursion costs as much as a thousand of its entries.
        entries = math.prod((sizes[self.links] + 1).tolist())
        return (entries + 1000 * int(sizes[self.links].sum())) * (self.routes.size + 3)


def parts(needs: sparse.csr_array) -> list[Part]:
    first_link = needs.indices[needs.indptr[:-1]]
    joined = first_link.repeat(np.diff(needs.indptr)), needs.indices
    graph = sparse.coo_array((needs.data, joined), (needs.shape[1],) * 2)
    _, part_of = connected_components(graph, directed=False)
    route_part = part_of[first_link]
    return [
        Part(np.flatnonzero(part_of == p), np.flatnonzero(route_part == p))
        for p in np.unique(route_part)
    ]


def work(network: Network) -> int:
    return sum(part.work(network.sizes) for part in parts(network.needs))


def exact_losses(network: Network) -> Floats:
    sizes, needs, offered = network
    losses, open_routes = np.empty(offered.size), network.open_routes()
    for links, used in parts(needs):
        links = links[sizes[links] > 0] if (sizes[links] > 0).any() else links[:1]
        demands = needs[used][:, links].toarray().astype(np.intp)
        possible = open_routes[used]
        logs = log_weights(sizes[links], demands, offered[used] * possible)
        weights = np.exp(logs - logs.max())
        losses[used] = [
            _blocked(weights, demand) / weights.sum() if fits else 1.0
            for demand, fits in zip(demands, possible, strict=True)
        ]
    return np.minimum(losses, 1)


def log_weights(sizes: Ints, demands: Ints, offered: Floats) -> Floats:
    """Return the log of each occupancy's weight, a slice of the first link's at a time."""
    if not sizes.size:
        return np.zeros(())
    logs, here = np.full(sizes + 1, -np.inf), demands[:, 0] > 0
    logs[0] = log_weights(sizes[1:], demands[~here, 1:], offered[~here])
    steps: list[tuple[int, float, Any, Any]] = []
    for demand, load in zip(demands[here].tolist(), offered[here], strict=True):
        if load > 0:
            source = tuple(slice(0, -n or None) for n in demand[1:])
            target = tuple(slice(n, None) for n in demand[1:])
            steps.append((demand[0], math.log(demand[0] * load), source, target))
    for busy in range(1, sizes[0] + 1):
        for back, log_rate, source, target in steps:
            if back <= busy:
                term = logs[(busy - back, *source)] + (log_rate - math.log(busy))
                logs[(busy, *target)] = np.logaddexp(logs[(busy, *target)], term)
    return logs


def _blocked(weights: Floats, demand: Ints) -> float:
    """Sum the weights where the demand does not fit, by the first link that is too full."""
    total = 0.0
    for size, need in zip(weights.shape, demand, strict=True):
        total += weights[size - need :].sum()
        weights = weights[: size - need].sum(axis=0)
    return total
