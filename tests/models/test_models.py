"""Each model, at a small size, improves on its start while its objective never rises."""

import importlib
import re

import numpy as np
import pytest
import scipy.optimize

import mmops as mm
from models import (
    baseline,
    blind_deblur,
    deblur,
    learned_prior,
    mri,
    phase_retrieval,
    poisson_deconvolution,
    seismic_inversion,
    soot,
    sparse_regression,
    t2_mapping,
    total_least_squares,
    transmission_ct,
    trend,
    tv_deblur,
    unmixing,
    waveform_inversion,
)
from models.common import blurs
from models.common.comparisons import Trace, report
from models.common.pictures import picture, psnr, snr
from models.common.restoration import Blurred, simulate


def descend(problem, tol=1e-3):
    result = problem.solve(tol=tol, compiled=False)
    values = result.history.value
    assert result.converged
    assert np.all(np.diff(values) <= 1e-10 * np.abs(values[:-1]))
    return result


@pytest.mark.parametrize("model", [deblur, tv_deblur])
def test_deblurring_gains_up_to_the_border(model):
    data = model.make_data(48)
    problem, x = model.declare(data)
    restored = descend(problem)[x]
    border = np.pad(np.zeros((42, 42), bool), 3, constant_values=True)
    assert psnr(restored, data.truth) > psnr(data.observed, data.truth) + 3
    assert psnr(restored[border], data.truth[border]) > psnr(data.observed[border], data.truth[border])


def test_deblurring_aligns_a_lopsided_even_kernel():
    truth, kernel = picture("camera", 32), np.array([[0.6, 0.1, 0.0, 0.1], [0.0, 0.2, 0.0, 0.0]])
    observed = blurs.blur(truth, kernel)
    assert observed[5, 5] == pytest.approx(np.sum(kernel[::-1, ::-1] * truth[5:7, 4:8]))
    problem, x = deblur.declare(Blurred(observed, kernel), 1e-4)
    assert psnr(descend(problem)[x], truth) > psnr(observed, truth) + 10


def test_counts_beat_their_logarithms():
    data = transmission_ct.make_data(40)
    (problem, x), (linear, z) = transmission_ct.declare(data), transmission_ct.declare_logarithms(data)
    assert psnr(descend(problem)[x], data.truth) > psnr(descend(linear)[z], data.truth) + 1


def test_t2_mapping():
    data = t2_mapping.make_data(24)
    problem, _, rate = t2_mapping.declare(data)
    assert data.error(descend(problem)[rate]) < data.error(t2_mapping.fit_pixels(data.zero_filled)) / 2


def test_waveform_inversion():
    data = waveform_inversion.make_data(20)
    problem, velocity = waveform_inversion.declare(data)
    assert data.error(descend(problem)[velocity]) < data.error(1.0) / 2


def test_the_stored_filters_beat_total_variation_on_a_photograph_left_out():
    assert set(learned_prior.LEFT_OUT).isdisjoint(learned_prior.TRAINING)
    data = simulate(picture("camera")[100:148, 200:248], np.ones((1, 1)), learned_prior.NOISE, 0)
    problem, x = learned_prior.declare(data, lambda x: learned_prior.prior(x, *learned_prior.load()))
    result, plain = descend(problem), learned_prior.at_best_weight(data, mm.total_variation, 0.07)
    assert result.plan.scheme == "3mg"
    assert psnr(result[x], data.truth) > psnr(plain, data.truth) + 0.5


def test_training_improves_the_filters():
    data, gains = simulate(picture("camera", 32), np.ones((1, 1)), learned_prior.NOISE, 0), []
    for steps in (0, 12):
        bank = learned_prior.train(steps, count=3, grid=1)
        problem, x = learned_prior.declare(data, lambda x, bank=bank: learned_prior.prior(x, *bank))
        gains.append(psnr(descend(problem)[x], data.truth))
    assert gains[1] > gains[0] + 0.3


def test_mri():
    data = mri.make_data(64)
    problem, x = mri.declare(data)
    assert psnr(descend(problem)[x], data.truth) > psnr(data.zero_filled, data.truth) + 3


def test_poisson_deconvolution():
    data = poisson_deconvolution.simulate(2000 * picture("hubble_deep_field")[:64, :64], blurs.gaussian(1.5), 1.0, 0)
    problem, x = poisson_deconvolution.declare(data, weight=2e-3)
    restored = descend(problem)[x]
    assert restored.min() >= 0
    assert snr(restored, data.truth) > snr(data.counts - data.background, data.truth) + 1


def test_phase_retrieval():
    data = phase_retrieval.make_data(32)
    problem, image = phase_retrieval.declare(data)
    assert snr(descend(problem)[image], data.truth) > snr(phase_retrieval.MEAN * data.support, data.truth) + 6


def test_the_haar_frame_is_tight():
    frame = phase_retrieval.haar_synthesis(6).todense()
    np.testing.assert_allclose(frame @ frame.T, np.eye(36), atol=1e-14)


def test_seismic_inversion():
    data = seismic_inversion.make_data(64)
    problem, m = seismic_inversion.declare(data)
    before = seismic_inversion.error(data.background, data.truth)
    assert seismic_inversion.error(descend(problem)[m], data.truth) < 0.5 * before


def test_mcp_finds_the_support_and_halves_the_error_of_the_lasso():
    data = sparse_regression.make_data(200)
    fits = (sparse_regression.declare(data, convex) for convex in (False, True))
    mcp, lasso = (descend(problem)[beta] for problem, beta in fits)
    np.testing.assert_array_equal(mcp != 0, data.truth != 0)
    assert snr(mcp, data.truth) > snr(lasso, data.truth) + 6


def test_soot():
    data = soot.make_data()
    problem, z, h = soot.declare(data)
    result = descend(problem, 1e-4)
    assert snr(result[z], data.spikes) > 20
    assert snr(result[h], data.wavelet) > 20


def test_scipy_is_given_the_same_soot_objective():
    data = soot.make_data(60)
    problem, z, h = soot.declare(data)
    point = np.random.default_rng(0).standard_normal(60 + soot.TAPS)

    def declared(point):
        return problem.value({z: point[:60], h: point[60:]})

    value, gradient = soot.value_and_gradient(point, data)
    assert value == pytest.approx(declared(point), rel=1e-12)
    np.testing.assert_allclose(gradient, scipy.optimize.approx_fprime(point, declared, 1e-7), atol=1e-3)


def test_total_least_squares_is_above_30_db_at_convergence():
    data = total_least_squares.make_data(64)
    problem, z, _ = total_least_squares.declare(data)
    assert psnr(data.observed, data.truth) < 25
    assert psnr(descend(problem, 1e-6)[z], data.truth) > 30


@pytest.mark.parametrize(("length", "angle"), [(9, 30), (13, -70)])
def test_blind_deblurring_of_a_known_streak(length, angle):
    truth = picture("camera", 96)
    observed = blurs.blur(truth, blurs.motion(length, angle)) + np.random.default_rng(0).normal(0, 0.003, truth.shape)
    found = blind_deblur.find_streak(observed)
    assert found[0] == pytest.approx(length, abs=1)
    assert found[1] == pytest.approx(angle, abs=5)
    problem, x, h = blind_deblur.declare(blind_deblur.Data(observed, blind_deblur.streak_kernel(*found)))
    result = descend(problem)
    assert psnr(result[x], truth) > psnr(observed, truth) + 3
    assert result[h].min() >= 0
    assert result[h].sum() == pytest.approx(1)


def test_the_clock_moved_sideways():
    rows, columns = blind_deblur.make_data().streak.shape
    assert columns > 4 * rows


def test_unmixed_glucose_follows_hplc():
    data = unmixing.make_data(60)
    problem, amounts, spectra = unmixing.declare(data)
    result = descend(problem)
    glucose = result[amounts][:, unmixing.glucose_component(data, result[spectra])]
    assert min(result[amounts].min(), result[spectra].min()) >= 0
    assert unmixing.against_hplc(data, glucose)[1] > 0.95


def test_a_baseline_is_the_fixed_point_of_reweighting_and_brings_out_glucose():
    data = baseline.make_data(20)
    problem, variable = baseline.declare_smoother(data.absorbance)
    smooth = problem.solve(compiled=False)[variable]
    problem, variable = baseline.declare(smooth)
    found = problem.solve(compiled=False, tol=1e-8)[variable]
    weights, D = np.where(smooth[0] > found[0], baseline.ASYMMETRY, 1.0), np.diff(np.eye(smooth.shape[1]), 2, axis=0)
    expected = np.linalg.solve(np.diag(weights) + baseline.STIFFNESS * D.T @ D, weights * smooth[0])
    np.testing.assert_allclose(found[0], expected, atol=1e-6)
    assert baseline.glucose_band(data, smooth - found)[1] > 0.95 > baseline.glucose_band(data, data.absorbance)[1]


def test_a_trend_has_few_knots_and_bounded_multipliers():
    data = trend.make_data()
    problem, variable = trend.declare(data)
    found = problem.solve()[variable]
    multipliers, knots = (data.log_price - found).cumsum().cumsum(), trend.knots(found)
    assert 5 < len(knots) < 40 and np.abs(multipliers).max() <= trend.WEIGHT * (1 + 1e-6)
    np.testing.assert_allclose(np.abs(multipliers[knots - 1]), trend.WEIGHT, rtol=1e-5)


def test_a_report_tells_runs_that_arrived_from_those_that_did_not(capsys):
    seconds = np.array([0.0, 1.0, 2.0])
    report({"fast": Trace(seconds, np.array([9, 2.01, 2])), "slow": Trace(seconds, np.array([9, 4, 3]))}, 2.0, 0.01)
    printed = capsys.readouterr().out
    assert "fast  1.000 s, 1 iterations" in printed
    assert "slow  50.00% above after 2.0 s" in printed


@pytest.mark.filterwarnings("error::mmops.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("deblur", "--size 32 --motion 5 --angle 20", "PSNR .* before, .* after"),
        ("tv_deblur", "--size 16", "PSNR"),
        ("mri", "--size 32", "PSNR"),
        ("poisson_deconvolution", "--size 32", "PSNR"),
        ("seismic_inversion", "--size 32", "Error in impedance"),
        ("sparse_regression", "--size 50 --compare", "Lasso"),
        ("phase_retrieval", "--size 16 --compare --budget 0.05", "BC-FB"),
        ("soot", "--size 200 --compare --budget 0.02", "SciPy CG"),
        ("total_least_squares", "--size 16 --compare --steps 200 --budget 0.05", "s = 200"),
        ("blind_deblur", "--size 48", "streak"),
        ("transmission_ct", "--size 16", "from counts"),
        ("t2_mapping", "--size 12", "from k-space"),
        ("waveform_inversion", "--size 12", "Error in velocity"),
        ("baseline", "--size 8", "HPLC"),
        ("trend", "--size 200 --robust", "changes of slope"),
        ("unmixing", "--size 20 --components 2", "HPLC"),
    ],
)
def test_each_command_runs(name, arguments, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    importlib.import_module(f"models.{name}").main(arguments.split())
    assert re.search(expected, capsys.readouterr().out)
    assert (tmp_path / "output" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
