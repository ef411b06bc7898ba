"""What must hold of every model, tried on random ones. The last tests show that each property can fail."""

import contextlib

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import mmops as mm
from mmops.evidence import Evidence, Fact
from mmops.majorants import diagonal
from mmops.majorants.block import Piece
from mmops.majorants.local import LocalModel
from mmops.modelling.lowering import Lowering
from mmops.modelling.normalising import normalise
from mmops.operators.build import scaled
from mmops.planning.start import starting_point
from mmops.schemes.prox.vmfb import ForwardBackward
from tests.robustness.random_models import SIZE, SMOOTH, RandomModel
from tests.support import assert_descends

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
DOUBLE = (np.float64, np.complex128)


def over_seeds(count):
    def decorate(test):
        return settings(max_examples=count, derandomize=True, deadline=None, database=None)(
            given(st.integers(0, 10**6))(test)
        )

    return decorate


def descends_and_converged_means_stationary(seed):
    model = RandomModel(seed)
    problem, x = model.declare()
    options = model.options(x)
    result = problem.solve(max_iter=2000 if options["accelerate"] else 200, **options)
    single = model.dtype == np.float32
    assert_descends(result, 1e-5 if single else 1e-12)
    # Alternation in single precision can run out of digits first, and must then say so.
    assert result.converged or not options["accelerate"] or (single and "blocks" in options)
    assert result.value == pytest.approx(
        model.value(result[x].astype(np.result_type(x.dtype, float))), rel=1e-4 if single else 1e-10
    )
    if result.converged:
        assert model.stationarity(result[x]) < (2e-4 if single else 2e-5)


def matches_cvxpy(seed):
    model = RandomModel(seed, convex=True, composite=True, dtypes=DOUBLE)
    problem, x = model.declare()
    options = model.options(x) | {"accelerate": True}
    for tol, accuracy in ((None, 1e-4), (1e-9, 1e-6)):
        result = problem.solve(tol=tol, **options)
        assert result.converged
        assert_descends(result)
        assert model.value(result[x]) == pytest.approx(model.optimum, rel=accuracy)


def proven_facts_hold(seed):
    model = RandomModel(seed, dtypes=DOUBLE)
    problem, x = model.declare()
    start = model.rng.standard_normal(SIZE)
    point = starting_point(normalise(problem.objective, {x: "x"}, {}), {x: start}, 0)
    start, index = point.values[x], np.flatnonzero(model.rng.random(SIZE) < 0.7)
    block = LocalModel(point, [Piece(x, index if 0 < index.size < SIZE else None)])
    columns = index if 0 < index.size < SIZE else slice(None)
    for part, state, linear in zip(model.smooth, block.terms, block.maps, strict=True):
        residual, matrix = abs(part.matrix @ start - part.data), part.matrix[:, columns]
        curvature = state.function.curvature(state.argument)
        np.testing.assert_allclose(curvature, part.weight * SMOOTH[part.name].ratio(residual, part.width), rtol=1e-9)
        bound = diagonal.term_majorant(linear, curvature, 3)
        if bound.evidence == Evidence.PROVEN:
            gram = matrix.conj().T @ (np.reshape(curvature, (-1, 1)) * matrix)
            slack = np.linalg.eigvalsh(np.diag(np.broadcast_to(bound.value, len(gram))) - gram)
            assert slack.min() >= -1e-10 * np.max(curvature) * (np.linalg.norm(matrix) ** 2 + 1)
    if problem.plan().convex:
        assert all(part.name != "cauchy" for part in model.smooth)


@over_seeds(120)
@example(448)  # Nearly dependent directions in single precision.
def test_runs_descend_and_converged_means_stationary(seed):
    descends_and_converged_means_stationary(seed)


@over_seeds(50)
def test_convex_models_match_cvxpy(seed):
    matches_cvxpy(seed)


@over_seeds(150)
def test_proven_facts_hold_for_the_dense_matrix(seed):
    proven_facts_hold(seed)


@over_seeds(12)
def test_compiled_and_numpy_paths_agree(seed):
    model = RandomModel(seed, convex=True, dtypes=(np.float64,))
    problem, x = model.declare()
    plain, compiled = (problem.solve(compiled=flag, tol=1e-11) for flag in (False, True))
    assert compiled.plan.compiled and not plain.plan.compiled
    np.testing.assert_allclose(compiled[x], plain[x], atol=1e-7 * abs(plain[x]).max())


@over_seeds(50)
def test_rescaling_changes_nothing(seed):
    model = RandomModel(seed, convex=True, composite=True, dtypes=DOUBLE)
    scales = 10 ** model.rng.uniform(-8, 8, 3)
    (problem, x), (rescaled, z) = model.declare(), model.declare(*scales)
    first, second = problem.solve(tol=1e-8), rescaled.solve(tol=1e-8)
    assert first.converged and second.converged
    assert second.value / (scales[0] * scales[1] ** 2) == pytest.approx(first.value, rel=1e-7)
    np.testing.assert_allclose(second[z] * scales[2] / scales[1], first[x], atol=1e-3 * abs(first[x]).max() + 1e-7)
    assert second.iterations <= 2 * first.iterations + 5


@over_seeds(30)
def test_a_start_at_the_answer_stops_at_once(seed):
    problem, _ = RandomModel(seed).declare()
    first = problem.solve()
    assert first.converged
    assert problem.solve(init=first).iterations <= 1


@over_seeds(20)
def test_the_same_seed_gives_the_same_answer(seed):
    model = RandomModel(seed, composite=True)
    problem, x = model.declare()
    options = model.options(x)
    first, second = (problem.solve(seed=seed, max_iter=20, **options) for _ in range(2))
    np.testing.assert_array_equal(first[x], second[x])


def failures(check):
    count = 0
    for seed in range(12):
        with contextlib.suppress(AssertionError, mm.SolveError, mm.ConvergenceWarning):
            check(seed)
            continue
        count += 1
    return count


def test_a_broken_curvature_is_caught(monkeypatch):
    sound = diagonal.term_majorant
    monkeypatch.setattr(diagonal, "term_majorant", lambda *given: Fact(sound(*given).value / 2))
    assert failures(proven_facts_hold) > 6


@pytest.mark.filterwarnings("error::mmops.ConvergenceWarning")
def test_a_broken_prox_is_caught(monkeypatch):
    # The forward step is as it was, and the prox is taken with nine tenths of it.
    sound = ForwardBackward.forward_backward
    monkeypatch.setattr(ForwardBackward, "forward_backward", lambda s, y, g, step: sound(s, y, g / 0.9, 0.9 * step))
    assert failures(descends_and_converged_means_stationary) > 0


def test_a_broken_lowering_is_caught(monkeypatch):
    sound = Lowering.operator
    monkeypatch.setattr(Lowering, "operator", lambda *given: scaled(sound(*given), 1.001))
    assert failures(descends_and_converged_means_stationary) > 6
