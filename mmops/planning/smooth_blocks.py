"""Choose the update of a block whose terms are all smooth."""

import numpy as np

from mmops.errors import ModelError
from mmops.evidence import Evidence
from mmops.majorants.block import Block
from mmops.majorants.circulant import block_spectrum, transform_cost
from mmops.majorants.dense import dense_cost, dense_obstacle, real_size
from mmops.majorants.diagonal import hessian_diagonal
from mmops.majorants.preconditioners import EDGE_FLOOR, Kind
from mmops.planning.choice import Choice
from mmops.planning.options import Options
from mmops.schemes.smooth.nested import InnerMethod, NestedSettings, NestedUpdate
from mmops.schemes.smooth.subspace import Subspace, SubspaceSettings, SubspaceUpdate

# A second inner step pays once a whole step costs this many passes over the terms that are not quadratic.
INNER_RATIO = 20
# A diagonal preconditioner pays once its entries stray this far from their median.
DIAGONAL_SPREAD = 4

_DIRECTIONS = {
    "gradient": "the gradient alone",
    "memory": "the gradient and the last {}",
    "iterate": "the gradient, the iterate and the last {}",
    "quasi-newton": "the gradient, and the last {} with as many past gradients",
    "full": "the whole space (half-quadratic)",
}


def exact_choice(block: Block, *, at_any_cost: bool = False, small_only: bool = False) -> Choice | str:
    """An exact solve, or the reason that there is none."""
    if not block.quadratic:
        return "the block is not quadratic"
    kind: Kind
    plain = all((hessian := state.function.hessian()) and hessian[1] is None for state in block.terms)
    spectrum = None if small_only else block_spectrum(block, 1.0, probing=False)
    if plain and not small_only and block.team.all(all(_is_diagonal(block, k) for k in range(len(block.terms)))):
        kind, how, cost = "diagonal", "the Hessian is diagonal", 0.0
    elif spectrum is not None and spectrum.exact:
        kind, how, cost = "circulant", "the FFT diagonalises the Hessian", 3 * transform_cost(block.size)
    elif obstacle := dense_obstacle(block):
        return f"no transform diagonalises it, and {obstacle}"
    elif block.opaque and not at_any_cost:
        return "an operator is opaque, and would have to be applied once for each unknown"
    elif not at_any_cost and dense_cost(block) > (20 if block.partners else 100) * block.step_cost:
        return "forming the Hessian costs more than iterating"
    else:
        kind, how, cost = "dense", f"a dense {real_size(block)}×{real_size(block)} system", dense_cost(block)
    # Each further step refines the last, and a memory direction mends what rounding lost from the solve.
    settings = SubspaceSettings("gradient" if block.partners else "memory", preconditioner=kind, exact=True)
    return Choice("exact", SubspaceUpdate(block, settings), f"exact solve: {how}", block.step_cost + cost)


def subspace_choice(block: Block, options: Options, overlapping: bool, rejected: list[str]) -> Choice:
    settings = _subspace_settings(block, options, overlapping, rejected)
    steps = "step" if settings.memory == 1 else f"{settings.memory} steps"
    parts = [f"MM subspace step along {_DIRECTIONS[settings.subspace].format(steps)}"]
    if settings.preconditioner != "none" and settings.subspace != "full":
        parts.append(f"{settings.preconditioner} preconditioner")
    if settings.inner_steps > 1 and not block.quadratic:
        parts.append(f"{settings.inner_steps} inner steps")
    dense = settings.preconditioner == "dense"
    bold = settings.bold and not block.quadratic
    return Choice(
        "subspace",
        SubspaceUpdate(block, settings),
        "; ".join(parts),
        block.step_cost + (dense_cost(block) if dense else 0.0),
        repeatable=not dense,
        rejected=tuple(rejected),
        checked=("a step sized by the local Hessian gives sufficient decrease, or the majorant sizes it",) * bold,
    )


def nested_choice(block: Block, options: Options, rejected: list[str]) -> Choice | str:
    """Nested inner iterations, or the reason that their theory does not apply."""
    modulus = strong_convexity(block)
    if modulus <= 0:
        return "the block is not shown to be strongly convex; a least_squares term on the variable itself would do it"
    method: InnerMethod = options.inner_method or ("cg" if options.accelerate else "ag")
    settings = NestedSettings(
        method=method,
        count=options.inner_iterations or 10,
        doubling=10 if options.doubling is None else options.doubling,
        accuracy=1.0 if options.accelerate and options.inner_iterations is None else 1e-8,
        strong_convexity=modulus,
        conjugate=_subspace_settings(block, options, False, rejected),
    )
    growth = f" + 2^⌊k/{settings.doubling}⌋ − 1" if settings.doubling else ""
    description = (
        f"nested {method.upper()}: up to {settings.count}{growth} inner iterations on sweep k; "
        f"strongly convex with modulus {modulus:.3g} (proven)"
    )
    checked = ("an inner run ends lower than it began, with its gradient under a summable bound or its count used up",)
    cost = settings.count * block.step_cost
    return Choice("nested", NestedUpdate(block, settings), description, cost, False, tuple(rejected), checked)


def strong_convexity(block: Block) -> float:
    """A modulus that holds wherever the other blocks are, or zero."""
    modulus = 0.0
    for state, linear in zip(block.terms, block.maps, strict=True):
        convex, hessian = state.function.traits.convex, state.function.hessian()
        if not (convex and convex.value and convex.evidence > Evidence.ESTIMATED):
            return 0.0
        if hessian is not None and hessian[1] is None and not state.term.form.partners(block.variables):
            gain = linear.least_gain()
            modulus += float(np.min(hessian[0])) * gain.value**2 if gain and gain.evidence == Evidence.PROVEN else 0.0
    return -block.team.max(-modulus) if block.scattered else block.team.total(modulus)


def _is_diagonal(block: Block, k: int) -> bool:
    state = block.terms[k]
    return block.maps[k].diagonal_gram(state.function.curvature(state.argument)) is not None


def _subspace_settings(block: Block, options: Options, overlapping: bool, rejected: list[str]) -> SubspaceSettings:
    subspace: Subspace = options.subspace or "memory"
    kind: Kind | None = "dense" if subspace == "full" else options.preconditioner
    if kind == "dense" and (obstacle := dense_obstacle(block)):
        raise ModelError(f"Use the default subspace and preconditioner: {obstacle}.")
    if kind == "circulant" and block_spectrum(block, 1.0) is None:
        raise ModelError("A circulant preconditioner needs convolutions, derivatives or FFTs on one grid.")
    if kind is None:
        kind = _preconditioner(block, rejected) if options.accelerate else "none"
    passes = block.team.max(sum(state.function.cost for state in block.terms if not state.function.traits.quadratic))
    inner_steps = 2 if options.accelerate and kind != "dense" and block.step_cost > INNER_RATIO * passes else 1
    return SubspaceSettings(
        subspace=subspace,
        memory=options.memory or (3 if subspace == "quasi-newton" else 1),
        inner_steps=options.inner_steps or inner_steps,
        preconditioner=kind,
        period=1 if kind == "dense" or _curves_entrywise(block) else 10,
        bold=options.accelerate,
        overlapping=overlapping,
    )


def _curves_entrywise(block: Block) -> bool:
    """Whether the curvature that changes from step to step is itself diagonal, so a diagonal follows it exactly."""
    pairs = zip(block.terms, block.maps, strict=True)
    return block.team.all(all(state.function.traits.quadratic or m.selection() is not None for state, m in pairs))


def _preconditioner(block: Block, rejected: list[str]) -> Kind:
    """The one with the least predicted time, taking iterations to go with the root of the condition number."""
    if not block.opaque and not dense_obstacle(block) and dense_cost(block) <= 8 * block.step_cost:
        return "dense"
    diagonal = hessian_diagonal(block, 0.5)
    spread = 1.0
    if isinstance(diagonal, np.ndarray):
        sample = diagonal[:: max(diagonal.size // 4099, 1) | 1]
        typical = float(np.median(sample))
        spread = max(float(diagonal.max()) / typical, typical / float(diagonal.min()))
    spread, entrywise = block.team.max(spread), _curves_entrywise(block)
    if (spectrum := block_spectrum(block, 0.5)) is not None and spread < 100:
        top = float(spectrum.values.max())
        condition = top / (float(spectrum.values.min()) + EDGE_FLOOR * top) if top > 0 else 1.0
        # A mean weight describes a varying curvature poorly, which leaves about half of the gain in the exponent.
        gain = condition ** (0.4 if block.quadratic else 0.2)
        # The cost of an opaque operator is unknown, and is taken to dwarf that of the FFTs.
        price = 0.1 if block.opaque else 2 * transform_cost(block.size) / block.step_cost
        if gain > 1 + price and (block.quadratic or not entrywise):
            return "circulant"
        rejected.append("circulant preconditioner: the iterations that it saves would not pay for its FFTs")
    # A curvature that is uniform at the start will not stay so, and the diagonal follows it for one pass a step.
    pairs = zip(block.terms, block.maps, strict=True)
    if spread > DIAGONAL_SPREAD or block.team.all(any(not (s.function.traits.quadratic or m.opaque) for s, m in pairs)):
        return "diagonal"
    rejected.append("diagonal preconditioner: the known diagonal is nearly uniform")
    return "none"
