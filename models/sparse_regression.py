"""Sparse regression with the minimax concave penalty (MCP), which does not shrink large coefficients.

The design is synthetic, with correlated features and five times as many features as samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.signal

import mmops as mm
from models.common import figures
from models.common.command import Command, solve

NOISE, CORRELATION = 1.0, 0.5


@dataclass(frozen=True)
class Data:
    design: np.ndarray
    response: np.ndarray
    truth: np.ndarray


def make_data(size: int = 1000, seed: int = 0) -> Data:
    """``size`` samples, with one active feature for every 25 of them."""
    rng = np.random.default_rng(seed)
    design = scipy.signal.lfilter([1], [1, -CORRELATION], rng.standard_normal((size, 5 * size)))
    design /= design.std(axis=0)
    truth, active = np.zeros(5 * size), rng.choice(5 * size, max(size // 25, 1), replace=False)
    truth[active] = rng.choice([-1, 1], active.size) * rng.uniform(0.5, 2, active.size)
    return Data(design, design @ truth + rng.normal(0, NOISE, size), truth)


def declare(data: Data, convex: bool = False) -> tuple[mm.Problem, mm.Variable]:
    """MCP, or with ``convex`` the lasso, at the level that noise alone seldom reaches."""
    samples, features = data.design.shape
    level = NOISE * np.sqrt(2 * np.log(features) / samples)
    beta = mm.Variable(features, name="beta")
    penalty = level * mm.l1(beta) if convex else mm.mcp(beta, lam=level, gamma=3.0)
    return mm.Problem((1 / samples) * mm.least_squares(data.design @ beta - data.response) + penalty), beta


def summary(estimate: np.ndarray, truth: np.ndarray) -> str:
    found, active = estimate != 0, truth != 0
    error = np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
    return f"{(found & active).sum()} of {active.sum()} found, {(found & ~active).sum()} false, error {error:.1%}"


def main(argv: Sequence[str] | None = None) -> None:
    command = Command("sparse_regression", __doc__, 1000, "number of samples")
    command.flag("--compare", "also fit the lasso")
    with command.running(argv) as args:
        data = make_data(args.size, args.seed)
        figure, axes = figures.panels(2, width=5)
        results = []
        for name in ("MCP", "Lasso") if args.compare else ("MCP",):
            problem, beta = declare(data, convex=name == "Lasso")
            results.append(solve(problem, explain=name == "MCP"))
            estimate = results[-1][beta]
            print(f"{name}: {summary(estimate, data.truth)}")
            shown = (estimate != 0) | (data.truth != 0)
            axes[0].plot(data.truth[shown], (estimate - data.truth)[shown], "o", markersize=4, label=name)
        axes[0].axhline(0, color="grey", linewidth=0.8)
        axes[0].set(title="Error of each nonzero coefficient", xlabel="true value", ylabel="estimate − true value")
        axes[0].legend()
        figures.show_convergence(axes[1], *results)
        figures.save(figure, args.figure)


if __name__ == "__main__":
    main()
