"""What `qbounds.solve` can ask of a `Hysteresis`. Every model's folder offers the same."""

from qbounds.errors import ModelError
from qbounds.hysteresis._kernel import ScalerKernel
from qbounds.hysteresis._tails import tail_bounds
from qbounds.hysteresis.bounds import mean_bounds
from qbounds.hysteresis.model import Hysteresis
from qbounds.simulation.driver import Kernel
from qbounds.simulation.pool import refuse_choices

__all__ = ["kernel", "mean_bounds", "tail_bounds"]


def kernel(scaler: Hysteresis, routing: str | None, choices: int | None, seed: int) -> Kernel:
    refuse_choices(choices)
    if routing is not None:
        raise ModelError(f"routing={routing!r} is not for a Hysteresis, which has one queue")
    return ScalerKernel(scaler, seed)
