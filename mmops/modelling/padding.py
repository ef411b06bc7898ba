"""Put back the zero rows that `diff` cuts off, so that an ℓ1 term on an image is a stencil on the image's grid."""

import dataclasses

import numpy as np

from mmops.modelling.forms import Form
from mmops.modelling.model import CompositeTerm, Model
from mmops.operators import build
from mmops.operators.primitives.derivative import Differences
from mmops.operators.primitives.indexing import Gather
from mmops.penalties.prox.sparsity import L1
from mmops.tuning import SMALLEST_SPLITTING


def padded(model: Model, term: CompositeTerm) -> CompositeTerm:
    """The same function of the variables, with the rows of its differences in full if that adds only zeros."""
    form, layout = term.form, term.layout
    if form.size < SMALLEST_SPLITTING or type(term.penalty) is not L1 or layout.axis is not None:
        return term
    (linear, source), *others = form.parts
    cut, *rest = build.factors_of(linear)
    if others or form.offset is not None or not (isinstance(cut, Gather) and cut.places.distinct and rest):
        return term
    if not isinstance(differences := rest[0], Differences) or len(differences.shape) == 1:
        return term
    moduli, kept = differences.magnitude().value, cut.places.index
    if np.delete(moduli.forward(np.ones(moduli.columns, moduli.input_dtype)), kept).any():
        return term
    weights = None
    if layout.weights is not None:
        weights = np.full(cut.columns, layout.weights.max())
        weights[kept] = layout.weights
    layout = dataclasses.replace(layout, shape=(cut.columns,), weights=weights)
    form = Form(cut.columns, form.dtype, ((build.product(rest), source),), None, form.depth)
    whole = CompositeTerm(term.label, form, term.penalty._bind(layout), term.penalty, layout)
    model.moved[id(term)] = term, whole, kept
    return whole
