"""Whole trees against pylops, and operators that are changed between two calls."""

import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.sparse.linalg
from pylops import signalprocessing as sp

import mmops as mm
from mmops.operators import build
from mmops.operators.primitives.blocks import Blocks
from mmops.operators.reading import walker
from mmops.operators.reading.checks import checked
from tests.support import Counted

RNG = np.random.default_rng(0)
GRID = (4, 4)


def dense(dtype=float):
    entries = RNG.normal(size=(16, 16, 2)) @ ([1, 1j] if dtype is complex else [1, 0])
    return pylops.MatrixMult(entries, dtype=dtype)


def diagonal():
    return pylops.Diagonal(RNG.normal(size=16))


def hidden():
    operator = pylops.FunctionOperator(lambda x: operator.A @ x, lambda y: operator.A.T @ y, 16, 16)
    operator.A = dense().A
    return operator


def replace(sequence, position, value):
    sequence[position] = value


def double(array):
    array *= 2


def override(operator):
    operator._matvec = operator._rmatvec = lambda x: 3 * x


class Tripled(pylops.Identity):
    def _matvec(self, x):
        return 3 * x

    _rmatvec = _matvec


def gradient():
    return pylops.Gradient(GRID)


CHANGES = {
    "gradient's sampling": (gradient, lambda G: setattr(G.Op.ops[0], "sampling", 2)),
    "gradient's sampling, slightly": (gradient, lambda G: setattr(G.Op.ops[1], "sampling", 1 + 1e-7)),
    "gradient's edge": (gradient, lambda G: setattr(G.Op.ops[1], "edge", True)),
    "gradient's axis": (gradient, lambda G: setattr(G.Op.ops[1], "axis", 0)),
    "gradient's part": (gradient, lambda G: replace(G.Op.ops, 0, dense())),
    "gradient's order of parts": (gradient, lambda G: G.Op.ops.reverse()),
    "gradient's stack": (gradient, lambda G: setattr(G, "Op", pylops.VStack([dense(), diagonal()]))),
    "gradient's method": (gradient, lambda G: override(G.Op.ops[0])),
    "large gradient": (lambda: pylops.Gradient((110, 100)), lambda G: setattr(G.Op.ops[0], "sampling", 2)),
    "laplacian's sampling": (lambda: pylops.Laplacian(GRID), lambda L: setattr(L.Op.args[0], "sampling", 2)),
    "derivative's stencil": (
        lambda: pylops.FirstDerivative(16),
        lambda D: D._register_multiplications("forward", 3),
    ),
    "wavelet's name": (lambda: sp.DWT(16, wavelet="haar"), lambda W: setattr(W, "wavelet", "db2")),
    "wavelet's padding": (lambda: sp.DWT(13, wavelet="haar"), lambda W: setattr(W, "pad", pylops.Pad(13, (3, 0)))),
    "filter": (lambda: sp.Convolve1D(16, np.arange(3.0), offset=1), lambda C: double(C.Op.h)),
    "indices": (lambda: pylops.Restriction(16, np.array([1, 5, 7])), lambda R: double(R.iava)),
    "sparse entries": (
        lambda: pylops.MatrixMult(scipy.sparse.csr_array(dense().A)).H,
        lambda M: double(M.A.A.data),
    ),
    "factor": (lambda: 2 * dense(), lambda S: setattr(S, "args", (S.args[0], 3))),
    "exponent": (lambda: dense() ** 2, lambda P: setattr(P, "args", (P.args[0], 3))),
    "order of a product": (lambda: dense() @ diagonal(), lambda P: setattr(P, "args", P.args[::-1])),
    "adjoint's operator": (lambda: dense().H, lambda H: setattr(H, "A", dense())),
    "transpose's operator": (lambda: dense(complex).T, lambda T: setattr(T, "A", dense(complex))),
    "kronecker's factor": (lambda: pylops.Kronecker(dense(), diagonal()), lambda K: double(K.Op2.diag)),
    "copied columns": (lambda: dense().apply_columns(np.array([1, 4])), lambda C: double(C.Opcol)),
    "opaque part": (lambda: pylops.VStack([hidden(), diagonal()]), lambda S: double(S.ops[0].A)),
    "method of a part": (lambda: dense() + diagonal(), lambda S: override(S.args[1])),
    "method of the whole": (lambda: dense() + diagonal(), override),
    "class of a part": (lambda: dense() + pylops.Identity(16), lambda S: setattr(S.args[1], "__class__", Tripled)),
    "under assume": (lambda: mm.assume(gradient(), norm=9), lambda A: setattr(A.Op.Op.ops[0], "sampling", 2)),
    "scipy's matrix": (lambda: 2 * scipy.sparse.linalg.aslinearoperator(dense().A), lambda S: double(S.args[0].A)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_between_calls_is_followed(name):
    make, change = CHANGES[name]
    operator = make()
    x, point = mm.Variable(operator.shape[1]), RNG.normal(size=operator.shape[1])
    data = RNG.normal(size=operator.shape[0])
    problem = mm.Problem(mm.least_squares(operator @ x - data))
    before = problem.value({x: point})
    change(operator)
    expected = np.sum(np.abs(operator.matvec(point) - data) ** 2) / 2
    assert before != pytest.approx(expected, rel=1e-10)
    assert problem.value({x: point}) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", CHANGES)
def test_an_operator_that_was_only_applied_is_not_lowered_again(name):
    operator = CHANGES[name][0]()
    found = checked(operator, float, False)
    operator.rmatvec(operator.matvec(np.ones(operator.shape[1])))
    assert found.unchanged() and found.map.opaque == (name == "opaque part")


@pytest.mark.parametrize(("name", "value"), [("sampling", (1 + 1e-7, 1)), ("kind", "forward"), ("edge", True)])
def test_an_attribute_that_pylops_ignores_is_ignored(name, value):
    G, x = gradient(), RNG.normal(size=16)
    setattr(G, name, value)
    linear = checked(G, float, False).map
    assert not linear.opaque
    np.testing.assert_allclose(linear.forward(x), gradient().matvec(x), atol=1e-14)


@pytest.mark.parametrize(
    "change",
    [
        lambda S: S.ops.append(dense()),
        lambda S: replace(S.ops, 0, pylops.Identity(5)),
        lambda S: vars(S).update(vars(pylops.VStack([dense()]))),
    ],
)
def test_a_change_of_shape_is_refused(change):
    stack, x = pylops.VStack([dense(), diagonal()]), mm.Variable(16)
    problem = mm.Problem(mm.least_squares(stack @ x - 1))
    problem.value({x: np.ones(16)})
    change(stack)
    with pytest.raises(mm.ModelError, match="VStack"):
        problem.solve()


def test_a_change_that_spoils_the_adjoint_is_refused():
    transform, x = sp.FFT(16, norm="none"), mm.Variable(16)
    problem = mm.Problem(mm.least_squares(transform @ x - 1))
    problem.value({x: np.ones(16)})
    transform.norm = type(transform.norm).ONE_OVER_N
    with pytest.raises(mm.ModelError, match="dot test"):
        problem.solve()


@pytest.mark.parametrize("part", [dense, hidden])
@pytest.mark.parametrize("dtype", [np.float32, float, complex])
@pytest.mark.parametrize("kind", ["vstack", "sum"])
def test_a_misread_tree_is_applied_by_pylops(monkeypatch, kind, dtype, part):
    faults = {"vstack": lambda maps: build.vstack(maps[::-1]), "sum": lambda maps: build.scaled(build.add(maps), 1.001)}
    monkeypatch.setitem(walker._ARRANGEMENTS, kind, faults[kind])
    operator, x = pylops.VStack([part() + diagonal(), dense().H @ diagonal()]), RNG.normal(size=16)
    linear = checked(operator, dtype, False).map
    np.testing.assert_allclose(linear.forward(x.astype(dtype)), operator.matvec(x), atol=1e-5)


@pytest.mark.parametrize("part", [dense, hidden])
@pytest.mark.parametrize("dtype", [np.float32, float, complex])
def test_a_tree_with_a_wrong_adjoint_is_applied_by_pylops(monkeypatch, dtype, part):
    correct = Blocks.apply_adjoint
    monkeypatch.setattr(Blocks, "apply_adjoint", lambda self, y, out, add: correct(self, np.roll(y, 1), out, add))
    operator, y = pylops.VStack([part(), diagonal()]), RNG.normal(size=32)
    linear = checked(operator, dtype, False).map
    np.testing.assert_allclose(linear.adjoint(y.astype(dtype)), operator.rmatvec(y), atol=1e-5)


def test_a_solve_with_a_misread_tree_finds_the_minimiser(monkeypatch):
    monkeypatch.setitem(walker._ARRANGEMENTS, "vstack", lambda maps: build.vstack(maps[::-1]))
    operator, x, data = pylops.VStack([dense(), diagonal()]), mm.Variable(16), RNG.normal(size=32)
    result = mm.Problem(mm.least_squares(operator @ x - data)).solve(tol=1e-10)
    np.testing.assert_allclose(result[x], np.linalg.lstsq(operator.todense(), data)[0], atol=1e-6)


def test_a_composite_that_pylops_redefines_is_followed(monkeypatch):
    operator, x = dense() + diagonal(), RNG.normal(size=16)
    monkeypatch.setattr(type(operator), "_matvec", lambda self, v: self.args[0].matvec(v))
    monkeypatch.setattr(type(operator), "_rmatvec", lambda self, v: self.args[0].rmatvec(v))
    np.testing.assert_allclose(checked(operator, float, False).map.forward(x), operator.matvec(x))


def test_comparing_a_tree_applies_no_operator_of_the_users():
    alone, inside, known = Counted(dense()), Counted(dense()), dense()
    checked(alone, float, False)
    checked(pylops.VStack([known @ inside, 2 * known]), float, False)
    assert (inside.forwards, inside.adjoints) == (alone.forwards, alone.adjoints)
    assert known.matvec_count == known.rmatvec_count == 0


def test_an_opaque_part_that_refers_to_itself_leaves_the_rest_recognised():
    part = hidden()
    part.normal = part.H @ part
    assert isinstance(checked(pylops.VStack([part, diagonal()]), float, False).map, Blocks)


@pytest.mark.parametrize("dtype", [np.float32, float, complex])
@pytest.mark.parametrize(
    "make",
    [
        lambda F, A: F.H @ F - pylops.Identity(16),
        lambda F, A: A + 1e4 * (B := dense()) - 1e4 * B,
        lambda F, A: pylops.FirstDerivative(16) @ F,
        lambda F, A: (pylops.Restriction(16, [1, 2, 9]) @ F).H @ pylops.Identity(3, 16),
        lambda F, A: pylops.VStack([pylops.Diagonal(1j * np.arange(16)), A]),
        lambda F, A: pylops.VStack([pylops.MatrixMult(np.eye(16, dtype=int), dtype=int)] * 2),
        lambda F, A: pylops.VStack([1j * pylops.Conj(16), A]).H @ pylops.Identity(32, 16),
        lambda F, A: pylops.Kronecker(F, A).H,
        lambda F, A: dense(complex).conj().apply_columns(np.array([0, 3])),
        lambda F, A: pylops.MemoizeOperator(A) @ F,
        lambda F, A: pylops.VStack([A, A], nproc=2, parallel_kind="multithread"),
        lambda F, A: sum([diagonal() for _ in range(1200)], A),
    ],
)
def test_rounding_and_the_faults_of_pylops_do_not_make_a_tree_opaque(make, dtype):
    assert not checked(make(sp.FFT(16), dense()), dtype, False).map.opaque
