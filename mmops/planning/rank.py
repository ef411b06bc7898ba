"""Whether some linear maps, stacked, have full column rank. Each test keeps to a budget, and may fail to tell."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

from mmops.arrays import Array, as_real, is_complex, length
from mmops.evidence import Evidence, Fact
from mmops.modelling.symbols import Variable
from mmops.operators import build
from mmops.operators.base import LinearMap
from mmops.operators.facts.probes import probe
from mmops.planning.differences import null_basis

# In modelled nanoseconds: a dense test that is tried first, as it gives a proof, and one that is tried last.
FIRST_BUDGET, LAST_BUDGET = 3e6, 1e8
MOST_OPAQUE_APPLICATIONS = 8
MOST_CG_STEPS = 15

# For each variable, the mask of the entries that are still in question.
Free: TypeAlias = Mapping[Variable, Array]


class Rows(NamedTuple):
    """The rows ``live`` (None for all) of x ↦ Σ maps[v] xᵥ."""

    maps: dict[Variable, LinearMap]
    live: Array | None


def full_column_rank(stack: Sequence[Rows], free: Free, eps: float) -> Evidence | None:
    """The evidence that the stack sends no nonzero x to zero, among those that are zero outside ``free``."""
    maps = [linear for rows in stack for linear in rows.maps.values()]
    if {variable for rows in stack for variable in rows.maps} != set(free) or not _enough_rows(stack, free):
        return None
    own = {variable: list[LinearMap]() for variable in free}
    for rows in stack:
        if len(rows.maps) == 1 and rows.live is None:
            ((variable, linear),) = rows.maps.items()
            own[variable].append(linear)
    found = _on_bases(stack, free, {}, eps, FIRST_BUDGET)
    if found is None:
        bases = {v: basis for v in free if (basis := null_basis(own[v], v.shape, eps))}
        if bases:
            found = _on_bases(stack, free, bases, eps, LAST_BUDGET + 100 * sum(linear.cost for linear in maps))
        if len(bases) < len(free) and found is None:
            whole = next(iter(own.values())) if len(free) == 1 else []
            found = next((e for linear in whole if (e := _by_factors(linear, eps)) is not None), None)
            if found is None and (_passes_all_frequencies(whole) or _recovers_a_probe(stack, free, eps)):
                found = Evidence.ESTIMATED
            if found is None:
                found = _on_bases(stack, free, {}, eps, LAST_BUDGET)
    return found if found is None or not any(linear.opaque for linear in maps) else Evidence.ESTIMATED


def _width(dtype: np.dtype[np.generic]) -> int:
    return 2 if is_complex(dtype) else 1


def _height(rows: Rows) -> int:
    """The number of real rows."""
    linear = max(rows.maps.values(), key=lambda linear: _width(linear.output_dtype))
    return _width(linear.output_dtype) * int(linear.rows if rows.live is None else np.count_nonzero(rows.live))


def _enough_rows(stack: Sequence[Rows], free: Free) -> bool:
    return sum(map(_height, stack)) >= sum(_width(v.dtype) * int(mask.sum()) for v, mask in free.items())


def _by_factors(linear: LinearMap, eps: float) -> Evidence | None:
    """A product is injective if each factor is, and a matrix along one axis of an array if the matrix is."""
    factors, weakest = build.factors_of(linear), Evidence.PROVEN
    for factor in factors:
        gain, stored = factor.least_gain(), factor.explicit()
        if gain is None and stored is not None and (len(factors) > 1 or stored.before * stored.after > 1):
            count, size = stored.matrix.shape
            if size <= count and _dense_cost(count, size) <= LAST_BUDGET:
                columns = _dense(stored.matrix).T
                gain = Fact(1.0) if _independent([(columns, np.linalg.norm(columns, axis=1))], eps) else None
        if gain is None:
            return None
        weakest = min(weakest, gain.evidence)
    return weakest


def _dense(matrix: Array) -> Array:
    array = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix  # type: ignore[attr-defined]
    return np.asarray(array, np.result_type(array.dtype, float))


def _dense_cost(rows: float, columns: int) -> float:
    """Roughly the nanoseconds to form and factor a Gram matrix."""
    return rows * columns * (2 + 0.02 * columns) + 0.02 * columns**3


def _stored(linear: LinearMap) -> Array | None:
    """The real matrix that is this whole map."""
    stored = linear.explicit()
    if stored is None or stored.before * stored.after > 1 or is_complex(linear.output_dtype):
        return None
    return None if is_complex(linear.input_dtype) else stored.matrix


def _on_bases(
    stack: Sequence[Rows], free: Free, bases: Mapping[Variable, Fact[Array]], eps: float, budget: float
) -> Evidence | None:
    """A dense test on the span of ``bases``. A variable with no basis brings a unit vector for each free entry."""
    counts = {v: _width(v.dtype) * (len(bases[v].value) if v in bases else int(free[v].sum())) for v in free}
    total, applied = sum(counts.values()), 0
    for rows in stack:
        for variable, linear in rows.maps.items():
            if variable in bases or _stored(linear) is None:
                budget -= counts[variable] * (linear.cost + linear.rows + linear.columns + 5000)
                applied += counts[variable] * linear.opaque
    # Some of the rows are enough to prove full rank, so a tall stack is thinned to fit the budget.
    height = sum(map(_height, stack))
    affordable = (budget - _dense_cost(0, total)) / (_dense_cost(1, total) - _dense_cost(0, total))
    if applied > MOST_OPAQUE_APPLICATIONS or affordable < min(height, 1.5 * total):
        return None
    starts = dict(zip(counts, np.cumsum([0, *counts.values()]).tolist(), strict=False))
    blocks = []
    for rows in stack:
        size, width = next(iter(rows.maps.values())).rows, max(_width(m.output_dtype) for m in rows.maps.values())
        kept: Array | slice = slice(None) if rows.live is None else np.flatnonzero(rows.live)
        if not bases and _height(rows) > affordable:
            kept = np.sort(np.random.default_rng(0).permutation(np.arange(size)[kept])[: int(affordable) // width])
        images, scales = np.zeros((total, width * np.empty(size, bool)[kept].size)), np.zeros(total)
        for variable, linear in rows.maps.items():
            span = slice(starts[variable], starts[variable] + counts[variable])
            scales[span] = _images(linear, bases.get(variable), free[variable], kept, images[span])
        blocks.append((images, scales))
    for variable, basis in bases.items():
        if not free[variable].all():
            held, width = basis.value[:, ~free[variable]], _width(variable.dtype)
            images, scales = np.zeros((total, width * held.shape[1])), np.zeros(total)
            span = slice(starts[variable], starts[variable] + counts[variable])
            images[span], scales[span] = np.kron(held, np.eye(width)), 1.0
            blocks.append((images, scales))
    evidence = min((basis.evidence for basis in bases.values()), default=Evidence.PROVEN)
    return evidence if _independent(blocks, eps) else None


def _images(
    linear: LinearMap, basis: Fact[Array] | None, free: Array, kept: Array | slice, out: Array
) -> Array | float:
    """Store the ``kept`` rows of each basis vector's image in ``out``. Returns the scale of each one's rounding."""
    if basis is None and (matrix := _stored(linear)) is not None:
        matrix = scipy.sparse.csr_array(matrix) if scipy.sparse.issparse(matrix) else matrix
        out[...] = _dense(matrix[kept]).T[free]
        return np.asarray(np.linalg.norm(out, axis=1))
    width, entries = _width(linear.input_dtype), np.flatnonzero(free) if basis is None else ()
    for k, row in enumerate(out):
        vector = np.zeros(linear.columns, linear.input_dtype)
        if basis is None:
            as_real(vector)[width * entries[k // width] + k % width] = 1
        else:
            as_real(vector)[k % width :: width] = basis.value[k // width]
        row[...] = as_real(np.ascontiguousarray(linear.forward(vector)[kept]))
    # An image may be nothing but rounding, so it is judged against the map's gain on a random vector.
    vector = probe(linear.columns, linear.input_dtype)
    return np.asarray(np.maximum(length(linear.forward(vector)) / length(vector), np.linalg.norm(out, axis=1)))


def _independent(blocks: list[tuple[Array, Array]], eps: float) -> bool:
    """Whether the rows of the blocks, side by side, are independent by more than their rounding."""
    blocks = [(images, scales) for images, scales in blocks if 0 < scales.max() < math.inf]
    sizes = np.sqrt(sum((scales / scales.max()) ** 2 for _, scales in blocks))
    if not (blocks and sizes.all()):
        return False
    blocks = [(images / (sizes * scales.max())[:, None], scales) for images, scales in blocks]
    count, height = len(sizes), sum(images.shape[1] for images, _ in blocks)
    noise = 20 * eps * math.sqrt(count)
    gram = sum(images @ images.conj().T for images, _ in blocks)
    try:
        shift = noise**2 + count * (height + count) * 2.0**-52
        scipy.linalg.cholesky(gram - shift * np.eye(count), overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        # The Gram matrix squares the condition number, and the singular values do not.
        if height < count or height * count**2 > FIRST_BUDGET:
            return False
        return bool(scipy.linalg.svdvals(np.hstack([images for images, _ in blocks]))[-1] > noise)
    return True


def _passes_all_frequencies(maps: Sequence[LinearMap]) -> bool:
    """Filters that between them pass every frequency leave no direction free, if their edges do no harm."""
    total: Array = np.zeros(())
    grid = None
    for linear in maps:
        found = None if linear.opaque else linear.gram_spectrum()
        if found is None or found.values.size == 1 or grid not in (None, found.shape) or not found.values.max() > 0:
            continue
        if not found.exact:  # A mask on either side of a filter leaves the spectrum nearly as it was.
            image = linear.forward(probe(linear.columns, linear.input_dtype))
            if np.count_nonzero(image) < linear.columns or not linear.adjoint(image).all():
                continue
        grid, total = found.shape, total + found.values / found.values.max()
    return bool(total.min() > 1e-12)


def _recovers_a_probe(stack: Sequence[Rows], free: Free, eps: float) -> bool:
    """Conjugate gradients on MᴴM e = 0 keep the null space's part of a random start, so e → 0 shows there is none.

    They are abandoned once too slow. An opaque map gets one step, which is enough for a tight frame.
    """
    maps = [linear for rows in stack for linear in rows.maps.values()]
    diagonals = [{v: linear.gram_diagonal(1.0) for v, linear in rows.maps.items()} for rows in stack]
    sums: dict[Variable, Array] = {variable: np.zeros(variable.size) for variable in free}
    weights = []
    for known in diagonals:
        weights.append(1 / (max(1.0 if d is None else float(np.mean(d)) for d in known.values()) or 1.0))
        for variable, diagonal in known.items():
            sums[variable] += weights[-1] * (1.0 if diagonal is None else diagonal)
    if not all((sums[v][free[v]] > 0).all() for v in free):
        return False
    scales = {v: np.where(free[v], sums[v], np.inf) ** -0.5 for v in free}
    dtypes = {v: linear.input_dtype for rows in stack for v, linear in rows.maps.items()}
    cuts = np.cumsum([variable.size for variable in free])[:-1]

    def normal(vector: Array) -> Array:
        parts = dict(zip(free, np.split(vector, cuts), strict=True))
        parts = {v: (scales[v] * (x if is_complex(dtypes[v]) else x.real)).astype(dtypes[v]) for v, x in parts.items()}
        back = {variable: np.zeros(variable.size, vector.dtype) for variable in free}
        for rows, weight in zip(stack, weights, strict=True):
            image = sum(linear.forward(parts[v]) for v, linear in rows.maps.items())
            for variable, linear in rows.maps.items():
                back[variable] += weight * linear.adjoint(np.asarray(image if rows.live is None else image * rows.live))
        return np.concatenate([scales[v] * back[v] for v in free])

    error = np.concatenate([probe(v.size, np.result_type(dtypes[v], float), k) * free[v] for k, v in enumerate(free)])
    # Along a unit null vector the start has a part of about one.
    first, target = length(error), 3e-3
    most = 1 if any(linear.opaque for linear in maps) else MOST_CG_STEPS
    direction = residual = normal(error)
    for step in range(1, most + 1):
        image, square = normal(direction), length(residual) ** 2
        if not (curvature := float(np.vdot(direction, image).real)) > 1000 * eps * length(direction) ** 2:
            return False
        error, residual = error - square / curvature * direction, residual - square / curvature * image
        if length(error) <= target:
            return True
        if step >= 2 and length(error) > 2 * first * (target / first) ** (step / most):
            return False
        direction = residual + length(residual) ** 2 / square * direction
    return False
