"""`mm.torch_layer`, against finite differences and closed forms."""

import numpy as np
import pytest
import torch

import mmops as mm

pytestmark = pytest.mark.filterwarnings("error::mmops.ConvergenceWarning")

rng = np.random.default_rng(0)
MATRIX, DATA = rng.standard_normal((7, 4)), rng.standard_normal(7)
IMAGE = np.kron(np.eye(2), np.ones((2, 2)))[:3] + 0.2 * rng.standard_normal((3, 4))


def leaves(parameters):
    return [torch.tensor(np.array(parameter.value), requires_grad=True) for parameter in parameters]


def regression(prior):
    x, A, y, weight = mm.Variable(4), mm.Parameter(MATRIX), mm.Parameter(DATA), mm.Parameter(0.6)
    return mm.Problem(mm.least_squares(A @ x - y) + prior(x, weight)), [A, y, weight], [x]


def denoising(data, **options):
    x, y, weight = mm.Variable(data.shape), mm.Parameter(data), mm.Parameter(0.15)
    return mm.Problem(mm.least_squares(x - y) + weight * mm.total_variation(x, **options)), [y, weight], [x]


def polytope():
    x, y = mm.Variable(4), mm.Parameter(2 * DATA[:4])
    G, h = mm.Parameter(MATRIX[:5]), mm.Parameter(np.full(5, 0.1))
    return mm.Problem(mm.least_squares(x - y) + mm.box(G @ x - h, None, 0)), [y, G, h], [x]


def weighted():
    x, weights, y = mm.Variable(4), mm.Parameter(1 + np.abs(DATA)), mm.Parameter(DATA)
    problem = mm.Problem(mm.huber(MATRIX @ x - y, delta=0.3, weights=weights) + mm.least_squares(x))
    return problem, [weights, y], [x, MATRIX @ x - y, x[0]]


def complex_ridge():
    x, y = mm.Variable(3, dtype=complex), mm.Parameter(DATA[:4] + 1j * DATA[3:])
    A = mm.Parameter(MATRIX[:4, :3] + 1j * MATRIX[3:, 1:])
    return mm.Problem(mm.least_squares(A @ x - y) + mm.least_squares(x)), [A, y], [x]


def nonlinear():
    x, y = mm.Variable(4), mm.Parameter(DATA)
    F = mm.Nonlinear.from_torch(lambda t: torch.tanh(torch.tensor(MATRIX) @ t))
    return mm.Problem(mm.least_squares(F(x) - y) + mm.least_squares(x)), [y], [x]


MODELS = {
    "ridge": lambda: regression(lambda x, w: w * mm.least_squares(x)),
    "hyperbolic": lambda: regression(lambda x, w: mm.hyperbolic(x, delta=w)),
    "lasso": lambda: regression(lambda x, w: w * mm.l1(x)),
    "nonnegative": lambda: regression(lambda x, w: w * mm.least_squares(x) + mm.nonnegative(x)),
    "simplex": lambda: regression(lambda x, w: w * mm.least_squares(x) + mm.simplex(x)),
    "ball": lambda: regression(lambda x, w: mm.l2_ball(x, w / 2)),
    "fused": lambda: regression(lambda x, w: w * mm.total_variation(x)),
    "torch penalty": lambda: regression(lambda x, w: w * mm.SmoothPenalty.from_torch(lambda t: t.logsumexp(0))(x)),
    "polytope": polytope,
    "weights": weighted,
    "complex": complex_ridge,
    "nonlinear": nonlinear,
    "total variation of a signal": lambda: denoising(IMAGE.ravel()),
    "anisotropic total variation": lambda: denoising(IMAGE, isotropic=False),
    "isotropic total variation": lambda: denoising(IMAGE),
}


@pytest.mark.parametrize("name", MODELS)
def test_gradcheck_passes_at_its_default_tolerances(name):
    problem, parameters, outputs = MODELS[name]()
    assert torch.autograd.gradcheck(mm.torch_layer(problem, parameters, outputs), leaves(parameters))


def ridge_in_torch(A, y, weight):
    return torch.linalg.solve(A.mT @ A + weight * torch.eye(4), (A.mT @ y[..., None]))[..., 0]


def test_several_calls_before_one_backward_each_get_their_own_gradient():
    problem, parameters, outputs = MODELS["ridge"]()
    layer, held, found = mm.torch_layer(problem, parameters, outputs), [p.value for p in parameters], []
    for solve in (lambda *tensors: layer(*tensors)[0], ridge_in_torch):
        A, y, weight = tensors = leaves(parameters)
        first = solve(A, y, weight)
        loss = (first**2).sum() + solve(2 * A, A @ first + 1, 5 * weight).sum()
        found.append(torch.autograd.grad(loss, tensors))
    torch.testing.assert_close(*found)
    assert all(parameter.value is value for parameter, value in zip(parameters, held, strict=True))


def test_later_changes_to_tensors_and_parameters_do_not_reach_the_gradient():
    problem, (_, y, weight), outputs = MODELS["ridge"]()
    (data,) = leaves([y])
    (expected,) = torch.autograd.grad(ridge_in_torch(torch.tensor(MATRIX), data, 0.6).sum(), data)
    (answer,) = mm.torch_layer(problem, y, outputs)(data)
    weight.value = 50.0
    data.data.zero_()
    torch.testing.assert_close(torch.autograd.grad(answer.sum(), data)[0], expected)


def test_a_batch_shares_the_tensors_that_have_none_and_keeps_single_precision():
    problem, parameters, outputs = MODELS["ridge"]()
    layer, found = mm.torch_layer(problem, parameters, outputs), []
    for solve in (lambda *tensors: layer(*tensors)[0], ridge_in_torch):
        values = MATRIX, np.random.default_rng(1).standard_normal((2, 3, 7)), 0.6
        tensors = [torch.tensor(value, dtype=torch.float32, requires_grad=True) for value in values]
        found.append((answer := solve(*tensors), *torch.autograd.grad((answer**2).sum(), tensors)))
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-5)


def test_numbers_and_arrays_are_taken_beside_tensors_and_gradients_may_be_off():
    problem, parameters, outputs = MODELS["lasso"]()
    with torch.inference_mode():
        (answer,) = mm.torch_layer(problem, parameters, outputs)(MATRIX, torch.tensor(DATA), 0.6)
    np.testing.assert_allclose(answer, problem.solve()[outputs[0]], atol=1e-5)


def test_a_failed_solve_leaves_the_parameters_alone():
    problem, (*_, weight), outputs = MODELS["lasso"]()
    with pytest.raises(mm.ModelError, match="negative"):
        mm.torch_layer(problem, [weight], outputs)(torch.tensor(-1.0))
    assert weight.value == 0.6


def test_refusals_name_their_cause():
    problem, (A, y, weight), (x,) = MODELS["ridge"]()
    layer = mm.torch_layer(problem, [y, weight], [x])
    for call, words in [
        (lambda: mm.torch_layer(problem.objective, [y], [x]), "takes an mm.Problem"),
        (lambda: mm.torch_layer(problem, [x], [y]), "list of mm.Parameter"),
        (lambda: mm.torch_layer(problem, [mm.Parameter(1.0)], [x]), "not part of the problem"),
        (lambda: mm.torch_layer(problem, [y], [mm.Variable(2)]), "not part of the problem"),
        (lambda: mm.torch_layer(problem, [A, A], [x]), "twice"),
        (lambda: layer(torch.zeros(7)), "one tensor for each"),
        (lambda: layer(torch.zeros(6), 1.0), r"has shape \(7,\)"),
        (lambda: layer(torch.zeros(2, 7), torch.ones(3)), "do not broadcast"),
    ]:
        with pytest.raises(mm.ModelError, match=words):
            call()
