"""The exceptions and the warning that `qbounds` raises."""


class ModelError(ValueError):
    """An argument is not valid. The message names the argument and its value.

    Examples
    --------
    >>> import qbounds as qb
    >>> qb.ShortestQueue(servers=2.5, arrival_rate=1, service_rate=1)
    Traceback (most recent call last):
    qbounds.errors.ModelError: servers must be a whole number, 1 or more, not 2.5
    """


class UnstableError(ModelError):
    """Work arrives at least as fast as it is served, so there is no steady state.

    Examples
    --------
    >>> import qbounds as qb
    >>> qb.classical.erlang_c(servers=2, load=3)
    Traceback (most recent call last):
    qbounds.errors.UnstableError: load=3.0 must be below servers=2: the load per server is 1.5
    """


class ConvergenceError(RuntimeError):
    """A numerical method stopped before it reached an answer that can be trusted.

    Examples
    --------
    >>> import qbounds as qb
    >>> qb.markov.rate_matrix(up=[[1]], local=[[-3]], down=[[2]],
    ...                       method="substitution", max_iterations=3)
    Traceback (most recent call last):
    qbounds.errors.ConvergenceError: method='substitution' did not find R within max_iterations=3
    """


class AccuracyWarning(UserWarning):
    """A result is valid, but less accurate than was asked for.

    Examples
    --------
    >>> import warnings, qbounds as qb
    >>> queue = qb.ShortestQueue(servers=2, arrival_rate=1, service_rate=1)
    >>> with warnings.catch_warnings(action="ignore", category=qb.AccuracyWarning):
    ...     qb.bound(queue, max_states=1)
    Bounds(response_time in [1.33, 1.62], M/M/K below and round robin above, not converged)
    """
