"""The operators and matrices that may act on an expression."""

from typing import Any

import numpy as np
import scipy.sparse

from mmops.arrays import DTYPES
from mmops.errors import ModelError
from mmops.modelling.nodes import Node
from mmops.operators.base import LinearMap
from mmops.operators.reading.adapting import is_adapter
from mmops.operators.reading.interop import operator_name
from mmops.operators.reading.prepared import Prepared


def check_operand(linear: Any, child: Node) -> None:
    if linear.shape[1] != child.size:
        raise ModelError(
            f"{operator_name(linear)} takes {linear.shape[1]} entries, but {child!r} has shape {child.shape}, "
            f"which is {child.size}."
        )
    if is_adapter(linear):
        linear.check_input(child.shape, repr(child))


def lowered(operator: Any, dtype: np.dtype[Any], **layout: Any) -> LinearMap:
    if isinstance(operator, Prepared):
        return operator.lowered(dtype, False)
    # Loaded on demand, because the readers of pylops would slow `import mmops`.
    from mmops.operators.reading.checks import checked

    return checked(operator, dtype, False, **layout).map


def is_stored_matrix(value: Any, other: Node) -> bool:
    """A large array is treated as an operator is: used in its own layout, and analysed once for all solves."""
    large = type(value) is np.ndarray and value.ndim == 2 and value.size >= 1 << 14 and value.dtype in DTYPES
    return bool(scipy.sparse.issparse(value) or (large and other._varies))
