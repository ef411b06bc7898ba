"""The curvature of the penalties that have no majorant, from the change of their gradients over each step."""

import numpy as np

from mmops import tuning
from mmops.arrays import inner
from mmops.majorants.local import LocalModel
from mmops.majorants.terms import TermState
from mmops.penalties.smooth.measured import MeasuredEvaluator, secant_curvature
from mmops.schemes.safeguard import Scale


class Secant:
    """Keeps one penalty's ``estimate`` near ⟨y, y⟩ / ⟨s, y⟩ for the latest step s and change of gradient y."""

    def __init__(self, state: TermState, function: MeasuredEvaluator) -> None:
        self.state, self.function = state, function
        self.first = self.last = function.sample(state.argument)
        self.scale = Scale(tuning.MEASURED_CURVATURE, function.curvature(state.argument))

    def update(self) -> None:
        function, old = self.function, self.last
        new = function.sample(self.state.argument)
        if np.linalg.norm(new.t - old.t) > 8 * function.eps * np.linalg.norm(new.t):
            self.scale.measured(secant_curvature(old, new) / self.scale.value)
            self.last, function.estimate = new, self.scale.value
        squares = max(inner(new.t, new.t), inner(self.first.t, self.first.t))
        function.typical = min(abs(self.first.value - new.value), function.estimate * squares)


def secants(local: LocalModel) -> list[Secant]:
    """Those of the block's terms. Blocks that share a term share its secant."""
    known = local.point.shared.setdefault("secants", {})
    for state in local.terms:
        if isinstance(state.function, MeasuredEvaluator) and state not in known:
            known[state] = Secant(state, state.function)
    return [known[state] for state in local.terms if state in known]
