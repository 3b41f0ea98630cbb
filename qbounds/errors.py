"""The exceptions and the warning that `qbounds` raises."""


class ModelError(ValueError):
    """An argument is not valid. The message names the argument and its value."""


class UnstableError(ModelError):
    """Work arrives at least as fast as it is served, so there is no steady state."""


class ConvergenceError(RuntimeError):
    """A numerical method stopped before it reached an answer that can be trusted."""


class AccuracyWarning(UserWarning):
    """A result is valid, but less accurate than was asked for."""
