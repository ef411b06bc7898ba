import numpy as np
import pylops
import pytest
from pylops.signalprocessing import FFT, Convolve1D

import mmops as mm
from mmops.arrays import as_real, per_part
from mmops.majorants import dense, diagonal
from mmops.majorants.block import Piece
from mmops.majorants.local import LocalModel
from mmops.modelling.normalising import name_variables, normalise
from mmops.planning.start import starting_point

rng = np.random.default_rng(0)
Z, H = mm.Variable(12), mm.Variable(3)
U, V = mm.Variable((4, 2), dtype=complex), mm.Variable((2, 3), dtype=complex)
DATA = rng.standard_normal(12)
OBJECTIVES = {
    "linear": mm.huber(Convolve1D(12, np.array([1.0, -2, 0.5])) @ Z - DATA, 0.3)
    + 2 * mm.cauchy(pylops.Gradient((3, 4)) @ Z, 0.2, axis=0),
    "moduli": mm.modulus_fit(FFT(12) @ Z, abs(DATA), 0.1)
    + mm.logistic(rng.standard_normal((12, 12)) @ Z, np.sign(DATA)),
    "blind": mm.least_squares(mm.convolve(H, Z) - DATA) + mm.soot(Z, 0.1, 0.1, 0.3) + mm.distance_to_box(H, 0, 1),
    "periodic": mm.welsch(mm.convolve(H, Z, "periodic") - DATA, 0.7, weights=abs(DATA)),
    "factors": mm.hyperbolic((U @ V).ravel() - DATA, 0.2) + mm.least_squares(U.real),
    "combination": mm.fair(mm.combine(H, list(rng.standard_normal((3, 5, 12)))) @ Z, 0.5),
    "counts": mm.poisson(mm.convolve(H, Z) + 0.2, rng.poisson(2, 12)) + mm.nonnegative(H) + mm.nonnegative(Z),
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_block_majorants_lie_above_the_objective(name):
    objective = OBJECTIVES[name]
    model = normalise(objective, name_variables(objective), {})
    for scale in np.tile([0.01, 0.3, 3], 5):
        start = {v: rng.standard_normal((v.size, 2)) @ [1, 1j if v.dtype.kind == "c" else 0] for v in model.variables}
        for variable in model.variables:
            for index in (None, np.array([0, 2])):
                point = starting_point(model, start, 0)
                block = LocalModel(point, [Piece(variable, index)])
                value, gradient = block.smooth_value(), as_real(block.gradient())
                curvature, metric = dense.dense_curvature(block, 1.0), diagonal.majorant(block)
                move = scale * rng.standard_normal(gradient.size)
                move = np.maximum(move, -block.x) if name == "counts" else move
                block.assign(block.x + move.view(block.dtype))
                tangent, bend = value + gradient @ move, move @ curvature @ move
                assert block.smooth_value() <= tangent + bend / 2 + 1e-10
                assert bend <= move @ (per_part(metric, block.x) * move) * (1 + 1e-10)
