"""Arrays as people have them: every kind in every place, changed between solves, and never written to."""

import copy
import itertools

import numpy as np
import pylops
import pytest
import scipy.sparse

import mmops as mm

# Small whole numbers, which every dtype holds exactly.
GRID = np.array([[3.0, 1, 0, 2], [1, 4, 1, 0], [0, 2, 5, 1], [2, 0, 1, 3]])
TARGET = np.random.default_rng(0).normal(2, 2, (4, 4))
_files = itertools.count()


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def mapped(array, folder):
    np.save(path := folder / f"{next(_files)}.npy", array)
    return np.load(path, mmap_mode="r")


def unaligned(array):
    memory = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    memory[...] = array
    return memory


def frame(array, dtype=None):
    pandas = pytest.importorskip("pandas")
    return (pandas.Series if array.ndim == 1 else pandas.DataFrame)(array, dtype=dtype)


KINDS = {
    "list": lambda a, _: a.tolist(),
    "tuple": lambda a, _: tuple(a.tolist()),
    "uint8": lambda a, _: a.astype(np.uint8),
    "float16": lambda a, _: a.astype(np.float16),
    "longdouble": lambda a, _: a.astype(np.longdouble),
    "bool": lambda a, _: a.astype(bool),
    "object": lambda a, _: a.astype(object),
    "read-only": lambda a, _: read_only(a),
    "strided": lambda a, _: np.repeat(a[::-1], 2, axis=-1)[::-1][..., ::2] if a.ndim > 1 else a[::-1].copy()[::-1],
    "Fortran": lambda a, _: np.asfortranarray(a),
    "unaligned": lambda a, _: unaligned(a),
    "big-endian": lambda a, _: a.astype(">f8"),
    "big-endian short": lambda a, _: a.astype(">i2"),
    "memory-mapped": mapped,
    "masked": lambda a, _: np.ma.array(a, mask=np.zeros(a.shape, bool)),
    "matrix": lambda a, _: a.view(np.matrix) if a.ndim == 2 else a,
    "pandas": lambda a, _: frame(a),
    "nullable pandas": lambda a, _: frame(a, "Float64"),
    "xarray": lambda a, _: pytest.importorskip("xarray").DataArray(a),
}


def fit(e):
    return mm.least_squares(e - TARGET)


# A term that holds the array. Those in LEFT put it first, where its own class has the first word.
LEFT = {
    "a + x": lambda a, x: fit(a + x),
    "a - x": lambda a, x: fit(a - x),
    "a * x": lambda a, x: fit(a * x),
    "a @ x": lambda a, x: fit(a @ x),
}
OWN = {
    "x + a": lambda a, x: fit(x + a),
    "x - a": lambda a, x: mm.l1(x - a),
    "x * a": lambda a, x: fit(x * a),
    "x @ a": lambda a, x: fit(x @ a),
    "weights": lambda a, x: mm.huber(x, delta=1, weights=a),
    "nonsmooth weights": lambda a, x: mm.l1(x, weights=a),
    "bounds": lambda a, x: mm.box(x, a, 6),
    "smooth bounds": lambda a, x: mm.distance_to_box(x, -1, a),
    "counts": lambda a, x: mm.poisson(x + 1, a) + mm.nonnegative(x),
    "kernel": lambda a, x: fit(mm.convolve(a, x)),
    "signal": lambda a, x: fit(mm.convolve(x, a, "periodic")),
    "combine": lambda a, x: fit(x) + mm.least_squares(mm.combine([1, 2], [a, np.eye(4)]) @ x[0]),
    "parameter": lambda a, x: fit(mm.Parameter(a) @ x) + mm.l1(x, weights=mm.Parameter(a)),
    "quadratic": lambda a, x: mm.quadratic(x, pylops.Identity(16), a),
}
INSIDE = {
    "Diagonal": lambda a, x: fit(pylops.Diagonal(a) @ x),
    "MatrixMult": lambda a, x: fit(pylops.MatrixMult(a, otherdims=4) @ x),
    "Convolve2D": lambda a, x: fit(pylops.signalprocessing.Convolve2D((4, 4), a[:3, :3], offset=(1, 1)) @ x),
}
PLACES = LEFT | OWN | INSIDE
# pylops itself takes none of these.
FOREIGN = ("object", "list", "tuple", "pandas", "nullable pandas", "xarray", "matrix")


def declared(place, array):
    x = mm.Variable((4, 4), name="x")
    return mm.Problem(PLACES[place](array, x) + fit(x)), x


def answer(place, array, **options):
    problem, x = declared(place, array)
    return problem.solve(tol=0, max_iter=3, **options)[x]


def check_kind(kind, places, folder, **options):
    given = KINDS[kind](GRID, folder)
    clean, before = np.array(given, float), copy.deepcopy(given)
    for place in places:
        if not (place in INSIDE and kind in FOREIGN):
            # For np.matrix, * is the matrix product.
            meant = place.replace("*", "@") if kind == "matrix" else place
            found, expected = answer(place, given, **options), answer(meant, clean, **options)
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12, err_msg=place)
    np.testing.assert_array_equal(np.array(given, float), np.array(before, float))


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_gives_the_clean_answer_in_each_place(kind, tmp_path):
    check_kind(kind, PLACES, tmp_path)


@pytest.mark.parametrize("kind", ["uint8", "read-only", "strided", "Fortran", "unaligned", "big-endian", "masked"])
def test_awkward_memory_reaches_compiled_loops_intact(kind, tmp_path):
    check_kind(kind, ["x + a", "a * x", "a @ x", "nonsmooth weights", "bounds", "kernel"], tmp_path, compiled=True)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_serves_as_a_point(kind, tmp_path):
    given = KINDS[kind](GRID, tmp_path)
    clean, x = np.array(given, float), mm.Variable((4, 4), init=given)
    problem = mm.Problem(mm.huber(x - TARGET, delta=100))
    value = 0.5 * np.sum((clean - TARGET) ** 2)
    assert problem.value({x: given}) == pytest.approx(value)
    for result in (problem.solve(), problem.solve(init={x: given})):
        assert result.history.value[0] == pytest.approx(value)
        assert not np.shares_memory(result[x], np.asarray(given))
    np.testing.assert_array_equal(np.array(given, float), clean)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_serves_as_a_vector(kind, tmp_path):
    given, x = KINDS[kind](GRID[0], tmp_path), mm.Variable(4)
    clean = np.array(given, float)
    np.testing.assert_allclose(mm.Problem(mm.least_squares(x - given)).solve()[x], clean)
    assert mm.Problem(mm.l1(given @ x) + mm.l1(given - x)).value({x: given}) == pytest.approx(clean @ clean)


@pytest.mark.parametrize("replanned", [False, True])
@pytest.mark.parametrize("place", PLACES)
def test_an_array_changed_in_place_is_read_again(place, replanned):
    array = GRID.copy()
    problem, x = declared(place, array)
    plan = problem.plan()
    first = problem.solve(plan)
    before = first[x].copy()
    array[1:3] = [[2, 0, 3, 1], [4, 1, 0, 2]]
    fresh, z = declared(place, array.copy())
    expected = fresh.solve()[z]
    assert not np.allclose(expected, before, atol=1e-3)
    np.testing.assert_allclose(problem.solve(None if replanned else plan)[x], expected, atol=1e-10)
    np.testing.assert_array_equal(first[x], before)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dia", "bsr"])
@pytest.mark.parametrize("side", ["left", "right", "pylops"])
def test_a_sparse_matrix_changed_in_place_is_read_again(layout, side):
    matrix, x = scipy.sparse.csr_array(GRID).asformat(layout), mm.Variable(4)
    image = x @ matrix if side == "right" else (pylops.MatrixMult(matrix) if side == "pylops" else matrix) @ x
    problem = mm.Problem(mm.least_squares(image - TARGET[0]))
    problem.solve()
    if layout == "lil":
        matrix[0, 2] = 7
    else:
        matrix.data *= 2
    stored = matrix.toarray().T if side == "right" else matrix.toarray()
    np.testing.assert_allclose(problem.solve()[x], np.linalg.solve(stored, TARGET[0]), atol=1e-8)


def test_results_share_no_memory_with_data_or_each_other():
    x, data = mm.Variable((4, 4)), mm.Parameter(GRID)
    result = mm.Problem(mm.least_squares(x - data)).solve()
    for e in (x, data, x.reshape(16), pylops.Identity((4, 4)) @ x):
        assert not np.shares_memory(result[e], GRID)
        result[e][...] = 0
    np.testing.assert_allclose(result[x], GRID)


HOLES = np.eye(4, dtype=bool)
MISSING = {
    "smooth": lambda y, w, x: mm.huber(x - y, delta=1, weights=w),
    "scaled and turned": lambda y, w, x: mm.least_squares((2 * (y - x) * GRID).T, weights=w),
    "behind an operator": lambda y, w, x: mm.least_squares(pylops.Roll((4, 4)) @ x - y, weights=w),
    "prox": lambda y, w, x: mm.l1(x - y, weights=w),
    "nonconvex prox": lambda y, w, x: mm.l0(x - y, weights=w),
    "inexact prox": lambda y, w, x: mm.l1(GRID @ x - y, weights=w),
    "counts": lambda y, w, x: mm.poisson(x + 1, y, weights=w) + mm.nonnegative(x),
    "moduli": lambda y, w, x: mm.modulus_fit(x, y, delta=0.1, weights=w),
    "parameter": lambda y, w, x: mm.least_squares(x - mm.Parameter(y), weights=w),
}
GAPS = {
    "NaN": lambda: np.where(HOLES, np.nan, GRID),
    "masked": lambda: np.ma.array(np.where(HOLES, -999, GRID).astype(int), mask=HOLES),
    "masked rows": lambda: list(np.ma.array(np.where(HOLES, 99, GRID), mask=HOLES)),
    "pandas": lambda: frame(np.where(HOLES, np.nan, GRID), "Int64"),
}


@pytest.mark.parametrize("gap", GAPS)
@pytest.mark.parametrize("term", MISSING)
def test_missing_data_is_a_weight_of_zero(term, gap):
    x = mm.Variable((4, 4), name="x")

    def solved(data, weights):
        return mm.Problem(MISSING[term](data, weights, x) + fit(x)).solve(tol=0, max_iter=200)

    found, expected = solved(GAPS[gap](), ~HOLES), solved(GRID, ~HOLES)
    np.testing.assert_allclose(found[x], expected[x], atol=1e-6)
    assert found.value == pytest.approx(expected.value)
    with pytest.raises(mm.ModelError, match=r"x.*4 NaN, masked or infinite entries.*weight"):
        solved(GAPS[gap](), None)


@pytest.mark.parametrize("place", PLACES)
def test_a_masked_entry_is_never_read_as_its_hidden_value(place):
    with pytest.raises(mm.ModelError, match="NaN"):
        answer(place, np.ma.array(GRID, mask=HOLES))
