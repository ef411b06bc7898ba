"""An operator of the package's own making."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from mmops.operators.base import LinearMap


class Prepared(ABC):
    """It lowers itself, and needs none of the checks that a user's operator gets."""

    @abstractmethod
    def lowered(self, dtype: np.dtype[Any], compiled: bool) -> LinearMap: ...
