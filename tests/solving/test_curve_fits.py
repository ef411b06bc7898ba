"""Four problems of NIST's Statistical Reference Datasets for nonlinear regression, with their certified values."""

import numpy as np
import pytest
import scipy.optimize

import mmops as mm

PROBLEMS = {
    "MGH10": (
        lambda b, x: b[0] * np.exp(b[1] / (x + b[2])),
        np.arange(50, 126, 5),
        [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872],
        ([2, 400000, 25000], [0.02, 4000, 250]),
        [5.6096364710e-03, 6.1813463463e03, 3.4522363462e02],
    ),
    "BoxBOD": (
        lambda b, x: b[0] * (1 - np.exp(-b[1] * x)),
        [1, 2, 3, 5, 7, 10],
        [109, 149, 149, 191, 213, 224],
        ([1, 1], [100, 0.75]),
        [2.1380940889e02, 5.4723748542e-01],
    ),
    "MGH09": (
        lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
        [4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625],
        [0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246],
        ([25, 39, 41.5, 39], [0.25, 0.39, 0.415, 0.39]),
        [1.9280693458e-01, 1.9128232873e-01, 1.2305650693e-01, 1.3606233068e-01],
    ),
    "Rat42": (
        lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)),
        [9, 14, 21, 28, 42, 57, 63, 70, 79],
        [8.93, 10.8, 18.59, 22.33, 39.35, 56.11, 61.73, 64.62, 67.08],
        ([100, 1, 0.1], [75, 2.5, 0.07]),
        [7.2462237576e01, 2.6180768402e00, 6.7359200066e-02],
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("start", [0, 1])
def test_certified_values(name, start):
    curve, x, y, starts, certified = PROBLEMS[name]
    b = mm.Variable(len(certified), init=starts[start])
    result = mm.Problem(mm.least_squares(curve(b, np.array(x, float)) - y)).solve()
    assert result.converged
    assert result.iterations < 100
    np.testing.assert_allclose(result[b], certified, rtol=1e-5)


@pytest.mark.parametrize("start", [[1, 0.01, 1, 220, 3], [1, 80, 1, 52, 5]])
def test_a_parameter_with_no_slope_is_brought_back(start):
    t, truth = np.linspace(1, 100, 80), [3, 0.05, 2, 50, 6]

    def curve(b):
        return b[0] * np.exp(-b[1] * t) + b[2] * np.exp(-(((t - b[3]) / b[4]) ** 2))

    b = mm.Variable(5, init=start)
    result = mm.Problem(mm.least_squares(curve(b) - curve(truth))).solve()
    np.testing.assert_allclose(np.abs(result[b]), truth, rtol=1e-5)


def test_a_jacobian_that_is_right_only_at_the_start_is_named():
    A, x = np.random.default_rng(0).standard_normal((200, 70)) / 8, mm.Variable(70)
    y, frozen = np.tanh(A @ np.cos(np.arange(70)) * 2), mm.Nonlinear(lambda v: (np.tanh(A @ v), A), 200)
    with pytest.raises(mm.SolveError, match="Jacobian of Nonlinear is wrong"):
        mm.Problem(mm.least_squares(frozen(x) - y)).solve(max_iter=45)


def test_a_power_of_zero_has_a_slope():
    dose = np.linspace(0, 5, 30)
    b, response = mm.Variable(3, init=[1, 1, 3]), 2 * dose**1.5 / (1 + dose**1.5)
    result = mm.Problem(mm.least_squares(b[0] * dose ** b[1] / (b[2] ** b[1] + dose ** b[1]) - response)).solve()
    np.testing.assert_allclose(result[b], [2, 1.5, 1], rtol=1e-7)


def test_a_run_that_the_simulator_blocks_is_not_converged():
    def walled(p):
        if p[0] > 1:
            raise ValueError("out of range")
        return p, np.eye(2)

    with pytest.warns(mm.ConvergenceWarning):
        assert not mm.Problem(mm.least_squares(mm.Nonlinear(walled, 2)(mm.Variable(2)) - 2)).solve().converged


def test_variable_projection_minimises_the_reduced_objective():
    rng, z, u = np.random.default_rng(0), mm.Variable(512), mm.Variable(2)
    basis, known = np.array([[1.0, 0], [0, 1], [1, 0]]), np.array([0.26, 0.5, 0.26])

    def spectrum(u):
        return np.fft.fft(np.roll(np.pad(known + basis @ u, (0, 509)), -1))

    y = np.fft.ifft(spectrum([-0.01, 0]) * np.fft.fft(rng.standard_normal(512).cumsum())).real
    fit = mm.least_squares(mm.convolve(basis @ u + known, z, boundary="periodic") - y)
    result = mm.Problem(fit + 1e-8 * mm.least_squares(z) + 1e-2 * mm.least_squares(u)).solve(init={z: y, u: 0})

    def reduced(u):
        return np.mean(1e-8 * np.abs(np.fft.fft(y)) ** 2 / (np.abs(spectrum(u)) ** 2 + 1e-8)) / 2 + 1e-2 * u @ u / 2

    assert result.converged
    assert result.iterations < 60
    assert "variable projection" in result.plan.schedule
    # The reduced objective has many local minima, so the search starts small.
    options = {"fatol": 1e-14, "initial_simplex": result[u] + 1e-6 * np.eye(3, 2)}
    polished = scipy.optimize.minimize(reduced, result[u], method="Nelder-Mead", options=options)
    assert result.value == pytest.approx(polished.fun, rel=1e-6)


@pytest.mark.parametrize("baseline", [False, True])
@pytest.mark.parametrize("unit", [1e-12, 1e-18])
def test_amplitudes_that_start_far_too_large(unit, baseline):
    t = np.linspace(0, 10, 300)
    data = 3 / (1 + ((t - 4) / 0.3) ** 2) + 0.01 * np.random.default_rng(0).standard_normal(300)

    def fitted(unit):
        height, centre, width = mm.Variable((), init=1.0), mm.Variable((), init=4.2), mm.Variable((), init=0.5)
        rest = mm.Variable(300) if baseline else 0
        objective = mm.least_squares(height / (1 + ((t - centre) / width) ** 2) + rest - unit * data)
        objective += mm.nonnegative(height) + (1e6 * mm.least_squares(mm.diff(rest, 2)) if baseline else 0)
        result = mm.Problem(objective).solve()
        assert result.converged
        return result.value / unit**2

    assert fitted(unit) == pytest.approx(fitted(1.0), rel=1e-4)
