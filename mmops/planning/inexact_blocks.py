"""Choose the update of a block with nonsmooth terms that have no exact prox."""

from mmops.errors import ModelError
from mmops.majorants.block import Block
from mmops.planning.choice import Choice
from mmops.planning.options import Options


def inexact_choice(block: Block, options: Options, rejected: list[str]) -> Choice:
    raise ModelError(f"{block.composite[0].label} has no exact prox.")
