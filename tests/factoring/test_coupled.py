"""Newton steps with the whole Hessian of a softmax, which couples each sample's scores."""

import cvxpy as cp
import numpy as np
import pytest

import mmops as mm


def samples(classes):
    """Uncentred features of very unequal scales."""
    rng = np.random.default_rng(0)
    labels = rng.integers(0, classes, 90)
    return (3 * rng.standard_normal((classes, 5))[labels] + rng.standard_normal((90, 5)) + 4) * [
        1,
        30,
        5,
        100,
        2,
    ], labels


@pytest.mark.parametrize("classes_first", [False, True])
@pytest.mark.parametrize("prior", ["ridge", "fused"])
def test_multinomial_regression_takes_newtons_few_steps(prior, classes_first):
    (A, labels), W, c, Z, d = samples(4), mm.Variable((5, 4)), mm.Variable(4), cp.Variable((5, 4)), cp.Variable((1, 4))
    weights, scores, theirs = np.arange(90) % 3, A @ W + c, A @ Z + d
    loss = mm.multinomial(
        scores.T if classes_first else scores, labels, axis=0 if classes_first else 1, weights=weights
    )
    objective = loss + mm.least_squares(W) + (prior == "fused") * mm.l1(mm.diff(W, axis=0))
    judge = weights @ (cp.log_sum_exp(theirs, axis=1) - theirs[np.arange(90), labels]) + cp.sum_squares(Z) / 2
    judge += (prior == "fused") * cp.sum(cp.abs(cp.diff(Z, axis=0)))
    result = mm.Problem(objective).solve(max_iter=35)
    assert result.converged
    assert result.value == pytest.approx(cp.Problem(cp.Minimize(judge)).solve(solver="CLARABEL"), rel=1e-6)
