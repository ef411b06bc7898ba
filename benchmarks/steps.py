"""Iterations and operator applications of each kind of step. They are counts, so they do not depend on the machine."""

import warnings
from collections.abc import Sequence

import numpy as np
import pylops

import mmops as mm
from benchmarks.measuring import heading, row

SIDE = 48
SHAPE = (SIDE, SIDE)


class Counter:
    """Wraps operators so that their structure is hidden and their applications are counted."""

    def __init__(self):
        self.count = 0

    def __call__(self, operator):
        operator = pylops.MatrixMult(operator) if isinstance(operator, np.ndarray) else operator

        def counted(apply):
            def run(vector):
                self.count += 1
                return apply(vector)

            return run

        return pylops.FunctionOperator(counted(operator.matvec), counted(operator.rmatvec), *operator.shape)


def scene(rng):
    """A blocky image with a ramp, a blur, and the blurred image."""
    image = np.kron(rng.random((6, 6)), np.ones((8, 8))) * np.linspace(0.5, 1, SIDE)
    taps = np.exp(-(np.arange(-4, 5) ** 2) / 4)
    blur = pylops.signalprocessing.Convolve2D(SHAPE, np.outer(taps, taps) / taps.sum() ** 2, offset=(4, 4))
    return image, blur, (blur @ image + 0.01 * rng.standard_normal(SHAPE)).ravel()


def deblurring(prior, **options):
    def case(rng, wrap):
        (_, blur, y), x = scene(rng), mm.Variable(SHAPE)
        return mm.least_squares(wrap(blur) @ x.ravel() - y) + prior(x), options

    return case


def smooth_variation(x):
    return 2e-3 * mm.hyperbolic(pylops.Gradient(SHAPE, kind="forward") @ x, delta=0.01)


def counts(prior):
    def case(rng, wrap):
        (image, blur, _), x = scene(rng), mm.Variable(SHAPE, init=np.full(SHAPE, 20.0))
        y = rng.poisson(50 * (blur @ image).ravel() + 1)
        return mm.poisson(wrap(blur) @ x.ravel() + 1, y) + prior(x) + mm.nonnegative(x), {}

    return case


def regression(prior, fit=mm.least_squares, stored=False, rows=200, **options):
    def case(rng, wrap):
        A = (rng.standard_normal((rows, 800)) + 0.3 * rng.standard_normal((rows, 1))) / rows**0.5
        y, x = A @ (rng.standard_normal(800) * (rng.random(800) < 0.04)), mm.Variable(800)
        y += 0.03 * rng.standard_normal(rows)
        return fit((A if stored else wrap(A)) @ x - y) + prior(x), options

    return case


def blind_deconvolution(prior, **options):
    def case(rng, wrap):
        wavelet = np.sinc(np.linspace(-3, 3, 21)) * np.hanning(21)
        spikes = rng.standard_normal(600) * (rng.random(600) < 0.05)
        y = np.convolve(spikes, wavelet, "same") + 0.02 * rng.standard_normal(600)
        z, h = mm.Variable(600, init=y / 3), mm.Variable(21, init=np.hanning(21) ** 6)
        return mm.least_squares(mm.convolve(h, z) - y) + prior(z) + 0.5 * mm.least_squares(h), options

    return case


def factorisation(fit, prior, noise=0.05):
    def case(rng, wrap):
        Y = rng.random((60, 4)) @ rng.random((4, 50)) + noise * rng.standard_normal((60, 50))
        U, V = mm.Variable((60, 4), init=rng.random((60, 4))), mm.Variable((4, 50), init=rng.random((4, 50)))
        return fit(U @ V - Y) + prior(U) + prior(V), {}

    return case


def impulse_noise(rng, wrap):
    y, x = np.where(rng.random(SHAPE) < 0.2, 1.0, scene(rng)[0]), mm.Variable(SHAPE)
    gradient = wrap(pylops.Gradient(SHAPE, kind="forward")) @ x.ravel()
    return mm.l1(x - y) + 0.6 * mm.l21(gradient.reshape(2, -1), axis=0), {}


def noise_level(rng, wrap):
    (_, blur, y), x = scene(rng), mm.Variable(SHAPE)
    return mm.total_variation(x) + mm.l2_ball(wrap(blur) @ x.ravel() - y, 0.011 * SIDE), {}


def monotone_rows(rng, wrap):
    y, x = np.sort(scene(rng)[0]) + 0.1 * rng.standard_normal(SHAPE), mm.Variable(SHAPE)
    slopes = wrap(pylops.FirstDerivative(SHAPE, axis=1, kind="forward")) @ x.ravel()
    return mm.least_squares(x - y) + smooth_variation(x) + mm.nonnegative(slopes), {}


def ridge(x):
    return 0.05 * mm.least_squares(x)


# Each makes an objective and the options that bring out the step named.
CASES = {
    "conjugate gradients": deblurring(lambda x: 1e-3 * mm.least_squares(x)),
    "3MG": deblurring(smooth_variation),
    "3MG, robust fit": regression(ridge, fit=lambda e: mm.huber(e, 0.02)),
    "3MG, published": deblurring(smooth_variation, accelerate=False),
    "B2MS": blind_deconvolution(lambda z: 0.05 * mm.hyperbolic(z, 0.01), scheme="b2ms"),
    "NAM": blind_deconvolution(lambda z: 0.05 * mm.hyperbolic(z, 0.01) + ridge(z), inner_method="cg"),
    "NAM-AG, published": blind_deconvolution(ridge, scheme="nam", accelerate=False, doubling=0),
    "VMFB, published": regression(lambda x: 0.1 * mm.l1(x), accelerate=False),
    "FISTA": deblurring(lambda x: 0.02 * mm.nuclear(x)),
    "FISTA, in blocks": blind_deconvolution(lambda z: 0.05 * mm.l1(z)),
    "L-BFGS, bounds": deblurring(lambda x: smooth_variation(x) + mm.box(x, 0.1, 0.7)),
    "L-BFGS, counts": counts(lambda x: 20 * smooth_variation(x / 50) * 50),
    "L-BFGS, lasso": regression(lambda x: 0.02 * mm.l1(x)),
    "L-BFGS, groups": regression(lambda x: 0.04 * mm.l21(x.reshape(4, -1), axis=0)),
    "coordinate sweeps": regression(lambda x: 0.02 * mm.l1(x), stored=True),
    "coordinate sweeps, robust": regression(lambda x: 0.01 * mm.l1(x), lambda e: mm.huber(e, 0.02), stored=True),
    "HALS": factorisation(mm.least_squares, mm.nonnegative),
    "alternating least squares": factorisation(mm.least_squares, ridge),
    "inexact prox": deblurring(lambda x: 2e-3 * mm.total_variation(x)),
    "inexact prox, fused": deblurring(lambda x: 2e-3 * mm.total_variation(x) + mm.box(x, 0, 1), compiled=True),
    "inexact prox, counts": counts(lambda x: 0.04 * mm.total_variation(x)),
    "PDHG": impulse_noise,
    "PDHG, ball": noise_level,
    "PDHG, smooth terms": monotone_rows,
    "prox-linear": factorisation(mm.l1, ridge),
}


def work(name, accuracy=1e-5, seed=0, most=3000, lowest=None):
    """The iterations and applications that bring the case within ``accuracy`` of ``lowest``, and that value.

    By default ``lowest`` is the end of a run with a tight tolerance.
    """
    counter, applications = Counter(), [0]
    objective, options = CASES[name](np.random.default_rng(seed), counter)

    def note(state):
        applications.append(counter.count)
        return lowest is not None and state.value <= lowest * (1 + accuracy)

    with warnings.catch_warnings(action="ignore"):
        result = mm.Problem(objective).solve(tol=1e-7 * (lowest is None), max_iter=most, callback=note, **options)
    reached = np.flatnonzero(result.history.value <= (result.value if lowest is None else lowest) * (1 + accuracy))
    iterations = int(reached[0]) if reached.size else result.iterations
    return iterations, applications[iterations], result.value


PARTS = tuple(CASES)


def run(parts: Sequence[str], small: bool) -> None:
    heading("Step", "Iterations to 1e-5", "Applications of the opaque operator")
    for name in parts[:2] if small else parts:
        iterations, applications, _ = work(name, most=30 if small else 3000)
        row(name, f"{iterations:,}", f"{applications:,}" if applications else "none")
