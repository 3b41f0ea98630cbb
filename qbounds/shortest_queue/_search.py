"""Choose the bound models that suit a pool, and tighten a bracket with them."""

from qbounds._arrivals import phases_of
from qbounds._progress import Progress
from qbounds.bounding.bracket import Bracket
from qbounds.bounding.search import tighten
from qbounds.errors import ModelError
from qbounds.shortest_queue._chain import Chain
from qbounds.shortest_queue._costs import TailRequest
from qbounds.shortest_queue._general.models import GeneralModels
from qbounds.shortest_queue._general.quantities import MeanWait, TailAnswer
from qbounds.shortest_queue._general.rules import Rules
from qbounds.shortest_queue._growth import starting_set
from qbounds.shortest_queue._models import LadderModels
from qbounds.shortest_queue.model import ShortestQueue, sampled_within, sees_every_queue


def require_provable(queue: ShortestQueue) -> None:
    if not queue.service.is_exponential:
        needs, given = "exponential (memoryless) service times", f"service={queue.service!r}"
    elif phases_of(queue.interarrival) is None:
        needs = "exponential, Erlang, hyperexponential or Markov-modulated interarrival times"
        given = f"interarrival={queue.interarrival!r}"
    else:
        return
    raise ModelError(
        f"the proof of the bounds needs {needs}, but {given}; use qbounds.simulate for an estimate "
        "with a confidence interval, or qbounds.shortest_queue.basic_approximation for a quick "
        "formula"
    )


def offered_load(queue: ShortestQueue) -> float:
    return queue.arrival_rate / queue.service_rate


def is_ladder(queue: ShortestQueue) -> bool:
    return sees_every_queue(queue) and queue.interarrival.is_exponential


def rules_of(queue: ShortestQueue, share: float = 1.0) -> Rules:
    """Describe the pool. Its arrivals are a random ``share`` of a stream that has its shape."""
    phases = phases_of(queue.interarrival)
    assert phases is not None
    phases = phases.scaled(offered_load(queue) / share).thinned(share)
    return Rules(queue.servers, queue.slots, sampled_within(queue), phases)


def search(
    bracket: Bracket,
    queue: ShortestQueue,
    request: TailRequest | None,
    *,
    rtol: float,
    max_states: int,
    progress: Progress,
    share: float = 1.0,
) -> bool:
    """Call `tighten` for a request, or else for the mean wait in mean service times.

    Returns whether the budget is what stopped it. ``share`` is as for `rules_of`.
    """
    if bracket.gap <= rtol:
        return False
    servers, slots = queue.servers, queue.slots
    if servers * (slots + 1) >= max_states:
        return True
    if is_ladder(queue):
        kept = starting_set(servers, offered_load(queue) / slots)
        if kept.count_states(slots) > max_states:
            return True
        ladders = LadderModels(Chain(kept, offered_load(queue), slots), request)
        return tighten(bracket, ladders, rtol=rtol, max_states=max_states, progress=progress)
    rules = rules_of(queue, share)
    if servers * (slots + 1) * rules.arrival_rates.size > max_states:
        return True
    quantity = TailAnswer(request) if request else MeanWait(bracket.offset)
    models = GeneralModels.smallest(rules, quantity, progress.tick)
    return tighten(bracket, models, rtol=rtol, max_states=max_states, progress=progress, ease=1 / 300)
