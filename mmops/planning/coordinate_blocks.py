"""Choose coordinate sweeps for a quadratic block whose columns are stored."""

from mmops.majorants.block import Block
from mmops.planning.choice import Choice
from mmops.planning.options import Options


def coordinate_choice(block: Block, options: Options, rejected: list[str], forced: bool = False) -> Choice | str:
    """Coordinate sweeps, or the reason against them."""
    return "the operator's columns are not stored"
