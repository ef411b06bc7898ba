"""Bring an objective to normal form: merge terms, apply weights, check data and fuse proxes."""

import contextlib
import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mmops.arrays import Array, Shape, as_finite, current, describe_bad, flat_over, is_complex, real_dtype
from mmops.errors import ModelError
from mmops.evidence import Evidence
from mmops.kernels import background
from mmops.kernels.communicator import Communicator
from mmops.modelling.folding import fold
from mmops.modelling.forms import Form
from mmops.modelling.lowering import Lowering, OperatorCache, PathCache
from mmops.modelling.model import CompositeTerm, Model, SmoothTerm
from mmops.modelling.nodes import Names
from mmops.modelling.padding import padded
from mmops.modelling.pooling import pool
from mmops.modelling.ranges import lower_bound
from mmops.modelling.symbols import Variable, variables_in
from mmops.modelling.terms import Objective, Term, check_weight
from mmops.operators import build
from mmops.penalties.base import Layout
from mmops.penalties.derived import Rotated
from mmops.penalties.prox import ProxPenalty
from mmops.penalties.prox.fusion import Placed, fuse
from mmops.penalties.smooth.separable import SeparableEvaluator

MAX_TERMS = 200_000
# Below this many entries in its largest array, a solve in NumPy takes less time than loading the compiler.
SMALLEST_COMPILED = 4096


def name_variables(objective: Objective) -> dict[Variable, str]:
    """Give each variable a distinct name, in the order of declaration."""
    if len(objective._terms) > MAX_TERMS:
        raise ModelError(f"An objective may have at most {MAX_TERMS:,} terms; stack like terms into one array.")
    variables = variables_in([term.argument for term in objective._terms])
    if not variables:
        raise ModelError(f"The objective {objective!r} has no variable; declare the unknown with mm.Variable.")
    given = {variable.name for variable in variables}
    names, used, counts = {}, set(), defaultdict[str, int](lambda: 1)
    for variable in variables:
        name = stem = variable.name or "x"
        while name in used or (name != variable.name and name in given):
            counts[stem] += 1
            name = f"{stem}{counts[stem]}"
        names[variable] = name
        used.add(name)
    return names


def normalise(
    objective: Objective,
    names: Names,
    cache: OperatorCache,
    compiled: bool | None = None,
    comm: Communicator | None = None,
    scattered: Iterable[Variable] = (),
) -> Model:
    """With a ``comm``, the objective is this process's own, and it holds a share of each ``scattered`` variable."""
    comm = comm or Communicator()
    if compiled is None:
        largest = max(*(term.argument.size for term in objective._terms), *(variable.size for variable in names))
        compiled = comm.any(largest >= SMALLEST_COMPILED)
    compiled = compiled and comm.all(background.available())
    precision = np.result_type(*{real_dtype(variable.dtype) for variable in names})
    model = Model(dict(names), precision, compiled, objective._constant, comm=comm, scattered={*scattered})
    model.path = cache if isinstance(cache, PathCache) else None
    lowering = Lowering(precision, compiled, cache)
    placed: dict[Variable, list[Placed]] = defaultdict(list)
    (merged, written), homes = _merged(objective, names, lowering), {}
    for key, (term, weight, label) in merged.items():
        with _naming(label):
            homes[key] = _add(model, placed, term, weight, label, lowering)
    counts = Counter(key for key, _, _ in written)
    for key, weight, label in written:
        model.written.append((label, homes[key], weight / merged[key][1] if merged[key][1] else 1 / counts[key]))
    model.rounding = comm.max(lowering.rounding)
    model.unmatched, model.exact_adjoints = lowering.unmatched, not comm.any(bool(lowering.unmatched))
    for variable, pieces in placed.items():
        _fuse(model, variable, pieces)
    if comm.size == 1:
        pool(model)
        model.composite = [padded(model, term) for term in model.composite]
    model.composite = [term for term in model.composite if not _pass_through(model, term)]
    fold(model)
    for smooth in model.smooth:
        if np.isfinite(smooth.function.traits.domain_floor):
            smooth.function.floor = lower_bound(smooth.form, model.separable)
    return model


@contextlib.contextmanager
def _naming(label: str) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{label}: {error}") from error.__cause__


def _merged(
    objective: Objective, names: Names, lowering: Lowering
) -> tuple[dict[Any, tuple[Term, float, str]], list[tuple[Any, float, str]]]:
    """Each distinct term once, with its whole weight and label; and each written term's key, weight and label."""
    merged: dict[Any, tuple[Term, float, str]] = {}
    written = []
    for term in objective._terms:
        label, weight = term.text(names), term.scale
        for factor in term.factors:
            with _naming(label):
                value = Lowering(float, False, lowering.cache).form(factor).evaluate({}).item()
            weight *= check_weight(value, label)
        fields = [value if type(value) in (int, float) else (id(value),) for value in term.penalty._fields().values()]
        key = (type(term.penalty), *fields, id(term.argument), term.axis, id(term.weights))
        written.append((key, weight, label))
        if key in merged:
            weight, label = weight + merged[key][1], _sum_label(merged[key][2], label)
        merged[key] = term, check_weight(weight, label), label
    return merged, written


def _sum_label(first: str, second: str) -> str:
    return first if first.endswith("…") else f"{first} + {second if len(first) < 80 else '…'}"


def _add(
    model: Model, placed: dict[Variable, list[Placed]], term: Term, weight: float, label: str, lowering: Lowering
) -> SmoothTerm | CompositeTerm | Placed | None:
    """Returns what the term became, or None if it is a constant."""
    home: SmoothTerm | CompositeTerm | Placed | None = None
    form, shape = lowering.form(term.argument), term.argument.shape
    weights = None if term.weights is None else entry_weights(current(term.weights), shape, term.axis, model.precision)
    form = without_missing(form, shape, term.axis, weights)
    layout = Layout(shape, form.dtype, term.axis, weight, weights, model.compiled)
    penalty: Any = term.penalty._resolved()
    scattered, known = getattr(term, "scattered", False), (len(model.smooth), len(model.composite))
    if scattered and not _splits(penalty, layout):
        raise ModelError(
            "it ties together entries that different ranks hold, so it cannot be distributed. Use a penalty that is "
            "a sum over entries or groups, such as mm.huber, mm.l1 or mm.box."
        )
    if not form.parts:
        model.constant += model.comm.total(penalty._bind(layout).value(form.evaluate({})))
    elif not isinstance(penalty, ProxPenalty):
        function = penalty._bind(layout)
        if weight > 0:
            model.smooth.append(home := SmoothTerm(label, form, function, penalty, layout))
    elif model.comm.all(direct := _direct(form)) and direct and scattered == (direct[0] in model.scattered):
        variable, index, scale = direct
        shift = 0.0 if form.offset is None else form.offset if form.offset.ndim else form.offset.item()
        placed[variable].append(home := Placed(penalty, layout, index, scale, shift, label))
    else:
        composite = CompositeTerm(label, form, penalty._bind(layout), penalty, layout)
        if weight > 0 or composite.function.constrains:
            model.composite.append(home := composite)
    if scattered:
        model.scattered.update(model.smooth[known[0] :], model.composite[known[1] :])
    return home


def _splits(penalty: Any, layout: Layout) -> bool:
    """Whether the term is a sum of its values on the processes' shares."""
    function = penalty._bind(layout)
    if isinstance(penalty, ProxPenalty):
        return bool(function.entrywise) or layout.axis is not None
    return isinstance(function, SeparableEvaluator) or layout.axis is not None


def entry_weights(given: Any, shape: Shape, axis: int | None, precision: np.dtype[Any]) -> Array:
    weights = as_finite(given, "weights")
    if is_complex(weights.dtype) or (weights < 0).any():
        raise ModelError("weights must be real, and none may be negative.")
    if axis is not None:
        if weights.ndim == len(shape) and weights.shape[axis] == 1:
            weights = weights.squeeze(axis)
        shape = shape[:axis] + shape[axis + 1 :]
    flat = flat_over(weights, shape, "weights" if axis is None else "weights, with one entry for each group,")
    return np.ascontiguousarray(np.broadcast_to(flat, int(np.prod(shape))), precision)


def without_missing(form: Form, shape: Shape, axis: int | None, weights: Array | None) -> Form:
    """Refuse data that is not finite, except where its weight is zero."""
    if form.offset is None or np.isfinite(form.offset).all():
        return form
    offset = np.broadcast_to(form.offset, form.size).reshape(shape)
    missing = bad = ~np.isfinite(offset)
    if weights is not None:
        bad = missing & (weights.reshape([1 if k == axis else n for k, n in enumerate(shape)]) > 0)
    if bad.any():
        raise ModelError(f"the data {describe_bad(bad)}. For missing data, pass weights= with zeros there.")
    return dataclasses.replace(form, offset=np.where(missing, 0, offset).ravel())


def _direct(form: Form) -> tuple[Variable, Array | None, Any] | None:
    """The variable, index and scale if the form is ``scale * x[index] + shift``."""
    linear, source = form.parts[0]
    if len(form.parts) > 1 or not isinstance(source, Variable) or linear.input_dtype != form.dtype:
        return None
    chosen = linear.selection()
    return None if chosen is None else (source, chosen.index, chosen.scale)


def _fuse(model: Model, variable: Variable, pieces: list[Placed]) -> None:
    dtype = model.dtype(variable)
    fused, left = fuse(pieces, variable.size, dtype, model.compiled)
    if len(left) < len(pieces):
        model.separable[variable] = fused
        apart = {id(piece) for piece in left}
        model.fused[variable] = [piece for piece in pieces if id(piece) not in apart]
        model.separable_labels[variable] = [piece.label for piece in model.fused[variable]]
    for piece in left:
        take = build.identity(variable.size, dtype)
        if piece.index is not None:
            take = build.gather(piece.index, variable.size, dtype)
        linear = build.compose(build.diagonal(piece.scale, take.rows, dtype), take)
        offset = np.asarray(piece.shift, dtype) if np.any(piece.shift) else None
        form = Form(take.rows, dtype, ((linear, variable),), offset)
        model.composite.append(
            CompositeTerm(piece.label, form, piece.penalty._bind(piece.layout), piece.penalty, piece.layout)
        )
        model.moved[id(piece)] = piece, model.composite[-1], None
        if variable in model.scattered:
            model.scattered.add(model.composite[-1])


def _pass_through(model: Model, term: CompositeTerm) -> bool:
    """If AAᴴ = c I, then g(Ax + b) has an exact prox: make it the variable's, and return True."""
    linear, source = term.form.parts[0]
    if len(term.form.parts) > 1 or not isinstance(source, Variable) or source in model.separable:
        return False
    # AAᴴ = c I for each process's own rows does not make them orthogonal to the other processes' rows.
    scale = linear.cogram_scale() if (term in model.scattered) == (source in model.scattered) else None
    if not model.comm.all(scale and scale.value > 0 and scale.evidence != Evidence.ESTIMATED) or scale is None:
        return False
    model.separable[source] = Rotated(term.function, linear, term.form.offset, scale)
    model.separable_labels[source], model.fused[source] = [term.label], [term]
    return True
