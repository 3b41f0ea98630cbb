"""What `qbounds.solve` can ask of an `ExpectedDelay`. Every model's folder offers the same."""

from qbounds.expected_delay._kernel import ClusterKernel
from qbounds.expected_delay._tails import tail_bounds
from qbounds.expected_delay.bounds import mean_bounds
from qbounds.expected_delay.model import ExpectedDelay
from qbounds.simulation.driver import Kernel
from qbounds.simulation.pool import refuse_choices

__all__ = ["common_rate", "kernel", "mean_bounds", "tail_bounds"]


def kernel(cluster: ExpectedDelay, routing: str | None, choices: int | None, seed: int) -> Kernel:
    refuse_choices(choices)
    return ClusterKernel(cluster, "expected_delay" if routing is None else routing, seed)


def common_rate(cluster: ExpectedDelay) -> float | None:
    """Return the servers' rate if they are all equal."""
    return max(cluster.service_rates) if cluster._equal_servers else None
