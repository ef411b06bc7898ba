"""The errors and warnings that mmops raises."""

from typing import Any


class ModelError(ValueError):
    """A model or an option is refused. The message names the cause and what would work.

    Examples
    --------
    >>> import mmops as mm
    >>> try:
    ...     -1.0 * mm.least_squares(mm.Variable(3, name="x"))
    ... except mm.ModelError as error:
    ...     print("negative" in str(error))
    True
    """


class SolveError(RuntimeError):
    """A run went wrong. ``result`` holds the last good point.

    Examples
    --------
    >>> import mmops as mm
    >>> try:
    ...     result = mm.Problem(mm.least_squares(mm.Variable(3) - 1)).solve()
    ... except mm.SolveError as error:
    ...     result = error.result
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class Breakdown(Exception):
    """Internal: a run cannot go on. The message names the term, and the driver makes it a `SolveError`."""


class NoDescent(Breakdown):
    """Internal: no step lowers the objective. The driver tests the user's own code before it reports this."""


class Obstacle(Exception):
    """Internal: a step or a structure does not apply to a block. The message gives the reason, for the plan."""


class ConvergenceWarning(UserWarning):
    """A run ended short of its tolerance, and the caller had set no budget of their own.

    Examples
    --------
    >>> import warnings, mmops as mm
    >>> with warnings.catch_warnings(action="error", category=mm.ConvergenceWarning):
    ...     result = mm.Problem(mm.least_squares(mm.Variable(3) - 1)).solve()
    """
