"""Operators that mmops itself puts into expressions."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from mmops.operators.base import LinearMap


class Prepared(ABC):
    """An internal operator. It lowers itself, and is exempt from the checks on users' operators."""

    @abstractmethod
    def lowered(self, dtype: np.dtype[Any], compiled: bool) -> LinearMap: ...
