"""A problem distributed over a communicator: its local objective, and conversion of values to and from it."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.arrays import Array, current
from mmops.distributed.localising import Localiser, is_scattered, local_entries, local_values, split_of
from mmops.distributed.placement import Placement
from mmops.distributed.ranks import Ranks
from mmops.distributed.splits import Split, redistribute
from mmops.distributed.translation import Translation
from mmops.errors import ModelError
from mmops.foreign import is_distributed, mpi_is_loaded
from mmops.modelling.chain import Chain
from mmops.modelling.expressions import Expression
from mmops.modelling.graphs import walk
from mmops.modelling.nodes import Names
from mmops.modelling.symbols import Variable
from mmops.modelling.terms import Objective


@dataclass(frozen=True)
class _Share:
    """A value that is this rank's share already."""

    array: Array


def placement_of(objective: Objective) -> Placement:
    """`OverRanks` if the objective holds a pylops-mpi object, else the serial placement. It does not communicate."""
    if not mpi_is_loaded():
        return Placement()
    held = [current(value) for term in objective._terms for value in (term.weights, *term.penalty._fields().values())]
    comms = [value.base_comm for value in held if is_distributed(value)]
    comms += _communicators([term.argument for term in objective._terms])
    return OverRanks(comms[0]) if comms else Placement()


class OverRanks(Placement):
    def __init__(self, mpi: Any) -> None:
        self.mpi, self.translation = mpi, Translation()
        # For each scattered variable, the split that the solve uses and the one that its init has.
        self.splits: dict[Variable, Split] = {}
        self._declared: dict[Variable, Split] = {}

    def is_scattered(self, variable: Variable) -> bool:
        return variable in self.splits

    def held(self, variable: Variable, share: Array) -> Any:
        return _Share(share) if variable in self.splits else share

    def comm(self) -> Ranks:
        return Ranks(self.mpi)

    def localise(self, comm: Any, objective: Objective, names: Names) -> tuple[Objective, dict[Variable, str]]:
        for variable in names:
            if is_scattered(variable.init):
                declared = self._declared[variable] = split_of(comm, variable.init)
                if declared.layers > 1:
                    raise ModelError(f"The init of {names[variable]} must be split along its first axis.")
                whole_rows = declared.axis(variable.shape) is not None or variable.shape[0] < comm.size
                self.splits[variable] = declared if whole_rows else Split.evenly(variable.shape, comm.size)
        outline = [(name, variable.shape, variable in self.splits) for variable, name in names.items()]
        outline += [(term.penalty.registered_name, term.argument.shape, False) for term in objective._terms]
        if not comm.all(comm.from_first(outline) == outline):
            raise ModelError(
                "The ranks have declared different models; each must declare the same variables and terms."
            )
        localiser, terms = Localiser(comm, self.splits, self.translation), []
        for term in objective._terms:
            label = term.text(names)
            try:
                terms.append(localiser.term(term, label))
            except ModelError as error:
                raise ModelError(f"{label}: {error}") from None
        return Objective(Chain(terms), objective._constant), {localiser.variable(v): n for v, n in names.items()}

    def shares(self, comm: Any, names: Names, given: Mapping[Variable, Any]) -> dict[Variable, Any]:
        """This rank's share of each given value, or else of the variable's ``init``, which the local variable lacks."""
        shares = {}
        for variable, name in names.items():
            value, split = given.get(variable, variable.init), self.splits.get(variable)
            if isinstance(value, _Share):
                shares[variable] = value.array
            elif value is not None and split is not None:
                shares[variable] = local_values(comm, value, variable.shape, split, f"The value of {name}")
            elif is_scattered(value):
                raise ModelError(
                    f"Every rank holds all of {name}; to split it, declare it with this array as its init."
                )
            elif value is not None:
                shares[variable] = local_entries(value)
        return shares

    def read(self, expression: Expression, evaluate: Callable[[Expression], Array]) -> Any:
        """An expression's value: a NumPy array if every rank holds it, and otherwise a DistributedArray."""
        comm = self.comm()
        localiser = Localiser(comm, self.splits, self.translation)
        if isinstance(expression, Variable):
            array = evaluate(localiser.variable(expression))
            if expression not in self.splits:
                return array
            # A copy of the init, since making a DistributedArray communicates and one rank alone may be asking.
            like: Any = copy.copy(expression.init)
            array = redistribute(comm, array.ravel(), self.splits[expression], self._declared[expression])
            like._local_array, like.dtype = array.reshape(like.local_shape), array.dtype
            return like
        if not _communicators([expression]):
            return evaluate(expression)
        with comm.sharing_errors():
            local = localiser.local(expression)
            array = evaluate(local.expression)
        if local.split is None:
            return array
        from pylops_mpi import DistributedArray

        axis = local.split.axis(local.shape)
        shapes = [local.split.local_shape(local.shape, rank) for rank in range(comm.size)]
        shape = (expression.size,) if axis is None else local.shape
        result = DistributedArray(shape, self.mpi, axis=axis or 0, local_shapes=shapes, dtype=array.dtype)
        result.local_array[...] = array
        return result

    def gather_pieces(self, comm: Any, variable: Variable, share: Array) -> Iterator[Array]:
        yield share
        if variable not in self.splits:
            return
        for rank, (start, stop) in enumerate(self.splits[variable].spans[1:], 1):
            received = np.empty(stop - start if comm.rank == 0 else 0, share.dtype)
            comm.send_receive([(0, share)] * (comm.rank == rank), [(rank, received)] * (comm.rank == 0))
            yield received

    def __reduce__(self) -> Any:
        raise TypeError("What is spread over MPI ranks cannot be pickled; use result.save and mm.load.")


def _communicators(roots: list[Expression]) -> list[Any]:
    found = []
    for node in walk(roots):
        rule = getattr(node, "rule", None)
        held = [getattr(node, name, None) for name in ("operator", "value", "init")] + [*getattr(rule, "operators", ())]
        found += [_own_communicator(value) for value in held if is_distributed(value)]
    return found


def _own_communicator(value: Any) -> Any:
    # pylops-mpi's composites claim the world's communicator whatever their parts use.
    while is_distributed(part := value.args[0] if getattr(value, "args", None) else getattr(value, "A", None)):
        value = part
    return value.base_comm
