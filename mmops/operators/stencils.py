"""Read a map as a stencil: its input and output are stacks of bands on one grid, and it joins only nearby points."""

import math
from collections.abc import Iterator

import numpy as np

from mmops.arrays import Array, Shape, is_complex
from mmops.kernels.stencils import Tap, shifted
from mmops.operators.base import LinearMap
from mmops.operators.primitives import entrywise, indexing
from mmops.operators.primitives.blocks import Blocks
from mmops.operators.primitives.derivative import Differences
from mmops.operators.primitives.products import Adjoint, Product
from mmops.tuning import MOST_TAPS


def difference_shapes(linear: LinearMap) -> Iterator[Shape]:
    """The shapes of the arrays that the map takes differences of."""
    linear = linear.unwrapped
    if isinstance(linear, Differences):
        yield linear.shape
    elif isinstance(linear, Adjoint):
        yield from difference_shapes(linear.inner)
    elif isinstance(linear, Product | Blocks):
        for part in linear.factors if isinstance(linear, Product) else linear.parts:
            yield from difference_shapes(part)


def stencil(linear: LinearMap, grid: Shape) -> list[Tap] | None:
    """The map's taps, if it is made of differences, real diagonals and choices of whole bands."""
    linear, size = linear.unwrapped, math.prod(grid)
    if linear.rows % size or linear.columns % size or linear.input_dtype != linear.output_dtype:
        return None
    if max(linear.rows, linear.columns) > MOST_TAPS * size:
        return None
    taps = _taps(linear, grid, size)
    return None if taps is None or len(taps := _merged(taps)) > MOST_TAPS else taps


def _taps(linear: LinearMap, grid: Shape, size: int) -> list[Tap] | None:
    here, one = (0,) * len(grid), np.ones((1,) * len(grid))
    if isinstance(linear, entrywise.Zero):
        return []
    if isinstance(linear, entrywise.Diagonal) and not is_complex(linear.values.dtype):
        values, bands = linear.values, range(linear.rows // size)
        return [Tap(b, b, here, values.reshape(-1, *grid)[b] if values.ndim else values * one) for b in bands]
    if isinstance(linear, indexing.Move):
        if (chosen := _whole_bands(linear.places, size)) is None:
            return None
        taps = [Tap(row, column, here, one) for row, column in enumerate(chosen)]
        return taps if isinstance(linear, indexing.Gather) else [tap.transposed() for tap in taps]
    if isinstance(linear, Differences):
        return _differences(linear, grid)
    if isinstance(linear, Adjoint):
        inner = stencil(linear.inner, grid)
        return inner and [tap.transposed() for tap in inner]
    if isinstance(linear, Blocks):
        taps = []
        for part, rows, columns in zip(linear.parts, linear.row_spans, linear.column_spans, strict=True):
            if (own := stencil(part, grid)) is None:
                return None
            taps += [t._replace(row=t.row + rows.start // size, column=t.column + columns.start // size) for t in own]
        return taps
    return _product(linear, grid) if isinstance(linear, Product) else None


def _whole_bands(places: indexing.Places, size: int) -> list[int] | None:
    key = places.key
    if isinstance(key, slice):
        return list(range(key.start // size, key.stop // size)) if places.contiguous and key.start % size == 0 else None
    starts = key[::size]
    whole = not (starts % size).any() and (key.reshape(-1, size) == starts[:, None] + np.arange(size)).all()
    return (starts // size).tolist() if whole else None


def _differences(linear: Differences, grid: Shape) -> list[Tap] | None:
    """Axes that come before the grid's, such as colour, number the bands."""
    lead, taps = len(linear.shape) - len(grid), []
    if lead < 0 or linear.shape[lead:] != grid or any(axis < lead for axis, _ in linear.bands):
        return None
    count = math.prod(linear.shape[:lead])
    for band, (axis, _) in enumerate(linear.bands):
        along = [int(a == axis - lead) for a in range(len(grid))]
        for step, diagonal in linear.diagonals(band).items():
            shift, coefficient = tuple(step * a for a in along), diagonal.reshape([-1 if a else 1 for a in along])
            taps += [Tap(band * count + b, b, shift, coefficient) for b in range(count)]
    return taps


def _product(linear: Product, grid: Shape) -> list[Tap] | None:
    taps = stencil(linear.factors[0], grid)
    for factor in linear.factors[1:]:
        if taps is None or len(taps) > MOST_TAPS or (inner := stencil(factor, grid)) is None:
            return None
        taps = _merged([_composed(a, b) for a in taps for b in inner if a.column == b.row])
    return taps


def _composed(outer: Tap, inner: Tap) -> Tap:
    shift = tuple(a + b for a, b in zip(outer.shift, inner.shift, strict=True))
    return Tap(outer.row, inner.column, shift, outer.coefficient * shifted(inner.coefficient, outer.shift))


def _merged(taps: list[Tap]) -> list[Tap]:
    """Add up the taps that read the same entries, unless their sum would need a larger coefficient array."""
    sums: dict[tuple[int, int, Shape, Shape], Array] = {}
    for row, column, shift, coefficient in taps:
        key = row, column, shift, coefficient.shape
        sums[key] = sums[key] + coefficient if key in sums else coefficient
    return [Tap(*key[:3], coefficient) for key, coefficient in sums.items() if coefficient.any()]
