"""The facade: declare an objective, then value, plan or solve it."""

import contextlib
import dataclasses
import functools
import inspect
import os
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mmops.distributed.over_ranks import placement_of
from mmops.distributed.placement import Placement
from mmops.errors import Breakdown, ConvergenceWarning, ModelError
from mmops.kernels import background
from mmops.kernels.communicator import Communicator
from mmops.majorants.point import Point
from mmops.modelling.lowering import OperatorCache
from mmops.modelling.model import Model
from mmops.modelling.normalising import name_variables, normalise
from mmops.modelling.simulators import learning_dtypes
from mmops.modelling.symbols import Parameter, Variable
from mmops.modelling.terms import Objective
from mmops.operators.reading.opaque import OperatorFailure
from mmops.planning import complex_data
from mmops.planning.admission import admit, admit_simulators, raise_failures
from mmops.planning.explanation import explain
from mmops.planning.initialisation import initialisation
from mmops.planning.options import Options
from mmops.planning.plan import Plan
from mmops.planning.planner import Design, design
from mmops.planning.start import starting_point
from mmops.planning.subsets import ordered_subsets
from mmops.plugins import load_plugins
from mmops.solving.checkpoints import Checkpoints
from mmops.solving.controls import Controls
from mmops.solving.discrepancy import Discrepancy
from mmops.solving.driver import Driver, Origin
from mmops.solving.interventions import Interventions
from mmops.solving.path import Path
from mmops.solving.progress import Progress
from mmops.solving.result import Result, State, Status
from mmops.solving.settings import Settings, parameters_in, snapshot
from mmops.solving.tracing import Tracer, lower_start

if TYPE_CHECKING:
    from mmops.sensitivity.local import Sensitivity

DEFAULT_CHECKPOINT_INTERVAL = 60.0


class Problem:
    """An objective to minimise over all the variables in it.

    Parameters, data arrays and operators are read afresh by each call, so changing them in between is safe.

    Examples
    --------
    >>> import mmops as mm
    >>> x = mm.Variable(3)
    >>> problem = mm.Problem(mm.least_squares(x - [3.0, 0.5, -2.0]) + mm.l1(x))
    >>> problem.solve()[x].round(6)
    array([ 2.,  0., -1.])
    """

    def __init__(self, objective: Objective) -> None:
        if not isinstance(objective, Objective):
            raise ModelError(
                f"A problem needs a sum of terms in at least one variable, such as mm.least_squares(A @ x - y), "
                f"not {objective!r}."
            )
        load_plugins()
        self._objective, self._names = objective, name_variables(objective)
        self._parameters = parameters_in(objective._terms)
        self._placement = placement_of(objective)
        self._identity = uuid.uuid4().int
        self._operators: OperatorCache = {}

    @property
    def objective(self) -> Objective:
        """The sum of terms that was given."""
        return self._objective

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The variables, in the order in which they were declared."""
        return tuple(self._names)

    @learning_dtypes
    def value(self, point: Mapping[Variable, Any] | Result) -> float:
        """The objective at a value for each variable; infinite outside the constraints."""
        given = self._values_in(point)
        if missing := [name for variable, name in self._names.items() if variable not in given]:
            raise ModelError(f"No value is given for {', '.join(missing)}.")
        comm = self._placement.comm()
        with comm.sharing_errors(), np.errstate(all="ignore"), _compiling(comm, None):
            model = self._model(comm, self._operators, None)
            shares = self._placement.shares(comm, self._names, given)
            values = {v: v._flat(shares[v], "value", model.dtype(v)) for v in model.variables}
            raise_failures(at := Point(model, values))
            return float(at.value)

    def plan(self, scheme: str | None = None, blocks: Sequence[Any] | None = None, **options: Any) -> Plan:
        """Derive how to solve the problem, without solving it. Each keyword overrides one derived choice.

        Parameters
        ----------
        scheme
            ``"3mg"``, ``"b2ms"``, ``"vmfb"``, ``"bc-vmfb"``, ``"nam"`` or ``"direct"``.
        blocks
            A list of blocks. Each is a variable, a slice such as ``x[:10]``, or a list of those. They may overlap.
        block_size : int
            Cut each variable into blocks of this many entries.
        updates : list
            For each block ``"exact"``, ``"subspace"``, ``"nested"``, ``"prox"``, ``"coordinate"`` or None.
        order : str or list
            ``"cyclic"``, ``"reshuffled"``, or the block numbers of one sweep, each at least once.
        repeats : list
            For each block, the steps that it takes on a visit.
        accelerate : bool
            False gives the published iteration, step for step.
        subspace : str
            ``"gradient"``, ``"memory"``, ``"iterate"``, ``"quasi-newton"`` or ``"full"``.
        memory, inner_steps : int
            The past steps in the subspace, and the MM steps taken within it.
        preconditioner : str
            ``"none"``, ``"diagonal"``, ``"circulant"``, ``"dense"`` or ``"factored"``.
        metric : str
            For prox steps: ``"variable"`` (a diagonal majorant), ``"palm"`` or ``"bc-fb"``.
        relaxation : float
            The γ of a plain prox step: below 1, or below 2 for convex terms.
        inner_method : str
            For nested blocks: ``"ag"``, ``"v-ag"`` or ``"cg"``.
        inner_iterations, doubling : int
            Sweep k runs up to ``inner_iterations + 2 ** (k // doubling) - 1`` of them; ``doubling=0`` stops the growth.
        compiled : bool
            Force compiled loops, or NumPy. By default a large problem runs in NumPy until its loops are compiled.
        noise : float or dict
            As for `solve`.
        """
        comm = self._placement.comm()
        with comm.sharing_errors():
            chosen = Options.given({"scheme": scheme, "blocks": blocks, **options})
            with _compiling(comm, chosen.compiled):
                return self._prepare(comm, chosen, {}, 0, self._operators, None, True)[1]

    def solve(
        self,
        plan: Plan | None = None,
        *,
        tol: float | None = None,
        gap: float | None = None,
        max_iter: int | None = None,
        max_time: float | None = None,
        noise: float | Mapping[Objective, float] | None = None,
        init: Mapping[Variable, Any] | Result | None = None,
        callback: Callable[[State], Any] | None = None,
        progress: bool | None = None,
        seed: int = 0,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_interval: float = DEFAULT_CHECKPOINT_INTERVAL,
        **options: Any,
    ) -> Result:
        """Minimise the objective.

        Parameters
        ----------
        plan
            A plan from `plan`, whose keywords may be given here instead. If the data have changed since, its
            overrides are kept and the rest is derived again.
        tol
            Run until a dimensionless stationarity measure is within this. With neither ``tol`` nor ``gap``, a convex
            model stops within 1e-4 of its minimum, and goes on to ``tol=1e-6`` if that is cheap.
        gap
            Run until `Result.gap` is this share of the objective's size, and wait for a proof if one can be had.
        max_iter, max_time
            Budgets in iterations and seconds. With neither, the run warns if it has not converged in 10,000.
        noise
            The noise's standard deviation in one entry of the data, or a dict of those by least-squares term. The
            run takes plain iterations, and ends as ``stopped`` once the residual, times the root of the term's
            ``weights``, is as small as that (the discrepancy principle).
        init
            Starting values by variable, or an earlier result. One from `load` is matched by the variables' names.
        callback
            Called with a `State` after each iteration. A true return stops the run.
        progress
            Whether to show a bar. By default one appears on long runs at a terminal or in a notebook.
        seed
            For random starts and reshuffled orders.
        checkpoint, checkpoint_interval
            A file to which the run is saved after its first iteration, then at this interval in seconds, and
            at its end. If a save fails, the run warns and goes on.

        Raises
        ------
        ModelError
            The model or an option is refused, before any iteration.
        SolveError
            The run went wrong. Its ``result`` holds the last good point.
        """
        options |= {} if noise is None else {"noise": noise}
        controls = Controls(
            plan, tol, max_iter, max_time, callback, progress, seed, checkpoint, checkpoint_interval, options, gap
        )
        return self._solve(controls, self._operators, snapshot(self._parameters), init, None, 3)

    def path(self, parameter: Parameter, values: Iterable[Any], **keywords: Any) -> Path:
        """Solve for each value of a parameter, in the order given, each solve starting from those before it.

        The parameter keeps its own value afterwards. Operators and data are read once, and must not change meanwhile.

        Parameters
        ----------
        parameter
            A weight, a penalty's field or a data array of this problem.
        values
            The values for it to take. For a weight, going from large to small is usually quickest.
        **keywords
            As for `solve`. Budgets apply to each solve, and ``init`` to the first. With ``noise`` every solve
            starts from ``init``, since one that is stopped early depends on its start.

        Returns
        -------
        Path
            A sequence of results. After a keyboard interrupt it holds those reached so far.
        """
        solve, init = self._solver(keywords)
        distributed = type(self._placement) is not Placement
        tracer = Tracer(self._objective, self._names, self._parameters, parameter, self._operators, solve, distributed)
        plan = keywords.get("plan")
        warm = keywords.get("noise") is None and not (isinstance(plan, Plan) and plan.stop)
        return Path(tracer, *tracer.follow(values, init, warm))

    def sensitivity(self, result: Result, *, refine: bool = True) -> "Sensitivity":
        """Linearise at an answer, for gradients in the parameters and for error bars. See `Sensitivity`.

        Parameters
        ----------
        result
            A converged result of this problem. Parameters count at the values that they had in its solve.
        refine
            First take the solve further, since derivatives need more digits than the value does. On a large model
            this takes up to as many iterations as a cold solve.
        """
        from mmops.sensitivity.local import Sensitivity

        return Sensitivity(self, result, refine)

    def tune(
        self,
        weights: Parameter | Sequence[Parameter],
        *,
        fit: Objective | None = None,
        noise: float | None = None,
        held_out: float | Objective | None = None,
        **keywords: Any,
    ) -> Result:
        """Choose positive parameters so that the answer predicts the data best, and return the result for them.

        ``result[weight]`` is a chosen value. The parameters keep their own values.

        Parameters
        ----------
        weights
            One or several parameters that each hold one number. No range is needed.
        fit
            The term of the objective that fits the data. It may be left out if only one term has data.
        noise
            For a least-squares fit, the standard deviation of one entry of the residual times the root of its
            ``weights``. The criterion is then Stein's unbiased risk estimate. Without it the criterion is generalised
            cross-validation, unless the data are a picture from which the level can be estimated.
        held_out
            Judge by the fit's value on this share of its entries, left out at random; or by the value of a term that
            you built from other data. For a fit that is not least squares the default is a fifth: of the
            entries, or of the counts in each pixel of a Poisson image.
        **keywords
            As for `solve`. Budgets apply to each solve, and ``init`` to the first.

        Examples
        --------
        >>> import mmops as mm
        >>> x, weight = mm.Variable(4), mm.Parameter(1.0)
        >>> fit = mm.least_squares(x - [3, -3, 3, 3])
        >>> best = mm.Problem(fit + weight * mm.least_squares(x)).tune([weight], fit=fit, noise=1.5)
        >>> round(float(best[weight]), 1)
        0.3
        """
        from mmops.sensitivity.selection import tune

        return tune(self, weights, fit, noise, held_out, keywords)

    def _solver(self, keywords: dict[str, Any]) -> tuple[Callable[..., Result], Any]:
        """`_solve` under these keywords of `solve`, and their ``init``."""
        given = inspect.signature(Problem.solve).bind(self, **keywords)
        given.apply_defaults()
        _, init = given.arguments.pop("self"), given.arguments.pop("init")
        if (noise := given.arguments.pop("noise")) is not None:
            given.arguments["options"]["noise"] = noise
        return functools.partial(self._solve, Controls(**given.arguments)), init

    def _solve(
        self,
        controls: Controls,
        operators: OperatorCache,
        settings: Settings,
        init: Mapping[Variable, Any] | Result | None,
        guess: Mapping[Variable, Any] | None,
        stacklevel: int,
    ) -> Result:
        """One solve. It starts from ``guess`` if the objective is lower there than at ``init``."""
        began, comm = time.perf_counter(), self._placement.comm()
        with comm.sharing_errors(), contextlib.ExitStack() as stack:
            controls.check()
            plan, path = controls.plan, controls.checkpoint
            chosen, start = self._options_of(plan, controls.options), {} if init is None else self._values_in(init)
            stack.enter_context(_compiling(comm, chosen.compiled))
            checkpoints = None if path is None else Checkpoints(path, controls.checkpoint_interval, comm.rank == 0)
            seed = comm.from_first(controls.seed)
            ready, derived, interventions = self._prepare(comm, chosen, start, seed, operators, guess, bool(plan))
            limits = controls.limits(ready.sweep.point.model.eps)
            used = plan if plan is not None and plan == derived else derived
            earlier = init if isinstance(init, Result) else None
            origin = Origin(self._objective, self._names, settings, self._placement, earlier)
            driver = Driver(ready, used, comm.from_first(limits), began, origin, checkpoints, interventions)
            progress = Progress(controls.progress if comm.rank == 0 else False, derived.scheme, limits.tol)
            result = driver.run(controls.callback, progress)
        for warning in complex_data.confirmed_warnings(derived.warnings, ready.sweep.point):
            warnings.warn(warning, UserWarning, stacklevel)
        unasked = result.status is Status.MAX_ITER and controls.max_iter is None
        if unasked or (result.status is Status.STALLED and limits.tol > 0 and driver.point.model.exact_adjoints):
            reached = f"stationarity {result.history.stationarity[-1]:.1e} after {result.iterations} iterations"
            warnings.warn(f"mmops did not converge ({reached}). {result.message}", ConvergenceWarning, stacklevel)
        elif interventions.advice:
            warnings.warn(interventions.advice, UserWarning, stacklevel)
        return result

    def __repr__(self) -> str:
        return f"Problem({self._objective!r})"

    def __getstate__(self) -> dict[str, Any]:
        # The cache goes by objects' identities, which mean nothing in another process.
        return {**vars(self), "_operators": {}}

    def _model(self, comm: Communicator, operators: OperatorCache, compiled: bool | None) -> Model:
        objective, names = self._placement.localise(comm, self._objective, self._names)
        scattered = [variable for variable in names if self._placement.is_scattered(variable)]
        return normalise(objective, names, operators, compiled, comm, scattered)

    @learning_dtypes
    def _prepare(
        self,
        comm: Communicator,
        options: Options,
        init: Mapping[Variable, Any],
        seed: int,
        operators: OperatorCache,
        guess: Mapping[Variable, Any] | None,
        asked: bool,
    ) -> tuple[Design, Plan, Interventions]:
        try:
            with np.errstate(all="ignore"):
                model = self._model(comm, operators, options.compiled)
                admit(model)
                given = self._placement.shares(comm, self._names, init)
                point = starting_point(model, given, seed)
                point = point if guess is None else lower_start(point, guess)
                admit_simulators(point)
                ready = design(point, options, seed)
                plan = explain(self._objective, self._names, point, ready, options, self._identity, asked)
                first = initialisation(point, given, options, seed)
                rule = None if options.noise is None else Discrepancy(point, self._objective, options.noise)
                # A start that was passed to this solve is taken to be a good one.
                subsets = None if given or first.free else ordered_subsets(ready, options, plan.convex)
                start = (subsets or first).describe()
                plan = dataclasses.replace(plan, start=start, stop=rule.describe() if rule else "")
                return ready, plan, Interventions(ready.sweep, plan.convex, first, rule, subsets)
        except (Breakdown, OperatorFailure) as failure:
            raise ModelError(f"The objective fails at its starting point. {failure}") from failure

    def _options_of(self, plan: Plan | None, keywords: dict[str, Any]) -> Options:
        if plan is None:
            return Options.given(keywords)
        if not isinstance(plan, Plan) or plan._problem != self._identity:
            raise ModelError("The plan must come from this problem's plan(); to name a scheme, pass scheme=.")
        if others := [name for name in keywords if name != "noise"]:
            raise ModelError(f"Give either a plan or {', '.join(others)}, not both.")
        return dataclasses.replace(plan._options, **keywords)

    def _values_in(self, point: Mapping[Variable, Any] | Result) -> Mapping[Variable, Any]:
        if isinstance(point, Result):
            if point._loaded:
                return point._matched(self._names)
            known = [variable for variable in self._names if variable in point._values]
            if point._placement is self._placement:
                shared = {variable: self._placement.held(variable, point._values[variable]) for variable in known}
            else:
                shared = {v: point[v] if point._placement.is_scattered(v) else point._values[v] for v in known}
            if not shared:
                raise ModelError("That result shares no variable with this problem; pass a dict such as {x: array}.")
            return shared
        if not isinstance(point, Mapping):
            raise ModelError(f"A point is a dict such as {{x: array}} or a result, not a {type(point).__name__}.")
        for key in point:
            if key not in self._names:
                raise ModelError(f"{key!r} is not a variable of this problem.")
        return point


def _compiling(comm: Communicator, compiled: bool | None) -> contextlib.AbstractContextManager[None]:
    """Ranks wait for their loops, since the values that they all hold must be rounded alike."""
    return background.deferred(compiled is None and comm.size == 1)
