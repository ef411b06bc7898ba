"""Column scales that owe nothing to the units in which a program was written.

Curtis and Reid, "On the automatic scaling of matrices for Gaussian elimination".
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from mmops.arrays import Array
from mmops.interior.program import Program


def geometric_units(program: Program) -> Array:
    """The c that minimises Σ log²|rᵢ Mᵢⱼ cⱼ| over r too, where M is L with b beside it, and c and diag P^½ below.

    Those tie together the parts of a sparse L that share no row. A bound that zero satisfies may be any huge number.
    """
    idle = np.zeros(program.rows.count, bool)
    idle[program.scalar] = ~program.forbids(program.offset[program.scalar], program.scalar)
    offset = np.where(idle & program.constraints, 0.0, program.offset)
    below = [program.linear] + ([] if program.fixed is None else [np.sqrt(np.abs(program.fixed.diagonal()))])
    # A saturated slope can be hundreds of decades below the rest, and would drag its column along.
    sizes = [np.abs(vector) * program.system.column_units for vector in below]
    below = [np.where(own > 1e-20 * own.max(), vector, 0.0) for vector, own in zip(below, sizes, strict=True)]
    blocks = [[program.rows.csr, offset[:, None]], [scipy.sparse.csr_array(np.array(below)), None]]
    entries = scipy.sparse.block_array(blocks, format="coo")
    entries.eliminate_zeros()
    (count, size), logs = entries.shape, np.log(np.abs(entries.data))
    # The vectors' entries vary for reasons other than units, so they count for less.
    weights = np.where((entries.row < program.rows.count) & (entries.col < program.size), 1.0, 0.2)
    rows, columns = entries.row, count + entries.col
    links = scipy.sparse.csr_array((weights, (rows, columns)), (count + size,) * 2)
    links = links + links.T
    degrees = scipy.sparse.diags_array(links.sum(1) + 1e-6)
    side = -np.bincount(np.r_[rows, columns], np.tile(weights * logs, 2), count + size)
    found = scipy.sparse.linalg.cg(links + degrees, side, rtol=1e-4, maxiter=200, M=degrees.power(-1))[0]
    return np.asarray(np.exp(np.clip(found[count:-1], -150, 150)))
