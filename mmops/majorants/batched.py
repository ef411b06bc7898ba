"""The curvature of a linearised block as one small matrix for each pixel or trace: a block Jacobi preconditioner."""

import numpy as np

from mmops.arrays import Array, Weights, is_complex
from mmops.majorants.components import Components, components
from mmops.majorants.diagonal import weighted_diagonal
from mmops.majorants.local import LocalModel
from mmops.modelling.forms import Form, Tangent
from mmops.operators import build
from mmops.operators.base import LinearMap
from mmops.operators.primitives.indexing import Places
from mmops.tuning import WIDEST_BATCH


class Batches:
    """Each linearised term is taken as M F(x), where F splits by group. Only the diagonal of MᴴWM is kept."""

    def __init__(self, local: LocalModel, groups: Components, cores: dict[int, tuple[LinearMap | None, Form, Tangent]]):
        self.local, self.groups, self.cores = local, groups, cores
        self.units = [groups.unit(number) for number in range(groups.width)]
        # The block is whole real maps, one after another.
        self._in_order = np.array_equal(groups.columns.T.ravel(), np.arange(local.size)) and not is_complex(local.dtype)
        # Constant rows have no slope, so any group may have them.
        self.places = [Places(np.maximum(labels, 0), groups.count) for labels in groups.labels]

    def inverses(self, majorant_weight: float) -> Array:
        """Shaped (width, width, groups)."""
        local, groups = self.local, self.groups
        matrices, places = np.zeros((groups.width, groups.width, groups.count)), iter(self.places)
        diagonal: Weights = 0.0
        for number, (state, linear) in enumerate(zip(local.terms, local.maps, strict=True)):
            weights = state.curvature(majorant_weight)
            if number not in self.cores:
                diagonal = diagonal + weighted_diagonal(linear, weights)
                continue
            outer, core, tangent = self.cores[number]
            if outer is not None:
                weights = weighted_diagonal(outer, weights)
                linear = (
                    core.jacobian(local.variables, local.block.embed, tangent.anchored(local.point.values)) or linear
                )
            images, rows = [linear.forward(unit) for unit in self.units], next(places)
            for i, image in enumerate(images):
                weighted = image if not np.ndim(weights) and weights == 1 else image * weights
                for j in range(i + 1):
                    if rows.copies is None or is_complex(image.dtype):
                        rows.write((weighted.conj() * images[j]).real.astype(float, copy=False), matrices[i, j], True)
                    else:
                        matrices[i, j] += np.einsum(
                            "ijk,ijk->j", *(a.reshape(rows.copies) for a in (weighted, images[j]))
                        )
                    matrices[j, i] = matrices[i, j]
        full = np.broadcast_to(diagonal, local.size)
        own = np.einsum("iin->in", matrices)
        own += groups.gathered(np.ascontiguousarray(full.repeat(2) if is_complex(local.dtype) else full)).T
        own[...] = np.where(own > 0, own * (1 + 1e3 * local.eps), own.max() or 1.0)
        return _inverted(matrices)

    def solve(self, inverses: Array, gradient: Array) -> Array:
        if self._in_order:
            solved = np.einsum("ijn,jn->in", inverses, gradient.reshape(len(inverses), -1))
            return np.asarray(solved.ravel(), gradient.dtype)
        return self.groups.scattered(np.einsum("ijn,nj->ni", inverses, self.groups.gathered(gradient)))


def batches(local: LocalModel) -> Batches | None:
    """None unless the linearised terms, without the operators that follow them, tie a few entries at a time."""
    cores: dict[int, tuple[LinearMap | None, Form, Tangent]] = {}
    for number, state in enumerate(local.terms):
        if isinstance(tangent := state.term.form.parts[0][1], Tangent):
            (linear, source), *others = tangent.form.parts
            if others or linear.selection() is not None:
                cores[number] = None, tangent.form, tangent
            else:
                one = build.identity(linear.columns, linear.input_dtype)
                cores[number] = linear, Form(one.rows, one.output_dtype, ((one, source),)), tangent
    groups = components(local.block, [core for _, core, _ in cores.values()], WIDEST_BATCH)
    return Batches(local, groups, cores) if groups is not None and groups.width > 1 else None


def _inverted(matrices: Array) -> Array:
    """Gauss-Jordan elimination of positive definite matrices in place, all at once."""
    for k in range(len(matrices)):
        pivot, column = 1 / matrices[k, k], matrices[:, k].copy()
        matrices[:, k], matrices[k, k], column[k] = 0, 1, 0
        matrices[k] *= pivot
        matrices -= column[:, None] * matrices[k]
    return matrices
