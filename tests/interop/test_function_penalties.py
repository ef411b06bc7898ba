"""`SmoothPenalty.from_torch` and `.from_jax`, against L-BFGS-B, CVXPY and the built-in penalties."""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import torch

import mmops as mm

pytestmark = pytest.mark.filterwarnings("error::mmops.ConvergenceWarning")

N, rng = 20, np.random.default_rng(0)
M, B, A, Y = (rng.standard_normal(shape) for shape in [(100, N), 100, (15, N), 15])
INPUTS = torch.tensor(rng.standard_normal((60, 3)))
TARGETS = torch.sin(INPUTS[:, 0]) + INPUTS[:, 1] / 2


def rosenbrock(t):
    return (100 * (t[1:] - t[:-1] ** 2) ** 2 + (1 - t[:-1]) ** 2).sum()


def log_sum_exp(t):
    return torch.logsumexp(torch.tensor(M) @ t + torch.tensor(B), 0)


def network(w):
    misses = torch.tanh(INPUTS @ w[:12].reshape(3, 4) + w[12:16]) @ w[16:] - TARGETS
    return (misses**2).sum() / 2 + 0.1 * (w**2).sum()


def smooth_absolute(t):
    return ((1 + t**2) ** 0.5 - 1).sum()


class Counted:
    def __init__(self, f):
        self.f, self.points = f, []

    def __call__(self, t):
        self.points.append(t.numpy(force=True).copy())
        return self.f(t)


def by_scipy(f, start, bounds=None):
    def both(v):
        value = f(t := torch.tensor(v, requires_grad=True))
        return value.item(), torch.autograd.grad(value, t)[0].numpy()

    options = {"ftol": 1e-13, "gtol": 1e-8}
    return scipy.optimize.minimize(both, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)


@pytest.mark.parametrize("f", [rosenbrock, log_sum_exp, network])
@pytest.mark.parametrize("beside", ["nothing", "least squares", "box"])
def test_it_ends_at_a_minimum_in_about_the_evaluations_of_lbfgsb(f, beside):
    x, counted = mm.Variable(N, init=0.1 * np.cos(np.arange(N))), Counted(f)
    other = {"nothing": 0, "least squares": mm.least_squares(A @ x - Y), "box": mm.box(x, -0.1, 0.7)}[beside]
    result = mm.Problem(mm.SmoothPenalty.from_torch(counted)(x) + other).solve()

    def whole(t):
        return f(t) + (beside == "least squares") * ((torch.tensor(A) @ t - torch.tensor(Y)) ** 2).sum() / 2

    bounds = [(-0.1, 0.7)] * N if beside == "box" else None
    assert result.converged and not result.certified
    assert result.value == pytest.approx(by_scipy(whole, result[x], bounds).fun, rel=1e-6, abs=1e-12)
    # The test for a saddle takes about twelve.
    assert len(counted.points) <= 1.3 * by_scipy(whole, x.init, bounds).nfev + 15


@pytest.mark.parametrize("prior", [mm.l1, mm.total_variation, mm.nonnegative])
def test_each_trial_calls_the_function_once(prior):
    x, counted = mm.Variable(N), Counted(log_sum_exp)
    result = mm.Problem(mm.SmoothPenalty.from_torch(counted, convex=True)(x) + 0.05 * prior(x)).solve()
    trials = sum(result._checks.get(kind, (0,))[0] for kind in ("L-BFGS step", "Gauss-Newton step", "shortened step"))
    # The others are the start, the first curvature, and looks for an unbounded ray at iterations 8, 16 and so on.
    others = 2 + sum(2**power <= result.iterations for power in range(3, 6))
    assert result.iterations <= trials < 40 and len(counted.points) <= trials + others
    assert len({point.tobytes() for point in counted.points}) == len(counted.points)


OTHERS = {
    "l1": (lambda x: 0.05 * mm.l1(x), lambda x: (0.05 * cp.norm1(x), [])),
    "total variation": (lambda x: 0.05 * mm.total_variation(x), lambda x: (0.05 * cp.tv(x), [])),
    "ball": (lambda x: mm.l2_ball(x, 0.2), lambda x: (0, [cp.norm2(x) <= 0.2])),
    "simplex": (mm.simplex, lambda x: (0, [x >= 0, cp.sum(x) == 1])),
    "inequalities": (lambda x: mm.box(A @ x, None, -0.1), lambda x: (0, [A @ x <= -0.1])),
    "all": (
        lambda x: mm.least_squares(A @ x - Y) + mm.l1(x) + mm.total_variation(x) + mm.box(x, -0.1, 0.1),
        lambda x: (cp.sum_squares(A @ x - Y) / 2 + cp.norm1(x) + cp.tv(x), [cp.abs(x) <= 0.1]),
    ),
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.parametrize("library", ["torch", "jax"])
def test_beside_nonsmooth_terms_it_has_cvxpys_minimum(name, library):
    x, v = mm.Variable(N), cp.Variable(N)
    if library == "torch":
        term = mm.SmoothPenalty.from_torch(log_sum_exp)(x)
    else:
        term = mm.SmoothPenalty.from_jax(jax.nn.logsumexp)(M @ x + B)
    result, (other, constraints) = mm.Problem(term + OTHERS[name][0](x)).solve(), OTHERS[name][1](v)
    expected = cp.Problem(cp.Minimize(cp.log_sum_exp(M @ v + B) + other), constraints).solve("CLARABEL")
    assert result.converged and result.value == pytest.approx(expected, rel=1e-6)


def shapes_of_models():
    U, V, z, x = mm.Variable((5, 2)), mm.Variable((2, 4)), mm.Variable(N, dtype=complex), mm.Variable(N)
    image, small = mm.Variable((70, 70)), mm.Variable(N, dtype=np.float32)
    noisy = np.kron(np.eye(2), np.ones((35, 35))) + 0.3 * np.random.default_rng(1).standard_normal((70, 70))
    return {
        "product": lambda p: mm.least_squares(U @ V - M[:5, :4]) + p(U) + p(V),
        "complex": lambda p: mm.least_squares((A + 1j * M[:15]) @ z - Y) + p(z),
        "nonlinear": lambda p: p(mm.tanh(A @ x) - Y) + mm.least_squares(x),
        "robust": lambda p: mm.l1(mm.tanh(A[:, :4] @ x[:4]) - Y) + 3 * p(x),
        "twice": lambda p: p(A @ x - Y) + mm.Parameter(0.3) * p(x),
        "single": lambda p: p(A @ small - Y) + mm.l1(small),
        "image": lambda p: p(image - noisy) + 0.2 * mm.total_variation(image) + mm.nonnegative(image),
    }


@pytest.mark.parametrize("name", shapes_of_models())
def test_it_agrees_with_the_same_built_in_penalty(name):
    model, f = shapes_of_models()[name], lambda t: torch.sqrt(1 + (t * t.conj()).real).sub(1).sum()
    reference = mm.Problem(model(lambda e: mm.hyperbolic(e, delta=1.0)))
    result = mm.Problem(model(mm.SmoothPenalty.from_torch(f))).solve()
    assert result.converged and reference.value(result) == pytest.approx(reference.solve().value, rel=1e-4)


def test_a_complex_gradient_from_jax_is_conjugated():
    z, penalty = mm.Variable(2, dtype=complex), mm.SmoothPenalty.from_jax(lambda t: (jnp.abs(t - 1j) ** 2).sum())
    np.testing.assert_allclose(penalty.gradient(np.array([2 + 3j])), [4 + 4j])
    np.testing.assert_allclose(mm.Problem(penalty(z)).solve()[z], [1j, 1j], atol=1e-8)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(("height", "width", "level"), [(1e-12, 1e-4, 0), (1e9, 1e5, 0), (1, 1, 1e6)])
def test_units_do_not_matter(height, width, level):
    x, counted = mm.Variable(N), Counted(lambda t: height * log_sum_exp(t / width) + level)
    result = mm.Problem(mm.SmoothPenalty.from_torch(counted)(x)).solve()
    np.testing.assert_allclose(result[x] / width, by_scipy(log_sum_exp, np.zeros(N)).x, atol=1e-4)
    assert len(counted.points) < 60


def test_a_single_precision_module_converges_to_the_digits_that_it_has():
    layer, x = torch.nn.Linear(N, 100), mm.Variable(N)
    layer.weight.data, layer.bias.data = torch.tensor(M).float(), torch.tensor(B).float()
    result = mm.Problem(mm.SmoothPenalty.from_torch(lambda t: layer(t).logsumexp(0))(x)).solve()
    assert result.converged and result.value == pytest.approx(by_scipy(log_sum_exp, np.zeros(N)).fun, rel=1e-6)


@pytest.mark.parametrize("centre", [0.0, 3.0])
def test_a_minimum_of_zero_is_reached_without_running_to_rounding(centre):
    x, counted = mm.Variable(N, init=B[:N]), Counted(lambda t: smooth_absolute((t - centre) * torch.linspace(1, 3, N)))
    result = mm.Problem(mm.SmoothPenalty.from_torch(counted)(x)).solve()
    assert result.converged and len(counted.points) < 100
    np.testing.assert_allclose(result[x], centre, atol=1e-6)


@pytest.mark.parametrize("f", [smooth_absolute, lambda t: smooth_absolute(t.float())], ids=["double", "single"])
def test_error_bars_are_those_of_the_same_built_in_penalty(f):
    x, found = mm.Variable(N), []
    for penalty in (mm.SmoothPenalty.from_torch(f), lambda e: mm.hyperbolic(e, delta=1.0)):
        problem = mm.Problem(1e-9 * penalty(M @ x - B))
        found.append(problem.sensitivity(problem.solve()).std(x))
    np.testing.assert_allclose(*found, rtol=1e-2)


def test_check_penalty_finds_a_wrong_gradient():
    mm.testing.check_penalty(mm.SmoothPenalty.from_torch(smooth_absolute))
    mm.testing.check_penalty(mm.SmoothPenalty.from_torch(lambda t: smooth_absolute(t.float())))
    with pytest.raises(AssertionError, match="differences give"):
        mm.testing.check_penalty(mm.SmoothPenalty.from_torch(lambda t: (t * t.detach()).sum()))


def test_a_wrong_gradient_is_not_called_converged():
    x, penalty = mm.Variable(N), mm.SmoothPenalty.from_torch(lambda t: (t * t.detach()).sum())
    with pytest.raises(mm.SolveError, match="gradient is not that of its value"):
        mm.Problem(5 * penalty(x) + mm.least_squares(A @ x - Y)).solve()


def test_a_start_on_a_maximum_is_left():
    x = mm.Variable(3)
    result = mm.Problem(mm.SmoothPenalty.from_torch(lambda t: ((t**2 - 1) ** 2).sum())(x)).solve()
    np.testing.assert_allclose(np.abs(result[x]), 1, atol=1e-6)


@pytest.mark.parametrize("raises", [False, True])
def test_steps_that_leave_the_domain_are_shortened(raises):
    def barrier(t):
        if raises and (t <= 0).any():
            raise ValueError("outside")
        return (100 * t - torch.log(t)).sum()

    x = mm.Variable(2, init=[1, 3])
    np.testing.assert_allclose(mm.Problem(mm.SmoothPenalty.from_torch(barrier)(x)).solve()[x], 0.01, rtol=1e-5)


def test_a_function_that_breaks_during_the_run_is_named():
    def fragile(t):
        if len(counted.points) > 6:
            raise OSError("the disk is full")
        return rosenbrock(t)

    counted = Counted(fragile)
    with pytest.raises(mm.SolveError, match="the disk is full"):
        mm.Problem(mm.SmoothPenalty.from_torch(counted)(mm.Variable(N))).solve()


@pytest.mark.parametrize("f", [lambda t: t.sum(), lambda t: -(t**2).sum()])
def test_a_function_with_no_minimum_is_not_called_converged(f):
    with pytest.raises(mm.SolveError, match="unbounded"):
        mm.Problem(mm.SmoothPenalty.from_torch(f)(mm.Variable(3, init=1.0))).solve()


def test_the_plan_claims_only_what_is_known():
    x = mm.Variable(N)
    plan = mm.Problem(mm.SmoothPenalty.from_torch(log_sum_exp)(x)).plan()
    assert not plan.convex and "proven" not in str(plan) and "no majorant is known" in str(plan)
    assert "No theorem" in plan.guarantee and "global" not in plan.guarantee
    result = mm.Problem(mm.SmoothPenalty.from_torch(log_sum_exp, convex=True)(x) + mm.least_squares(x)).solve()
    assert ("the objective is convex", "asserted") in result.plan.assumptions and not result.certified


def test_a_result_is_saved_and_reported(tmp_path):
    x = mm.Variable(N, name="x")
    problem = mm.Problem(mm.SmoothPenalty.from_torch(smooth_absolute)(x) + mm.least_squares(A @ x - Y))
    (result := problem.solve()).save(tmp_path / "result.npz")
    assert problem.value(mm.load(tmp_path / "result.npz")) == pytest.approx(result.value)
    assert "smooth_absolute(x)" in str(result.report())


@pytest.mark.parametrize(
    ("f", "options", "words"),
    [
        (lambda t: t**2, {}, "one real number"),
        (lambda t: (1j * t).sum(), {}, "one real number"),
        (lambda t: t.sum().item(), {}, "a float"),
        (lambda t: t.sqrt().sum(), {}, "no finite gradient at the start"),
        (lambda t: t.log().sum(), {}, "no finite value at the start"),
        (lambda t: t[7], {}, "raised IndexError"),
        (smooth_absolute, {"weights": np.ones(3)}, "neither axis= nor weights="),
    ],
)
def test_refusals_name_their_cause(f, options, words):
    with pytest.raises(mm.ModelError, match=words):
        mm.Problem(mm.SmoothPenalty.from_torch(f)(mm.Variable(3), **options)).solve()


def test_what_rests_on_a_majorant_refuses_it():
    term = mm.SmoothPenalty.from_torch(smooth_absolute, convex=True)(x := mm.Variable(3))
    for call in (lambda: mm.Stream(x, term), lambda: mm.rates(mm.Problem(term + mm.least_squares(x - 1)))):
        with pytest.raises(mm.ModelError, match="a majorant, and smooth_absolute"):
            call()


@pytest.mark.parametrize("delta", [0.0, 1e-2])
def test_a_kink_is_named_and_a_sharp_bend_is_not(delta):
    rng, x = np.random.default_rng(0), mm.Variable(12)
    matrix, data = rng.standard_normal((8, 12)), rng.standard_normal(8)
    modulus = mm.SmoothPenalty.from_torch(lambda t: (t**2 + delta**2).sqrt().sum() if delta else t.abs().sum())
    with warnings.catch_warnings(action="ignore"):
        result = mm.Problem(mm.least_squares(matrix @ x - data) + modulus(x - 0.01)).solve(max_iter=3000)
    assert result.converged == bool(delta) and ("has a kink" in result.message) == (not delta)
