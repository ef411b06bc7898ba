"""Warn of a prior on centred first differences, which are zero on a pattern that alternates from entry to entry."""

from collections.abc import Iterator

from mmops.modelling.forms import Form
from mmops.modelling.model import Model
from mmops.modelling.symbols import Variable
from mmops.operators.base import LinearMap, Wrapper
from mmops.operators.primitives.blocks import Blocks
from mmops.operators.primitives.derivative import Differences
from mmops.operators.primitives.products import Product

_CENTRED = ("centered first difference", "centered gradient")


def checkerboard_warnings(model: Model) -> list[str]:
    """A prior is a term with no data in its argument. One on other differences of the same variable mends the fault."""
    priors = [term for term in (model.unpooled or model).terms if term.form.offset is None]
    kinds = {term: {linear.name in _CENTRED for linear in _in_form(term.form)} for term in priors}
    seen = {variable for term in priors if False in kinds[term] for variable in term.form.variables}
    blind = [term.label for term in priors if True in kinds[term] and not term.form.variables <= seen]
    if not blind:
        return []
    return [
        f"{', '.join(blind[:3])} cannot see a checkerboard: under its centred differences, values that alternate "
        "from one entry to the next cost nothing, so noise of that kind stays in the answer. They are pylops's "
        'default; pass kind="forward" to FirstDerivative or Gradient.'
    ]


def _in_form(form: Form) -> Iterator[Differences]:
    for linear, source in form.parts:
        # Differences of a product are part of a model of the data, as in seismic convolution.
        if isinstance(source, Variable | Form):
            yield from _in_map(linear)
        if isinstance(source, Form):
            yield from _in_form(source)


def _in_map(linear: LinearMap) -> Iterator[Differences]:
    if isinstance(linear, Differences):
        yield linear
    elif isinstance(linear, Wrapper):
        yield from _in_map(linear.inner)
    elif isinstance(linear, Product | Blocks):
        for part in linear.factors if isinstance(linear, Product) else linear.parts:
            yield from _in_map(part)
