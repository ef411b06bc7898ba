"""`mm.plug_and_play`, with denoisers whose fixed points are known."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.ndimage

import mmops as mm

rng = np.random.default_rng(0)
A, Y = rng.standard_normal((30, 10)) / 5, rng.standard_normal(30)


def shrink(v, strength):
    """The prox of strength² ‖·‖₁."""
    return v * np.maximum(1 - strength**2 / np.maximum(np.abs(v), 1e-300), 0)


@pytest.mark.parametrize("strengths", [[1.0] * 50, [*np.geomspace(3, 0.7, 20), *[0.7] * 50]])
def test_a_prox_leads_to_the_minimiser(strengths):
    x, v = mm.Variable(10), cp.Variable(10)
    cp.Problem(cp.Minimize(cp.sum_squares(A @ v - Y) + cp.norm1(v)), [v <= 0.5]).solve("CLARABEL")
    found = mm.plug_and_play(2 * mm.least_squares(A @ x - Y) + mm.box(x, None, 0.5), x, shrink, strengths)
    np.testing.assert_allclose(found, v.value, atol=1e-5)


def test_noise_scales_the_prior_and_other_variables_are_solved_for():
    x, level, v, c = mm.Variable(10), mm.Variable(()), cp.Variable(10), cp.Variable()
    cp.Problem(cp.Minimize(cp.sum_squares(A @ v + c - Y) / 2 + 0.25 * cp.norm1(v))).solve("CLARABEL")
    found = mm.plug_and_play(mm.least_squares(A @ x + level - Y), x, shrink, [0.5] * 50, noise=0.5)
    np.testing.assert_allclose(found, v.value, atol=1e-5)


def test_a_complex_single_precision_variable_keeps_its_dtype():
    z, data = mm.Variable((1, 2), dtype=np.complex64), np.array([[3 + 4j, 0.5j]])
    found = mm.plug_and_play(mm.least_squares(z - data), z, shrink, [1.0] * 25)
    assert found.dtype == np.complex64
    np.testing.assert_allclose(found, shrink(data, 1.0), rtol=1e-5)


def test_a_fit_works_with_or_without_the_noise_variance():
    truth, kernel, x = np.repeat([0.2, 0.9, 0.4, 0.7], 50), np.ones(9) / 9, mm.Variable(200)
    data = scipy.ndimage.convolve1d(truth, kernel, mode="wrap") + 0.02 * np.random.default_rng(1).standard_normal(200)
    fit = mm.least_squares(mm.convolve(kernel, x, boundary="periodic") - data)

    def denoiser(v, strength):
        u = mm.Variable(v.shape)
        return mm.Problem(mm.least_squares(u - v) + 2 * strength * mm.total_variation(u)).solve()[u]

    found = [mm.plug_and_play(s * fit, x, denoiser, np.geomspace(0.2, 0.02, 12)) for s in (0.02**-2, 1, 1e-3)]
    assert all(np.linalg.norm(answer - truth) < 0.6 * np.linalg.norm(data - truth) for answer in found)
    np.testing.assert_allclose(found[1], found[2], atol=1e-3)


def test_the_denoiser_gets_each_strength_once_and_may_work_in_place():
    x, seen = mm.Variable(2, init=[1, 2]), []

    def halve(v, strength):
        seen.append(strength)
        v /= 2
        return v

    found = mm.plug_and_play(mm.least_squares(x - 3), x, halve, (1.0 for _ in range(20)))
    assert seen == [1.0] * 20 and x.init.tolist() == [1, 2]
    np.testing.assert_allclose(found, 1.5, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"x": mm.Variable(2)}, "one of the objective's variables"),
        ({"denoiser": None}, "must be a function"),
        ({"denoiser": lambda v, s: v[:1]}, r"step 1 has shape \(1,\)"),
        ({"denoiser": lambda v, s: v * np.nan}, "step 1 has 2 NaN"),
        ({"denoiser": lambda v, s: 1j * v}, "is complex"),
        ({"denoiser": lambda v, s: None}, "must hold numbers"),
        ({"noise": 0}, "noise must be a positive"),
        *[({"strengths": given}, "one positive number for each step") for given in (0.1, [], [1, 0])],
    ],
)
def test_refusals_name_their_cause(changes, words):
    x = mm.Variable(2)
    with pytest.raises(mm.ModelError, match=words):
        mm.plug_and_play(mm.least_squares(x - 1), **{"x": x, "denoiser": shrink, "strengths": [1.0], **changes})
