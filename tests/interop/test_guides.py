"""Run every example of the pages on other libraries, and check the rows of their tables that no example covers."""

import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scico import functional, linop, loss

import mmops as mm

pytestmark = pytest.mark.filterwarnings("error::mmops.ConvergenceWarning")
RNG = np.random.default_rng(0)


@pytest.mark.parametrize("name", ["autodiff.md", "libraries.md", "migrating.md"])
def test_a_page_runs_with_its_heavy_examples(name):
    page, namespace = Path(__file__).parents[2] / "docs" / name, {}
    text = page.read_text("utf-8")
    blocks = list(re.finditer(r"^```(py|python)\n(.*?)^```$", text, re.MULTILINE | re.DOTALL))
    assert any(block[1] == "py" for block in blocks)
    for block in blocks:
        exec(compile("\n" * text.count("\n", 0, block.start(2)) + block[2], str(page), "exec"), namespace)


LOSSES = {
    "linear": lambda e, d: mm.least_squares(e),
    "huber": mm.huber,
    "soft_l1": lambda e, d: d * mm.hyperbolic(e, d),
    "cauchy": lambda e, d: d**2 / 2 * mm.cauchy(e, d),
}


@pytest.mark.parametrize("name", LOSSES)
def test_scipys_losses(name):
    t, b = np.linspace(0, 4, 40), mm.Variable(2, init=1.0)
    y = 3 * np.exp(-0.7 * t) + 0.3 * np.random.default_rng(0).standard_normal(40)

    def fun(b):
        return b[0] * np.exp(-b[1] * t) - y

    def jac(b):
        return np.c_[np.exp(-b[1] * t), -t * b[0] * np.exp(-b[1] * t)]

    theirs = scipy.optimize.least_squares(fun, [1, 1], jac, loss=name, f_scale=0.3)
    for e in (fun(b), mm.Nonlinear(lambda b: (fun(b), jac(b)), 40)(b)):
        result = mm.Problem(LOSSES[name](e, 0.3)).solve()
        np.testing.assert_allclose(result[b], theirs.x, rtol=1e-3)
        assert result.value == pytest.approx(theirs.cost)


def test_curve_fits_errors():
    t, b, sigma = np.linspace(0, 4, 40), mm.Variable(2, init=1.0), np.linspace(0.01, 0.03, 40)
    y = 3 * np.exp(-0.7 * t) + sigma * np.random.default_rng(0).standard_normal(40)
    covariance = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y, sigma=sigma, absolute_sigma=True)[1]
    problem = mm.Problem(mm.least_squares(b[0] * np.exp(-b[1] * t) - y, weights=1 / sigma**2))
    np.testing.assert_allclose(problem.sensitivity(problem.solve()).std(b), np.diag(covariance) ** 0.5, rtol=0.01)


def test_scicos_functionals():
    x, (point, y, w) = mm.Variable((4, 5)), jnp.asarray(RNG.random((3, 4, 5)), jnp.float32)
    pairs = [
        (loss.SquaredL2Loss(y, scale=3.0, W=linop.Diagonal(w))(point), 6 * mm.least_squares(x - y, weights=w)),
        (functional.SquaredL2Norm()(point), 2 * mm.least_squares(x)),
        (functional.L1Norm()(point), mm.l1(x)),
        (functional.L21Norm()(point), mm.l21(x, axis=0)),
        (functional.NuclearNorm()(point), mm.nuclear(x)),
        (functional.L21Norm()(linop.FiniteDifference((4, 5), append=0)(point)), mm.total_variation(x)),
    ]
    for theirs, ours in pairs:
        assert mm.Problem(ours).value({x: point}) == pytest.approx(float(theirs), rel=1e-5)
