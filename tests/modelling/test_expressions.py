"""Every form of expression means what it means in NumPy: in results, in values and in gradients."""

import types

import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.sparse.linalg

import mmops as mm
from mmops.arrays import current
from mmops.majorants.block import Piece
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Point
from mmops.modelling.normalising import name_variables, normalise

RNG = np.random.default_rng(0)


def draw(shape, dtype=float):
    values = RNG.normal(size=shape)
    return np.asarray(values + 1j * RNG.normal(size=shape) if dtype is complex else values)


def convolve(h, z, boundary="zero"):
    out = np.zeros(z.shape, np.result_type(h, z))
    for i in np.ndindex(z.shape):
        for k in np.ndindex(h.shape):
            j = np.array(i) - k + np.array(h.shape) // 2
            if boundary == "periodic" or ((j >= 0) & (j < z.shape)).all():
                out[i] += h[k] * z[tuple(j % z.shape)]
    return out


def dense(operator):
    return operator.todense() if isinstance(operator, pylops.LinearOperator) else operator @ np.eye(operator.shape[1])


NUMPY = types.SimpleNamespace(
    convolve=convolve,
    apply=lambda operator, e: (dense(operator) @ e.ravel()).reshape(getattr(operator, "dimsd", -1)),
    combine=lambda u, operators: sum(c * dense(operator) for c, operator in zip(u, operators, strict=True)),
    Parameter=np.asarray,
)
M, C, B, H = draw((4, 3)), draw((4, 3), complex), draw((3, 4)), draw((2, 4))
STACK, ROW, COLUMN = draw((2, 5, 3)), draw(4), draw((3, 1))
S, SC = scipy.sparse.csr_array(M), scipy.sparse.coo_matrix(C)
D = pylops.FirstDerivative((3, 4), axis=1)
PARTS = [pylops.MatrixMult(M), scipy.sparse.csc_array(B.T), C]
OPAQUE = scipy.sparse.linalg.LinearOperator((4, 3), lambda v: C @ v, lambda v: C.conj().T @ v, dtype=complex)
GRID, VECTOR = [(3, 4)], [(3,)]

# The shapes of the variables, and a function of a namespace and the variables.
FORMS = {
    "apply pylops": (GRID, lambda m, x: m.apply(D, x)),
    "apply pylops to flat": ([(12,)], lambda m, x: m.apply(pylops.Gradient((3, 4)), x)),
    "Op @ e": (VECTOR, lambda m, x: pylops.MatrixMult(C, dtype=complex) @ (x - 1)),
    "Op * e": (VECTOR, lambda m, x: pylops.MatrixMult(C, dtype=complex) * x),
    "apply SciPy": (VECTOR, lambda m, x: m.apply(OPAQUE, x)),
    "SciPy @ e": (VECTOR, lambda m, x: scipy.sparse.linalg.aslinearoperator(C) @ x),
    "apply matrix": (VECTOR, lambda m, x: m.apply(M, x)),
    "operator on a sum": (VECTOR * 2, lambda m, x, z: m.apply(OPAQUE, x - 2 * z + 1)),
    "M @ vector": (VECTOR, lambda m, x: C @ x),
    "M @ matrix": (GRID, lambda m, x: M @ x),
    "M @ stack": ([(2, 3, 4)], lambda m, x: C @ x),
    "stack @ e": (GRID, lambda m, x: STACK @ x),
    "e @ stack": ([(4, 5)], lambda m, x: x @ STACK),
    "vector @ M": (VECTOR, lambda m, x: x @ C.T),
    "matrix @ M": (GRID, lambda m, x: x @ C),
    "inner product": ([(4,)], lambda m, x: ROW @ x + x @ ROW),
    "sparse @ vector": (VECTOR, lambda m, x: S @ x + SC @ x + SC * x),
    "sparse @ matrix": (GRID, lambda m, x: SC @ x),
    "vector @ sparse": ([(4,)], lambda m, x: x @ S + x @ SC + x * SC),
    "matrix @ sparse": (GRID, lambda m, x: x @ SC),
    "arithmetic": (GRID * 2, lambda m, x, z: 1 - (-x / 4 + 2j * z - B) * B + (+x) / (2 + 1j)),
    "nested sums": (GRID * 2, lambda m, x, z: x - (z - (x - 1 - z)) + (B - z)),
    "cancelling": (GRID * 2, lambda m, x, z: x - x + 0 * z + z),
    "broadcast constants": (GRID, lambda m, x: ROW * x / COLUMN - ROW + COLUMN),
    "NumPy scalars": (GRID, lambda m, x: np.float32(2) * x - np.int8(3) + np.array(2.0) * x),
    "parameters": (GRID, lambda m, x: m.Parameter(M) @ (m.Parameter(2j) * x / m.Parameter(ROW) - m.Parameter(B))),
    "parameters combined": (GRID, lambda m, x: x * (m.Parameter(ROW) * m.Parameter(COLUMN) + 1) - m.Parameter(M).T),
    "operator on a parameter": (GRID, lambda m, x: x - m.apply(D, m.Parameter(B)) + m.Parameter(B)[0]),
    "slices": (GRID, lambda m, x: (x - B)[::-1, 1:][1:, None, ::2]),
    "one entry": (GRID, lambda m, x: (x + 2)[-1, 2] + x[0][1]),
    "repeats": ([(5,)], lambda m, x: (x - 1)[[0, 0, -1, 3, 0]] + x[::-1]),
    "index matrix": ([(5,)], lambda m, x: x[np.array([[1, 1], [4, 0]], np.uint8)]),
    "fancy": ([(2, 3, 4)], lambda m, x: x[[0, 1, 1], :, [3, 0, 0]] + x[..., 0, 1:][[0, 0, 1]]),
    "mask": (GRID, lambda m, x: x[B > 0]),
    "flat mask": ([(4,)], lambda m, x: x[[True, False, True, True]]),
    "reshape": (GRID, lambda m, x: x.T.reshape(2, -1).reshape((3, 2, 2)).transpose(2, 0, 1).ravel()),
    "transpose of three axes": ([(2, 3, 4)], lambda m, x: x.T),
    "parts": (GRID, lambda m, x: ((1 + 2j) * x - 3j).real + 2 * (x + 1j).imag + (1j * x + 2j).conj()),
    "no axes": ([()], lambda m, x: 3 * x - 1),
    "no axes, indexed": ([(), (1,)], lambda m, x, z: x[None] - z + x[()]),
    "U @ V": ([(3, 2), (2, 4)], lambda m, u, v: u @ v - B),
    "U @ V adjoint": ([(3, 2), (4, 2)], lambda m, u, v: (u + 1) @ v.conj().T),
    "u @ v": (VECTOR * 2, lambda m, u, v: u @ v),
    "u * v": (GRID * 2, lambda m, u, v: m.apply(D, (u - B) * v.real)),
    "three factors": (VECTOR * 3, lambda m, u, v, w: M @ (u * v * w) + M @ u),
    "combine": (VECTOR * 2, lambda m, u, z: m.combine(u, PARTS) @ z),
    "combine, known weights": (VECTOR, lambda m, z: m.combine([1, -2, 3j], PARTS) @ z),
    "combine, known signal": (VECTOR, lambda m, u: m.combine(u, PARTS) @ M[0]),
}
for edge in ("zero", "periodic"):
    FORMS |= {
        f"even kernel, {edge}": ([(4, 5)], lambda m, z, edge=edge: m.convolve(H, z, edge)),
        f"long kernel, {edge}": (VECTOR, lambda m, z, edge=edge: m.convolve(m.Parameter(C[:, 0]), z, edge)),
        f"unknown kernel, {edge}": ([(2, 3)], lambda m, h, edge=edge: m.convolve(h, C, edge)),
        f"blind, {edge}": ([(4,), (7,)], lambda m, h, z, edge=edge: m.convolve(h + 1, z, edge)),
    }


def gradient(objective, values, variable):
    model = normalise(objective, name_variables(objective), {})
    point = Point(model, {v: value.flatten() for v, value in values.items()})
    return LocalModel(point, [Piece(variable)]).gradient().reshape(variable.shape)


@pytest.mark.parametrize("dtypes", [(float, float), (complex, complex), (float, complex)], ids=str)
@pytest.mark.parametrize("name", FORMS)
def test_form_agrees_with_numpy(name, dtypes):
    shapes, form = FORMS[name]
    arrays = [draw(shape, dtypes[k % 2]) for k, shape in enumerate(shapes)]
    values = {mm.Variable(array.shape, dtype=array.dtype): array for array in arrays}
    expression, expected = form(mm, *values), form(NUMPY, *arrays)
    assert expression.shape == np.shape(expected)

    def value(k, step):
        moved = [array + step if j == k else array for j, array in enumerate(arrays)]
        return 0.5 * np.sum(np.abs(form(NUMPY, *moved) - 0.3) ** 2)

    objective = mm.least_squares(expression - 0.3)
    problem = mm.Problem(objective)
    assert problem.value(values) == pytest.approx(value(0, 0), rel=1e-12)
    result = problem.solve(init=values, max_iter=0)
    np.testing.assert_allclose(result[expression], form(NUMPY, *(result[v] for v in values)), atol=1e-12)
    for k, (variable, array) in enumerate(values.items()):
        # Central differences are exact on a quadratic.
        step = draw(array.shape, dtypes[k % 2])
        slope = np.vdot(gradient(objective, values, variable), step).real
        assert slope == pytest.approx((value(k, step) - value(k, -step)) / 2, rel=1e-9, abs=1e-9)


def test_flat_and_shaped_arrays_meet():
    x, flat = mm.Variable((3, 4)), mm.Variable(12)
    result = mm.Problem(mm.least_squares(x - B.ravel()) + mm.least_squares(B * flat - x * B.ravel())).solve()
    np.testing.assert_allclose(result[x], B)
    np.testing.assert_allclose(result[flat], B.ravel())


def test_an_expression_grows_only_when_asked_to():
    x = mm.Variable(4)
    np.testing.assert_allclose(mm.Problem(mm.least_squares(x.broadcast_to((3, 4)) - B)).solve()[x], B.mean(0))


def test_parameters_are_read_afresh_in_every_place():
    def objective(x, given):
        matrix, data, scale, weight, delta, weights, bound = given
        fit = mm.huber(matrix @ x / scale - data, delta=delta, weights=weights)
        return fit + 2 * weight * mm.l1(x) / scale + mm.box(x, -9, bound)

    x = mm.Variable(3)
    parameters = [mm.Parameter(value) for value in (M, ROW, 1.0, 0.1, 1.0, np.ones(4), 9.0)]
    problem = mm.Problem(objective(x, parameters))
    problem.solve()
    values = [B.T, H[0], 2.0, 0.01, 0.2, np.arange(4.0), 0.1]
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    np.testing.assert_allclose(problem.solve()[x], mm.Problem(objective(x, values)).solve()[x], atol=1e-10)


X, Z = mm.Variable(3, name="x"), mm.Variable(3, name="z")
EYE = pylops.Identity(3)
REFUSALS = [
    (lambda: X + np.ones(4), r"Cannot add x of shape \(3,\) and data of shape \(4,\)"),
    (lambda: X - np.ones((2, 1)), r"would enlarge both x.*broadcast_to\(\(2, 3\)\)"),
    (lambda: abs(X), "has a kink; use mm.l1"),
    (lambda: X @ EYE, "operator goes on the left"),
    (lambda: D @ X, "FirstDerivative takes 12 entries, but x has shape"),
    (lambda: B @ X, "inner sizes must match"),
    (lambda: X @ S, r"matrix of shape \(4, 3\) does not fit x"),
    (lambda: X + S, "sparse matrix where an array is needed"),
    (lambda: X[3], "Cannot index x"),
    (lambda: X[0.5:], "Cannot index x"),
    (lambda: X[::0], "Cannot index x"),
    (lambda: X[2:1], "has no entries"),
    (lambda: X.reshape(2, 2), "Cannot reshape x"),
    (lambda: X.transpose(1, 0), "Cannot transpose x"),
    (lambda: X.broadcast_to(4), "Cannot broadcast x"),
    (lambda: X + "one", "must hold numbers"),
    (lambda: X + [1, [2], 3], "not an array of numbers"),  # noqa: RUF005
    (lambda: mm.convolve(H, X), "as many axes"),
    (lambda: mm.convolve(ROW, X, "mirror"), '"zero" or "periodic"'),
    (lambda: mm.combine(X, [EYE]), "3 coefficients in x but 1 operators"),
    (lambda: mm.combine(X, [EYE, EYE, M]), "of one shape"),
    (lambda: mm.Variable(0), "at least one entry"),
    (lambda: mm.Variable(2.5), "integer shape"),
    (lambda: mm.Variable(2, dtype=int), "float32, float64"),
    (lambda: mm.Variable(2, init=[1j, 0]), "dtype=complex"),
    (lambda: mm.Variable(2, init=[np.nan, 0]), "NaN"),
    (lambda: setattr(mm.Parameter([1, 2]), "value", 1), "cannot take a value of shape"),
    (lambda: -1 * mm.l1(X), r"weight of l1\(x\) is negative"),
    (lambda: mm.l1(X) - mm.l1(Z), "negative"),
    (lambda: ROW * mm.l1(X), "pass an array as weights="),
    (lambda: X * mm.l1(X), "only by a number or a Parameter"),
    (lambda: mm.l1(X) + X, "under a penalty first"),
    (lambda: mm.l21(X, axis=1), "not an axis"),
    (lambda: mm.l1(ROW), "needs an expression"),
    (lambda: mm.Problem(mm.l1(mm.Parameter(1.0))), "has no variable"),
    (lambda: mm.Problem(mm.l1(X / [1, 0, 1])).plan(), "divides by zero"),
    (lambda: mm.Problem(mm.l1(X * np.nan)).plan(), "constant factor is NaN"),
    (lambda: mm.Problem(mm.l1(X, weights=[1, -1, 1])).plan(), "none may be negative"),
    (lambda: mm.Problem(mm.l1(X, weights=[1, 1])).plan(), r"weights has shape \(2,\)"),
    (lambda: mm.Problem(mm.l1(M @ (X - [1, np.nan, 1]))).plan(), "data under an operator has 1 NaN"),
]


@pytest.mark.parametrize(("build", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_refusal_names_its_cause(build, message):
    with pytest.raises(mm.ModelError, match=message):
        build()


TEXTS = {
    "Identity @ Identity @ x - 1": EYE @ (EYE @ X) - 1,
    "(Identity + Identity) @ x": (EYE + EYE) @ X,
    "Identity @ (x - z)": EYE @ (X - Z),
    "2 * matrix @ x": 2 * (M @ X),
    "data * (matrix @ x)": ROW * (M @ X),
    "matrix @ (x @ matrix)": B @ (X @ B),
    "x @ sparse": X @ S.T,
    "x - (z - 1)": X - (Z - 1),
    "x + z - 1": X + (Z - 1),
    "(x - z) / 0.0001": (X - Z) / 1e-4,
    "-(x + z)": -(X + Z),
    "(1+2j) * x.conj()": (1 + 2j) * X.conj(),
    "(x + z)[1:].real": (X + Z).reshape(3)[1:].real,
    "2 * convolve(x + 1, z)": 2 * mm.convolve(X + 1, Z),
    "blur @ x": pylops.Smoothing1D(3, 3, name="blur") @ X,
    "H @ FFT @ x": pylops.Diagonal(np.ones(3), name="H") @ pylops.signalprocessing.FFT(3) @ X,
}


@pytest.mark.parametrize("text", TEXTS)
def test_text_has_brackets_only_where_needed(text):
    assert repr(TEXTS[text]) == text


CONSTANTS = {
    "sum": lambda lib, p: 2 - p + ROW - p.ravel().reshape(3, 4),
    "product": lambda lib, p: COLUMN * p * p / (3 + B),
    "index": lambda lib, p: p.T[::-1, [0, 2]].ravel()[:3].reshape(3, 1),
    "parts": lambda lib, p: ((1 + 2j) * p).conj().imag + (1j * p).real,
    "matrices": lambda lib, p: STACK @ p @ M,
    "sparse": lambda lib, p: S @ (p @ SC),
    "operators": lambda lib, p: lib.apply(OPAQUE, lib.apply(D, p)[:, 1]),
    "convolution": lambda lib, p: lib.convolve(H, p, "periodic"),
    "combination": lambda lib, p: lib.combine(p[:, 0], PARTS) @ p[:, 1],
    "number": lambda lib, p: 1 / p[1, 2],
}


@pytest.mark.parametrize("name", CONSTANTS)
def test_a_penalty_reads_an_expression_in_parameters_as_numpy_does(name):
    value = np.arange(1, 13, dtype=np.float32).reshape(3, 4)
    found, expected = current(CONSTANTS[name](mm, mm.Parameter(value))), CONSTANTS[name](NUMPY, value.astype(float))
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


def test_a_field_that_divides_by_zero_is_refused():
    with pytest.raises(mm.ModelError, match="divides by zero"):
        mm.huber(mm.Variable(2), delta=1 / mm.Parameter(0.0))
