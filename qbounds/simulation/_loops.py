"""The inner loops of the simulation. Numba compiles them if it is there."""

import numpy as np
from numpy.typing import NDArray

from qbounds._arrays import Floats, Ints
from qbounds.simulation.compiling import helper

# Numba tests every signed index for being negative, and unsigned ones skip that test.
index = np.uint32
Indices = NDArray[np.uint32]


@helper
def occupy(free: Floats, server: int, until: float) -> None:
    """Keep the server's first free slot busy ``until`` then.

    ``free[server]`` is when each of its slots runs dry, as a binary heap with the earliest first.
    """
    slots, place = free.shape[1], 0
    while 2 * place + 1 < slots:
        child = 2 * place + 1
        if child + 1 < slots:
            child += free[server, index(child + 1)] < free[server, index(child)]
        if free[server, index(child)] >= until:
            break
        free[server, index(place)] = free[server, index(child)]
        place = child
    free[server, index(place)] = until


def route_blindly(
    times: Floats, services: Floats, chosen: Ints, free: Floats, waits: Floats
) -> None:
    """Serve jobs whose servers are already chosen."""
    for job in range(times.size):
        start = max(times[job], free[chosen[job], 0])
        waits[job] = start - times[job]
        occupy(free, chosen[job], start + services[job])


def route_by_length(
    times: Floats,
    services: Floats,
    draws: Floats,
    sampled: bool,
    replacement: bool,
    free: Floats,
    lengths: Indices,
    order: Indices,
    leaves: Floats,
    server_of: Indices,
    waits: Floats,
) -> None:
    """Send each job to a shortest queue: of them all, or of a sample of ``draws.shape[1]``.

    A job costs the same however many servers there are, because there is no event list. A job's
    departure time is known when it arrives, and matters only to later arrivals. So it is filed
    under the first arrival that comes after it, which a grid over time finds in a step or two.

    ``leaves`` and ``server_of`` start with the jobs left over from before, and then have room
    for the new ones. Unless queues are sampled, ``order`` lists the servers by queue length.
    """
    count, last, left_over = times.size, times[-1], leaves.size - times.size
    # The arrivals before each cell of the grid.
    cells_per_time = 2 * count / last if last > 1e-200 else 0.0
    earlier = np.zeros(2 * count + 2, index)
    for i in range(count):
        earlier[index(times[i] * cells_per_time) + 1] = i + 1
    seen = index(0)
    for cell in range(earlier.size):
        seen = earlier[cell] = max(seen, earlier[cell])
    # The files are linked lists of entries, which end in `none`.
    none = index(leaves.size)
    filed, following = np.full(count + 1, none, index), np.empty(leaves.size, index)
    # The inverse of `order`, and the number of queues shorter than each length.
    place = np.empty_like(order)
    shorter = np.full(int(lengths.max()) + count + 2, order.size, index)
    for i in range(order.size - 1, -1, -1):
        place[order[i]], shorter[lengths[order[i]]] = i, i
    for n in range(int(lengths.max()) - 1, -1, -1):
        shorter[n] = min(shorter[n], shorter[n + 1])

    for entry in range(leaves.size):
        due = index(0)
        if entry >= left_over:
            job = index(entry - left_over)
            gone = filed[job]
            while gone != none:
                server = server_of[gone]
                length = lengths[server]
                lengths[server] = length - 1
                if not sampled:  # swap it to the front of its old length's group
                    front, here = shorter[length], place[server]
                    other = order[front]
                    order[here], place[other] = other, here
                    order[front], place[server] = server, front
                    shorter[length] = front + 1
                gone = following[gone]

            server = order[0]
            if sampled:  # the sample comes in random order, so its first minimum is a fair one
                for pick in range(draws.shape[1]):
                    if replacement:
                        other = index(draws[job, pick] * order.size)
                    else:
                        here = index(pick + int(draws[job, pick] * (order.size - pick)))
                        other = order[here]
                        order[here], order[pick] = order[pick], other
                    if pick == 0 or lengths[other] < lengths[server]:
                        server = other
            else:  # swap one of the shortest to the back of their group
                longer = index(lengths[server] + 1)
                here, back = index(draws[job, 0] * shorter[longer]), index(shorter[longer] - 1)
                server, other = order[here], order[back]
                order[here], place[other] = other, here
                order[back], place[server] = server, back
                shorter[longer] = back
            lengths[server] += 1
            start = max(times[job], free[server, 0])
            waits[job] = start - times[job]
            leaves[index(entry)] = start + services[job]
            occupy(free, server, start + services[job])
            server_of[index(entry)], due = server, index(job + 1)

        leaving = leaves[index(entry)]
        if leaving <= last:
            its_cell = index(leaving * cells_per_time)
            after = earlier[its_cell]
            after = index(after + (times[after] < leaving))  # the usual step, with no branch
            if times[after] < leaving:  # a burst can crowd one cell, so bisect what is left of it
                end = earlier[its_cell + 1]
                while after < end:
                    middle = index((after + end) // 2)
                    if times[middle] < leaving:
                        after = index(middle + 1)
                    else:
                        end = middle
            due = max(due, after)
            following[index(entry)], filed[due] = filed[due], entry
