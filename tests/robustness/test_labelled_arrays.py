"""pandas and xarray objects give what their NumPy values give, wherever an array is taken."""

import operator
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mmops as mm

RNG = np.random.default_rng(0)
SQUARE, POINT = RNG.integers(1, 5, (3, 3)).astype(float), RNG.uniform(0.5, 2, (3, 3))
LABELS = ["c", "a", "b"]
KINDS = {
    "Series": lambda: pd.Series(SQUARE[0], LABELS, name="y"),
    "nullable Series": lambda: pd.Series(SQUARE[0], dtype="Int64"),
    "sparse Series": lambda: pd.Series(SQUARE[0], dtype="Sparse[float]"),
    "Index": lambda: pd.Index(SQUARE[0]),
    "nullable array": lambda: pd.array(SQUARE[0], "Float64"),
    "DataFrame": lambda: pd.DataFrame(SQUARE, LABELS, LABELS[::-1]),
    "mixed DataFrame": lambda: pd.DataFrame(SQUARE).astype({0: "Int64", 1: "Float32", 2: "uint8"}),
    "DataArray": lambda: xr.DataArray(SQUARE, {"row": LABELS}, ("row", "column")),
    "DataArray row": lambda: xr.DataArray(SQUARE[0], {"row": LABELS}, "row"),
    "DataArray number": lambda: xr.DataArray(SQUARE).max(),
    "xarray Variable": lambda: xr.Variable(("row", "column"), SQUARE),
}
OPERATIONS = [operator.add, operator.sub, operator.mul, operator.truediv, operator.pow, operator.matmul]
OPERATIONS += [np.add, np.subtract, np.multiply, np.divide, np.power, np.matmul]


def value_of(e, x):
    return mm.Problem(mm.least_squares(x - POINT)).solve()[e]


@pytest.mark.parametrize("kind", KINDS)
def test_each_operation_on_either_side(kind):
    given, x = KINDS[kind](), mm.Variable((3, 3))
    plain, result = np.asarray(given, float), mm.Problem(mm.least_squares(x - POINT)).solve()
    for operation in OPERATIONS:
        if plain.ndim or operation not in (operator.matmul, np.matmul):
            np.testing.assert_allclose(result[operation(given, x)], operation(plain, POINT), err_msg=str(operation))
            np.testing.assert_allclose(result[operation(x, given)], operation(POINT, plain), err_msg=str(operation))


@pytest.mark.parametrize("kind", ["Series", "DataFrame", "DataArray"])
def test_dot_and_augmented_assignment_give_expressions_and_leave_the_data_alone(kind):
    given, x = KINDS[kind](), mm.Variable((3, 3))
    plain = np.array(given)
    np.testing.assert_allclose(value_of(given.dot(x), x), plain @ POINT)
    residual = given
    residual -= x
    np.testing.assert_allclose(value_of(residual, x), plain - POINT)
    np.testing.assert_array_equal(given, plain)


def test_their_own_arithmetic_still_aligns_labels():
    series, array = pd.Series([1.0, 2.0], ["a", "b"]), xr.DataArray([1.0, 2.0], {"k": ["a", "b"]})
    assert series @ series[::-1] == series.dot(other=series[::-1]) == array @ array[::-1] == 5
    np.testing.assert_array_equal(array + array[::-1], [2, 4])
    with pytest.raises(ValueError, match="aligned"):
        series @ series[:1]


def test_a_regression_on_a_table_with_gaps():
    table = pd.DataFrame(RNG.standard_normal((30, 3)), columns=LABELS).convert_dtypes()
    table["flag"] = table["a"] > 0
    y, b = pd.Series(RNG.standard_normal(30), dtype="Float64").mask(lambda s: s > 1), mm.Variable(4)
    known = y.notna().to_numpy()
    assert not known.all()
    expected = np.linalg.lstsq(table.to_numpy(float)[known], y[known].to_numpy(float))[0]
    for fit in (
        mm.least_squares(y - table @ b, weights=y.notna()),
        mm.least_squares(y - mm.apply(table, b), weights=y.notna().astype("boolean")),
        mm.least_squares((table @ b)[y.notna()] - y.dropna()),
    ):
        np.testing.assert_allclose(mm.Problem(fit).solve()[b], expected, atol=1e-8)
    with pytest.raises(mm.ModelError, match=r"NaN, masked or infinite.*weight"):
        mm.Problem(mm.least_squares(y - table @ b)).solve()
    with pytest.raises(mm.ModelError, match="NaN"):
        mm.Problem(mm.least_squares(table.mask(table > 1) @ b - 1)).solve()
    with pytest.raises(mm.ModelError, match="NaN"):
        mm.Problem(mm.least_squares(table @ b - 1, weights=y > 0)).solve()


@pytest.mark.parametrize(
    "mask",
    [
        pd.Series([True, False, True], LABELS),
        pd.Series([True, False, True], dtype="boolean"),
        pd.Series([0, 2], dtype="Int64"),
        pd.Index([0, 2]),
        xr.DataArray([True, False, True]),
        xr.DataArray([0, 2]),
    ],
)
def test_masks_and_indices(mask):
    x = mm.Variable((3, 3))
    np.testing.assert_allclose(value_of(x[mask], x), POINT[[0, 2]])
    np.testing.assert_allclose(value_of(x[1, mask], x), POINT[1, [0, 2]])
    np.testing.assert_allclose(value_of(x[0][mask], x), POINT[0, [0, 2]])


def test_a_mask_with_a_gap_is_refused():
    with pytest.raises(mm.ModelError, match="Cannot index"):
        mm.Variable(3)[pd.Series([True, None, False], dtype="boolean")]


def test_a_reduction_serves_as_a_weight_or_a_field():
    x, two = mm.Variable(3), xr.DataArray([1.0, 2.0]).max()
    objective = two * mm.l1(x) + mm.huber(x, delta=two) / two + mm.l2_ball(x, 3 * two) + mm.Parameter(two) * mm.l1(x)
    assert mm.Problem(objective).value({x: [0, 0, 4]}) == pytest.approx(8 + 3 + 8)
    for many in (pd.Series([1.0, 2.0]), xr.DataArray([1.0, 2.0])):
        with pytest.raises(mm.ModelError, match="single number"):
            many * mm.l1(x)


def test_a_parameter_and_a_path_take_new_tables():
    x, data = mm.Variable(3), mm.Parameter(KINDS["Series"]())
    problem = mm.Problem(mm.least_squares(x - data))
    data.value = 2 * KINDS["DataArray row"]()
    np.testing.assert_allclose(problem.solve()[x], 2 * SQUARE[0])
    path = problem.path(data, [KINDS["nullable Series"](), 3 * KINDS["DataArray row"]()])
    np.testing.assert_allclose([result[x] for result in path], [SQUARE[0], 3 * SQUARE[0]])


@pytest.mark.parametrize(
    ("data", "advice"),
    [
        (pd.DataFrame({"y": [1.0, 2.0], "town": ["Ayr", "Ely"]}), "town"),
        (pd.DataFrame({"y": [1.0, 2.0], "day": pd.date_range("2020", periods=2)}), "day"),
        (pd.Series(pd.date_range("2020", periods=2)), "datetime"),
        (pd.Series([pd.Timestamp("2020"), None]), "datetime"),
        (pd.Series(["1", None]), "numbers"),
        (xr.Dataset({"y": ("k", [1.0, 2.0])}), "DataArray"),
    ],
)
def test_what_is_not_numbers_is_named(data, advice):
    x = mm.Variable(2)
    for operands in ((data, x), (x, data)):
        with pytest.raises(mm.ModelError, match=advice):
            operator.sub(*operands)


def test_the_libraries_may_be_imported_after_the_expression_is_made():
    code = """
import importlib.util, sys, mmops as mm
x = mm.Variable(2)
assert not {"pandas", "xarray"} & set(sys.modules) and importlib.util.find_spec("xarray").origin
import pandas, xarray
assert type(pandas.__loader__) is type(pandas.__spec__.loader) is type(mm.__loader__)
assert all(isinstance(e, mm.Expression) for e in (xarray.DataArray([1, 2]) * x, pandas.Series([1, 2]) @ x))
"""
    subprocess.run([sys.executable, "-c", code], check=True)
