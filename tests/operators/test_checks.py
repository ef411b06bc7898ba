"""Opaque operators, the checks on them, declared facts and stale coefficients."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.sparse.linalg
from pylops import signalprocessing as sp

from mmops.errors import ModelError
from mmops.evidence import Evidence
from mmops.operators.facts.declared import OperatorFacts, assume, register_operator
from mmops.operators.reading.checks import checked
from mmops.operators.reading.interop import operator_name, output_shape
from mmops.operators.reading.opaque import OperatorFailure
from mmops.operators.reading.patches import defer_to
from mmops.operators.reading.walker import lower

X = np.array([1 + 2j, -3j, 0.5, 2 - 1j])


def custom(forward, adjoint, rows, columns=None, dtype=float):
    return pylops.FunctionOperator(forward, adjoint, rows, columns or rows, dtype=dtype)


def hidden(A):
    return custom(A.dot, A.conj().T.dot, *A.shape)


def difference(x):
    return np.diff(x, prepend=x.dtype.type(0))


def difference_adjoint(y):
    return -np.diff(y, append=y.dtype.type(0))


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("fault", [None, "edge", "factor"])
def test_dot_test_is_sharp_on_a_million_unknowns(fault, dtype, scale):
    def adjoint(y):
        x = scale * difference_adjoint(y)
        x[-1] *= fault != "edge"
        return 1.01 * x if fault == "factor" else x

    operator = custom(lambda x: scale * difference(x), adjoint, 10**6, dtype=dtype)
    if fault:
        with pytest.raises(ModelError, match="dot test"):
            checked(operator, dtype, False)
    else:
        assert checked(operator, dtype, False).rounding == np.finfo(dtype).eps


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (lambda x: x + 1, "not linear"),
        (np.abs, "not linear"),
        (lambda x: x.clip(-10, 10), "not linear"),
        (lambda x: x * np.nan, "NaN"),
        (lambda x: x[1:], "FunctionOperator.matvec"),
        (lambda x: None, "FunctionOperator.matvec"),
        (lambda x: 1 / 0, "ZeroDivisionError"),
        (lambda x: np.triu(np.ones((50, 50))) @ x, "dot test"),
    ],
)
def test_faulty_operators_are_refused_by_name(forward, message):
    with pytest.raises(ModelError, match=message):
        checked(pylops.Flip(50) @ custom(forward, forward, 50), float, False)


def test_missing_adjoint_is_refused():
    with pytest.raises(ModelError, match="rmatvec"):
        checked(scipy.sparse.linalg.LinearOperator((3, 3), np.flip), float, False)


def test_single_precision_inside_a_double_operator_is_accepted():
    A = np.random.default_rng(0).standard_normal((30, 30)).astype(np.float32)
    operator = custom(lambda x: (A @ x.astype("f")).astype("d"), lambda y: (A.T @ y.astype("f")).astype("d"), 30)
    assert 1e-8 < checked(operator, float, False).rounding < 1e-5


@pytest.mark.parametrize(
    "operator",
    [
        pylops.Diagonal(np.array([1, np.nan])),
        np.inf * pylops.Identity(2),
        pylops.Identity(2) + np.nan * pylops.Flip(2),
        pylops.MatrixMult(scipy.sparse.coo_array([[np.inf, 0]])),
        sp.Convolve1D(4, np.array([1, np.nan])),
        pylops.FirstDerivative(4, sampling=0),
        np.ma.masked_equal([[1.0, 2.0]], 2),
    ],
)
def test_coefficients_must_be_finite(operator):
    with pytest.raises(ModelError, match="finite"):
        checked(operator, float, False)


def test_calls_are_few():
    operator = hidden(np.arange(12.0).reshape(3, 4))
    linear = checked(pylops.VStack([operator, 2 * operator]), float, False).map
    assert (operator.matvec_count, operator.rmatvec_count) == (2, 1)
    linear = lower(operator, np.float32, False)
    operator.reset_count()
    assert linear.adjoint(linear.forward(np.ones(4, np.float32))).dtype == np.float32
    assert linear.majorant(1.0) is None and (operator.matvec_count, operator.rmatvec_count) == (1, 1)


def test_operator_may_overwrite_its_input_and_reuse_its_output():
    buffer = np.empty(4, np.float32)

    def double(x):
        assert x.dtype == np.float32
        x *= 2
        buffer[:] = x
        return buffer

    x = X.copy()
    np.testing.assert_array_equal(checked(custom(double, double, 4, dtype="f"), complex, False).map.forward(x), 2 * X)
    np.testing.assert_array_equal(x, X)


def test_labels_that_lie():
    linear = checked(custom(lambda x: X * x, lambda y: X.conj() * y, 4), float, False).map
    np.testing.assert_allclose(linear.adjoint(linear.forward(np.ones(4))), np.abs(X) ** 2)
    np.testing.assert_array_equal(checked(custom(np.conj, np.conj, 4), complex, False).map.forward(X), X.conj())
    F = sp.FFT(6, real=True)
    linear = checked(
        custom(lambda x: np.fft.rfft(x, norm="ortho") * [1, 2**0.5, 2**0.5, 1], F.rmatvec, 4, 6, complex), float, False
    )
    np.testing.assert_allclose(linear.map.forward(np.arange(6.0)), F @ np.arange(6.0))


def test_later_failure_names_the_operator():
    sizes = [3]
    linear = checked(custom(lambda x: x[: sizes[0]], lambda y: y, 3), float, False).map
    sizes[0] = 2
    with pytest.raises(OperatorFailure, match=r"FunctionOperator\.matvec"):
        linear.forward(np.ones(3))


@pytest.mark.parametrize("shape", [(4, 5), (200, 100)])
@pytest.mark.parametrize("make", [pylops.FirstDerivative, pylops.Gradient])
def test_leaf_that_differs_from_its_fast_form_stays_opaque(make, shape):
    operator, x = make(shape, kind="forward"), np.arange(np.prod(shape)) ** 2.0
    operator.kind = "backward"  # pylops chose its stencil when the operator was made.
    np.testing.assert_array_equal(checked(operator, float, False).map.forward(x), operator.matvec(x))


@pytest.mark.parametrize("adjoint", [False, True])
def test_large_stencils_are_compared_on_a_small_grid(adjoint):
    for operator in (pylops.Gradient((200, 100)), sp.Convolve2D((200, 100), np.outer(X, X[:3]), offset=(1, 0))):
        assert not checked(operator.H if adjoint else operator, float, False).map.opaque
        assert operator.matvec_count == operator.rmatvec_count == 0


def test_real_part_labelled_real_is_not_applied_in_parts():
    operator = custom(np.real, np.real, 4)
    operator.clinear = False
    np.testing.assert_array_equal(checked(operator, complex, False).map.forward(X), X.real)


def test_operator_that_lays_the_parts_side_by_side_is_not_applied_in_parts():
    operator = custom(lambda x: np.concatenate([x.real, x.imag]), lambda y: y[:4] + 1j * y[4:], 8, 4)
    np.testing.assert_array_equal(checked(operator, complex, False).map.forward(X), operator.matvec(X))


def test_wrong_adjoint_of_pylops_is_refused_where_it_is_the_forward():
    with pytest.raises(ModelError, match="dot test"):
        checked(sp.FFT2D((3, 4), norm="none", engine="scipy").H, complex, False)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda A: A,
        lambda A: A.T,
        lambda A: scipy.sparse.csr_array((A.ravel(), np.tile(range(3), 3), range(0, 10, 3))),
        pylops.MatrixMult,
        lambda A: 2 * pylops.Diagonal(A).H,
        lambda A: sp.Convolve2D((4, 4), A, offset=(1, 1)),
        lambda A: pylops.VStack([hidden(A), pylops.Identity(3)]),
    ],
)
def test_a_change_in_place_is_noticed(wrap):
    A = np.arange(1.0, 10).reshape(3, 3)
    result = checked(wrap(A), np.float32, False)
    assert result.unchanged()
    A[0, :2] = A[0, 1::-1].copy()
    assert not result.unchanged()


def test_a_replaced_part_is_noticed_and_a_pickled_one_is_not():
    stack = pylops.VStack([pylops.CausalIntegration(3), pylops.FirstDerivative(3)])
    result = checked(stack, float, False)
    stack @ np.ones(3)
    assert result.unchanged() and pickle.loads(pickle.dumps(result)).unchanged()
    stack.ops[0] = pylops.CausalIntegration(3, sampling=2)
    assert not result.unchanged()


def test_matrix_acts_on_the_middle_axis():
    A, x = np.arange(6).reshape(2, 3), np.arange(24.0).reshape(2, 3, 4)
    np.testing.assert_allclose(checked(A, float, False, before=2, after=4).map.forward(x.ravel()), (A @ x).ravel())


ROTATION = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
POSITIVE = np.random.default_rng(0).random((5, 6))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize(
    ("A", "facts"),
    [
        (ROTATION, {"unitary": True}),
        (ROTATION[:, :4], {"isometry": True}),
        (POSITIVE, {"nonnegative": True}),
        (POSITIVE, {"norm": np.linalg.norm(POSITIVE, 2)}),
        (POSITIVE, {"majorant": POSITIVE.T @ POSITIVE.sum(axis=1)}),
        (3 * ROTATION, {"least_gain": 3, "norm": 3}),
    ],
)
def test_true_facts_are_asserted(oracle, A, facts, adjoint, dtype):
    operator = pickle.loads(pickle.dumps(2 * assume(hidden(A), **facts)))
    linear = checked(operator.H if adjoint else operator, dtype, False).map
    assert linear.majorant(1.0).evidence is Evidence.ASSERTED
    oracle.check(linear, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("A", "facts"),
    [
        (ROTATION[:, :4], {"unitary": True}),
        (1j * ROTATION[:, :4], {"unitary": True}),
        (1.001 * ROTATION, {"isometry": True}),
        (ROTATION, {"nonnegative": True}),
        (ROTATION, {"norm": 0.99}),
        (ROTATION, {"least_gain": 1.01}),
        (ROTATION, {"majorant": np.full(6, 0.9)}),
    ],
)
def test_false_facts_are_refuted(A, facts):
    with pytest.raises(ModelError, match="declared"):
        checked(assume(hidden(A), **facts), complex, False)


@pytest.mark.parametrize(
    "facts", [{"norm": -1}, {"norm": "1"}, {"unitry": True}, {"majorant": [1, 2]}, {"majorant": -1}]
)
def test_malformed_facts_are_refused(facts):
    with pytest.raises(ModelError):
        assume(hidden(ROTATION), **facts)


def test_registered_facts_apply_to_the_exact_class():
    class Own(pylops.CausalIntegration):
        pass

    class Derived(Own):
        pass

    register_operator(Own)(lambda op: OperatorFacts(nonnegative=True, norm=op.shape[0]))
    linear = checked(Own(4), float, False).map
    assert (linear.norm().value, linear.norm().evidence) == (4, Evidence.ASSERTED)
    np.testing.assert_allclose(linear.majorant(1.0).value, [10, 9, 7, 4])
    assert checked(Derived(4), float, False).map.norm() is None


def test_operators_defer_to_one_class_only():
    class Symbol:
        def __rmatmul__(self, other):
            return "deferred"

        __rmul__ = __rmatmul__

    defer_to(Symbol)
    once = pylops.LinearOperator.__mul__
    defer_to(Symbol)
    assert pylops.LinearOperator.__mul__ is once
    for operator in (pylops.Flip(2), scipy.sparse.linalg.aslinearoperator(np.eye(2)[::-1])):
        assert operator @ Symbol() == operator * Symbol() == "deferred"
        np.testing.assert_array_equal(operator @ np.arange(2.0), [1, 0])


def test_names_and_shapes():
    assert operator_name(pylops.Restriction(6, [1]) @ sp.FFT2D((2, 3)).H) == "Restriction @ FFT2D.H"
    assert output_shape(pylops.Gradient((3, 4))) == (2, 3, 4)
    deep = pylops.Flip(2)
    for _ in range(2000):
        deep = deep + pylops.Flip(2)
    assert len(operator_name(deep)) < 40
