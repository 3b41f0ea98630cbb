"""Apply one function to many models."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor, Future, wait
from typing import Any, TypeVar, overload
from uuid import uuid4

from qbounds import _arguments
from qbounds._progress import Progress, no_bars
from qbounds.errors import ModelError

Key = TypeVar("Key")
Model = TypeVar("Model")
Result = TypeVar("Result")


@overload
def sweep(  # type: ignore[overload-overlap]
    function: Callable[[Model], Result],
    models: Mapping[Key, Model],
    *,
    executor: Executor | None = None,
    progress: bool = True,
) -> dict[Key, Result]: ...


@overload
def sweep(
    function: Callable[[Model], Result],
    models: Iterable[Model],
    *,
    executor: Executor | None = None,
    progress: bool = True,
) -> list[Result]: ...


def sweep(
    function: Callable[[Any], Any],
    models: Iterable[Any],
    *,
    executor: Executor | None = None,
    progress: bool = True,
) -> Any:
    """Call a function on each of a grid of models, with one progress bar for them all.

    Parameters
    ----------
    function
        Takes a model. Use `functools.partial` to fix its other arguments. For a process pool it
        must be picklable, so not a lambda.
    models
        The models; or a mapping whose values are the models, and whose keys name the grid's points.
    executor
        Any `concurrent.futures.Executor`, such as a ``ProcessPoolExecutor`` or a Dask client's
        ``get_executor()``. It is left running. By default the calls are made here, one by one.
    progress
        Whether to show a progress bar on standard error when the work takes over a second.

    Returns
    -------
    list or dict
        The results in the order of ``models``, or under the same keys. If a call raises, the
        calls that have not started are cancelled. The exception gets a note that names the
        model, and an attribute ``finished`` that holds the results so far by position or key.

    Examples
    --------
    >>> import qbounds as qb
    >>> grid = {k: qb.ShortestQueue(servers=k, arrival_rate=k / 2, service_rate=1) for k in (1, 2)}
    >>> {k: round(b.midpoint, 3) for k, b in sweep(qb.bound, grid).items()}
    {1: 2.0, 2: 1.426}
    """
    _arguments.function("function", function)
    if not isinstance(models, Iterable):
        raise ModelError(f"models must be a collection of models, not {models!r}")
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise ModelError(
            f"executor must be an instance of concurrent.futures.Executor, not {executor!r}"
        )
    grid = dict(models.items() if isinstance(models, Mapping) else enumerate(models))
    finished: dict[Any, Any] = {}
    pending: dict[Future[Any], Any] = {}
    with Progress("qbounds", progress) as bar:

        def report() -> None:
            bar.update(len(finished) / len(grid), f"{len(finished):,} of {len(grid):,} models")

        try:
            for key, model in grid.items():
                if executor is None:
                    finished[key] = _call(function, model)
                    report()
                else:
                    # Dask would run equal calls only once, and so repeat an unseeded simulation.
                    pending[executor.submit(_call, function, model, uuid4())] = key
            while pending:
                done, _ = wait(pending, timeout=0.25, return_when="FIRST_EXCEPTION")
                # Successes first, so that a failure loses none of them.
                for future in sorted(done, key=lambda f: f.exception() is not None):
                    finished[pending.pop(future)] = future.result()
                report()
        except BaseException as error:
            for future in pending:
                future.cancel()
            error.finished = finished  # type: ignore[attr-defined]
            raise
    results = {key: finished[key] for key in grid}
    return results if isinstance(models, Mapping) else list(results.values())


def _call(function: Callable[[Model], Result], model: Model, _unique: object = None) -> Result:
    try:
        with no_bars():
            return function(model)
    except Exception as error:
        error.add_note(f"in the sweep, at {model!r}")
        raise
