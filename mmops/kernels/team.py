"""The seam through which every global reduction passes."""

from mmops.arrays import Array


class Team:
    """The processes that share a solve. This one is alone, so its partial results are the totals."""

    def sum(self, partials: Array) -> Array:
        return partials

    def total(self, partial: float) -> float:
        return partial

    def max(self, partial: float) -> float:
        return partial
