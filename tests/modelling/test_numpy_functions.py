"""NumPy's functions on expressions, against the same functions on arrays."""
# ruff: noqa: E501

import pickle
import warnings

import numpy as np
import pytest
import pywt
import scipy.sparse

import mmops as mm
from mmops.modelling.lowering import Lowering
from mmops.operators.facts.assembly import assemble

RNG = np.random.default_rng(0)
M, C, V = RNG.standard_normal((4, 5)), RNG.standard_normal((3, 4)), RNG.standard_normal(4)

# Each takes x of shape (3, 4), y of shape (4,) and z of shape (2, 3, 4), as arrays or as expressions.
CASES = """
z.sum(); z.sum(1); z.sum(axis=(0, 2), keepdims=True); z.mean(-1); z.mean((2, 0)); np.sum(z, axis=()); x - x.mean(0)
np.mean(x, keepdims=True); np.add.reduce(z); np.average(x, 1, V); np.trace(z, 1, 1, 2); np.trapezoid(x, V)
np.cumsum(z, 1); x.cumsum(); np.add.accumulate(x); np.diff(x); np.diff(z, 2, 1); np.diff(z.ravel(), 5); np.diff(y, 3)
np.diff(x, axis=0, prepend=0); np.diff(y, append=y[:1]); np.ediff1d(x, to_begin=1); np.gradient(x, 0.5)[1]
np.stack([x, C, 2 * x + 1], 1); np.concatenate([x, y[None], C]); np.concatenate([x, z], None); np.hstack([y, 1, y[0]])
np.vstack([x, y]); np.dstack([x, C]); np.column_stack([y, V]); np.block([[x, C], [y, 1j * y]]); np.append(x, y)
np.insert(y, 1, 7.0); np.delete(x, 1, 0); np.stack([y, [y[0], 1, 2, x[1, 1]]]); np.stack([y * y, np.exp(y)])
np.reshape(z, (4, 6), order="F"); np.transpose(z, (1, 2, 0)); np.moveaxis(z, 0, -1); np.swapaxes(z, 0, 1); x.flatten()
np.roll(x, 5); np.roll(z, (1, -2), (0, 2)); np.flip(z, (0, 1)); np.rot90(x); np.tile(y, (2, 2)); np.repeat(x, 2, 0)
np.take(x, [0, 0, 3], 1); np.diag(y, 1); np.diag(x); np.triu(x); np.split(x, 2, 1)[1]; np.atleast_2d(y); np.squeeze(z[:1])
np.pad(x, 1); np.pad(x, (1, 2), "reflect"); np.pad(y, 2, constant_values=3); np.where(C > 0, x, y); np.where(C > 0, 1, x)
np.dot(x, M); np.dot(C, y); np.dot(z, M); np.dot(C.T, z); np.dot(y, y); np.dot(2, x); np.inner(x, C); np.vdot(x, C)
np.outer(y, V); np.multiply.outer(x, y); np.kron(M, x); np.kron(y, C); np.tensordot(z, C); np.tensordot(C, z, (0, 1))
np.einsum("ijk,kl->lij", z, M); np.einsum("ijk,jk->ji", z, C); np.einsum("ii", x[:, :3]); np.einsum("j,ij,i", y, C, V[:3])
np.vecdot(x, V); np.linalg.multi_dot([C, x.T, C]); np.real(x); np.imag(1j * x); np.conj(x); np.deg2rad(x.real); np.square(x)
np.convolve(z.ravel(), V); np.convolve(V, z.ravel(), "same"); np.convolve(y, V[:3], "same"); np.convolve(x.ravel(), y, "valid")
np.interp([-1, 0.3, 2.5, 9], [0, 1, 2, 4], y); np.polyval(y, C); np.polyval(V, x)
np.fft.fft(x); np.fft.ifft(x, 6, 0); np.fft.fft2(z, norm="ortho"); np.fft.ifftn(z, norm="forward"); np.fft.rfft2(x.real)
np.fft.fftn(z, (2, 5), (1, 2)); np.fft.rfft(z.real, axis=1); np.fft.rfftn(z.real, axes=(2, 0)); np.fft.fftshift(np.fft.ifft2(x))
np.fft.irfft(x); np.fft.irfft(x, 5, 0, "forward"); np.fft.irfft2(z, (4, 9)); np.fft.irfftn(np.fft.rfft2(x.real) * C[:, :3], x.shape, (0, 1))
np.correlate(z.ravel(), 1j * V); np.correlate(x.ravel(), V, "same"); np.correlate(y, 1j * C.ravel(), "same"); np.correlate(V, x.ravel(), "full")
np.einsum("...k,kl", z, M); np.einsum("...k,...k->...", z, C); np.einsum("i...,i->...", z, V[:2]); np.linalg.vecdot(x, C, axis=0); np.block(x)
x.ravel("F"); z.reshape(6, 4, order="F"); z[:1].squeeze(); z.swapaxes(0, 2); z.mT; x.take([5, 5]); x.compress([0, 1, 1], 0); y.repeat(2)
y + [y[1], 1, 2, y @ y]; x.diagonal(1); z.trace(); x.dot(M); y.dot(y); x.conjugate().copy(); y / len(x)
"""


def lowered(e, compiled=False):
    return Lowering(float, compiled, {}).form(e)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("case", CASES.strip().replace("\n", "; ").split("; "))
def test_a_function_agrees_with_numpy(case, dtype):
    rng = np.random.default_rng(1)
    symbols = {name: mm.Variable(shape, dtype=dtype) for name, shape in {"x": (3, 4), "y": 4, "z": (2, 3, 4)}.items()}
    arrays = {
        name: rng.standard_normal((*v.shape, 2)) @ [1, 1j * (dtype is complex) or 0] for name, v in symbols.items()
    }
    expected, e = eval(case, globals(), arrays), pickle.loads(pickle.dumps(eval(case, globals(), symbols)))
    assert e.shape == np.shape(expected) and "object" not in repr(e)
    values, form = {v: arrays[name].ravel() for name, v in symbols.items()}, lowered(e)
    assert np.allclose(form.evaluate(values), np.ravel(expected))
    for variable in form.variables:
        linear = form.jacobian(frozenset([variable]), lambda linear, _: linear, values)
        image = form.evaluate(values)
        assert np.allclose(assemble(linear).T @ image.view(float), linear.adjoint(image).view(float))
        assert linear.norm() is None or np.linalg.norm(linear.adjoint(image)) <= linear.norm().value * np.linalg.norm(
            image
        ) * (1 + 1e-12)
    settings = {name: mm.Parameter(array) for name, array in arrays.items()}
    assert np.allclose(eval(case, globals(), settings)._present_value(), expected)


# These take a dtype, a setting, a file or a block of memory where the expression would go.
NOT_OF_ARRAYS = """test info show_config show_runtime get_include seterr seterrcall setbufsize set_printoptions printoptions
load loadtxt genfromtxt fromfile frombuffer from_dlpack isfortran fromregex save savez savez_compressed savetxt""".split()  # noqa: SIM905


@pytest.mark.parametrize("module", [np, np.linalg, np.fft], ids=lambda module: module.__name__)
def test_no_array_function_gives_a_raw_error_or_an_object_array(module):
    e, array, tried, raw = mm.Variable((3, 3)) + 1, np.eye(3) + 1, 0, []
    for name in set(module.__all__) - set(NOT_OF_ARRAYS):
        function = getattr(module, name)
        if not callable(function) or isinstance(function, type):
            continue
        for pattern in ("(e,)", "(e, e)", "(e, 1)", "(array, e)", "([e, e],)", "(e[0],)", "(e[0], e[1])", "(e, 0, 1)"):
            with warnings.catch_warnings(action="ignore"):
                try:
                    function(*eval(pattern, {"e": array.copy(), "array": array.copy()}))
                except Exception:
                    continue  # Not a way to call it.
                tried += 1
                try:
                    answer = function(*eval(pattern, {"e": e, "array": array.copy()}))
                except mm.ModelError:
                    continue
                except Exception as error:
                    raw.append(f"{name}{pattern}: {error!r}")
                    continue
            parts = answer if isinstance(answer, tuple | list) else [answer]
            assert not any(isinstance(p, np.ndarray) and p.dtype == object for p in parts), (name, pattern)
    assert tried > 30 and not raw, "\n".join(raw)


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("np.linalg.norm(x)", "mm.l2_norm"),
        ("np.abs(x)", "mm.l1"),
        ("np.max(x)", "mm.max_norm"),
        ("np.array([x, x])", "mm.stack"),
        ("np.asarray(x)", r"result\[e\]"),
        ("float(x[0])", r"result\[e\]"),
        ("x >= 0", "mm.nonnegative"),
        ("np.zeros(4) <= x", "mm.nonnegative"),
        ("np.zeros(4).__iadd__(x)", "a = a \\+ e"),
        ("np.sum(x, where=True)", "where"),
        ("mm.stack([x, x[1:]])", r"\(4,\), \(3,\)"),
        ("mm.stack([])", "none"),
        ("mm.diff(x, 4)", "too few"),
        ("mm.diff(x, -1)", "at least 0"),
        ("x.sum(1)", "not an axis"),
        ("x.max()", "mm.max_norm"),
        ("x.value", r"result\[e\]"),
        ("x.__setitem__(0, 1)", "mm.equal"),
        ("mm.l1(x) + (x.sum() == 1)", "mm.equal"),
        ("np.gradient(x, V)", "uneven"),
        ("np.gradient(x, edge_order=2)", "its form for expressions .*edge_order"),
        ("mm.l21(x, (0, -1))", "twice"),
        ("mm.wavelet(x, 'bior2.2', 1)", "orthogonal"),
    ],
)
def test_a_refusal_says_what_to_write(case, words):
    with pytest.raises(mm.ModelError, match=words):
        eval(case, globals(), {"x": mm.Variable(4)})


def test_every_attribute_of_an_array_is_there_or_refused_with_advice():
    e = mm.Variable((3, 3)) + 1
    for name in dir(np.ndarray):
        if not name.startswith("_") and not hasattr(e, name):
            with pytest.raises(mm.ModelError, match=name):
                getattr(e, name)


def test_a_list_of_residuals_is_their_stack():
    b = mm.Variable(2, init=[-1.2, 1])
    assert np.allclose(mm.Problem(mm.least_squares([10 * (b[1] - b[0] ** 2), 1 - b[0]])).solve()[b], 1)


def test_lists_of_expressions_add_up_and_variables_have_a_dtype():
    x = mm.Variable(4)
    for total in (np.sum([x, 2 * x]), 2 * np.mean([x, 2 * x], axis=0), np.array([x, 2 * x], dtype=object).sum()):
        assert np.allclose(lowered(total).evaluate({x: V}), 3 * V)
    assert np.isrealobj(x) and np.iscomplexobj(mm.Variable(4, dtype=complex)) and np.result_type(x, 1j).kind == "c"


@pytest.mark.parametrize("kind", ["csr_array", "csc_matrix", "coo_array", "dia_matrix", "lil_matrix", "dok_array"])
def test_a_sparse_matrix_still_hands_over(kind):
    x = mm.Variable(4)
    assert np.allclose(lowered(getattr(scipy.sparse, kind)(C) @ x).evaluate({x: V}), C @ V)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("name", ["haar", "db4", "sym8", "coif2"])
@pytest.mark.parametrize(
    ("shape", "axes"), [((1,), None), ((37,), None), ((7, 10), None), ((5, 3, 6), (0, 2)), ((9, 2), 0)]
)
def test_a_wavelet_is_unitary_at_any_size(shape, axes, name, compiled):
    x = mm.Variable(shape)
    ((linear, _),) = lowered(mm.wavelet(x, name, 3, axes), compiled).parts
    matrix = np.array([linear.forward(unit) for unit in np.eye(x.size)]).T
    assert np.abs(matrix @ matrix.T - np.eye(x.size)).max() < 1e-14
    assert np.allclose([linear.adjoint(unit) for unit in np.eye(x.size)], matrix)
    assert linear.cogram_scale().value == 1


def test_every_orthogonal_wavelet_is_known_to_be_unitary_and_is_that_of_pywavelets():
    image, x = RNG.standard_normal((16, 24)), mm.Variable((16, 24))
    for name in [name for family in ("db", "sym", "coif") for name in pywt.wavelist(family)]:
        ((linear, _),) = lowered(mm.wavelet(x, name, 2)).parts
        with warnings.catch_warnings(action="ignore"):
            expected = pywt.coeffs_to_array(pywt.wavedecn(image, name, "periodization", 2))[0]
        assert linear.cogram_scale() and np.abs(linear.forward(image.ravel()) - expected.ravel()).max() < 1e-7, name


def test_l1_of_a_wavelet_has_an_exact_prox():
    y, x = RNG.standard_normal((21, 13)), mm.Variable((21, 13))
    coefficients = mm.wavelet(x, "sym4", 2)
    result = mm.Problem(mm.least_squares(x - y) + 0.5 * mm.l1(coefficients)).solve()
    noisy = lowered(coefficients).evaluate({x: y.ravel()})
    assert result.iterations <= 3 and result.certified
    assert np.allclose(result[coefficients].ravel(), pywt.threshold(noisy, 0.5))


@pytest.mark.parametrize("axes", [(0, 2), (-1, 0), (1, 2), (0, 1, 2), (1,)])
def test_a_tuple_of_axes_forms_the_groups(axes):
    y, x = RNG.standard_normal((3, 4, 5)), mm.Variable((3, 4, 5))
    norms = np.sqrt(np.sum(y**2, axes, keepdims=True))
    weights = RNG.uniform(1, 3, norms.shape)
    for given in (weights, weights.squeeze(axes), mm.Parameter(weights)):
        term = mm.l21(x, axes, weights=given)
        result = mm.Problem(mm.least_squares(x - y) + term).solve()
        assert np.allclose(result[x], y * np.maximum(1 - weights / norms, 0))
        assert np.allclose(pickle.loads(pickle.dumps(result)).dual(term), y - result[x])
    assert np.allclose(mm.Problem(mm.least_squares(x - y) + mm.simplex(x, axes)).solve()[x].sum(axes), 1)
    smooth = mm.Problem(mm.hyperbolic(x, weights, axis=axes)).value({x: y})
    assert smooth == pytest.approx(np.sum(np.hypot(norms, weights) - weights))
