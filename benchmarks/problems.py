"""Nine problems, each as an mmops model, as a NumPy objective that judges every answer, and for its peers."""

import dataclasses
import importlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pylops
import scipy.fft
import scipy.sparse

import mmops as mm
from benchmarks import plain
from benchmarks.plain import barrier, squared
from benchmarks.rivals import Rival, Trace, largest_eigenvalue, pyproximal_fista, scipy_method, soft_threshold
from models import deblur, mri, phase_retrieval, poisson_deconvolution, soot, sparse_regression, tv_deblur
from models import total_least_squares as tls
from models.common import blurs
from models.common.pictures import picture
from models.common.restoration import simulate


@dataclass(frozen=True)
class Case:
    """``objective`` takes the problem's variables in order. The line is ``slack`` above the peers' lowest value."""

    title: str
    declare: Callable[[], mm.Problem]
    objective: Callable[..., float]
    rivals: dict[str, Rival]
    slack: float


def comet(radius: int) -> np.ndarray:
    """A blur with a curved tail, which is neither symmetric nor separable."""
    rows, columns = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    spots = [np.exp(-((rows - t * t / 4) ** 2 + (columns - t) ** 2) / 2 - t / 2) for t in range(radius - 1)]
    return np.sum(spots, axis=0) / np.sum(spots)


def deblurring(small: bool) -> Case:
    data = deblur.make_data(16 if small else 512)
    start = blurs.extend(data.observed, data.kernel.shape)[0]
    blur, gradient = plain.blur(data.kernel, start.shape), plain.differences(start.shape)

    def both(x: np.ndarray) -> tuple[float, np.ndarray]:
        residual = blur.matvec(x) - data.observed.ravel()
        prior, slope = plain.edge_prior(gradient, x, deblur.WEIGHT, 0.01)
        return squared(residual) / 2 + prior, blur.rmatvec(residual) + slope

    rivals = {f"SciPy {name}": scipy_method(name, both, start, 20 if small else 200) for name in ("L-BFGS-B", "CG")}
    title = f"Deblurring {len(data.observed)}², Gaussian blur"
    return Case(title, lambda: deblur.declare(data)[0], lambda x: both(x.ravel())[0], rivals, 1e-5)


def phase(small: bool) -> Case:
    data = phase_retrieval.make_data(12 if small else 128, source="coins")
    inside = np.repeat(data.support.reshape(-1, 1), 4, axis=1)
    start, frame = inside * [phase_retrieval.MEAN, 0, 0, 0], phase_retrieval.haar_synthesis(len(data.support)).A
    # SciPy multiplies a real vector faster by the stacked real and imaginary parts.
    rays = scipy.sparse.vstack([data.projector.A.real, data.projector.A.imag], "csr")
    rays.eliminate_zeros()

    def field(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = (rays @ (frame @ x.ravel())).reshape(2, -1)
        return parts, np.sqrt(parts[0] ** 2 + parts[1] ** 2 + 0.1**2)

    def objective(x: np.ndarray) -> float:
        x, (parts, moduli) = x.reshape(-1, 4), field(x)
        prior = squared(x[:, 0] - start[:, 0]) + phase_retrieval.WEIGHT * np.abs(x[:, 1:]).sum()
        fit = (squared(parts) + squared(data.moduli)) / 2 - np.sum(data.moduli * moduli)
        return fit + prior + barrier(x[~inside] == 0)

    def pulled_back(parts: np.ndarray) -> np.ndarray:
        return frame.T @ (rays.T @ parts.ravel())

    def gradient(x: np.ndarray) -> np.ndarray:
        parts, moduli = field(x)
        return pulled_back(parts * (1 - data.moduli / moduli))

    def prox(x: np.ndarray, step: float) -> np.ndarray:
        new = soft_threshold(x, step * phase_retrieval.WEIGHT).reshape(-1, 4)
        new[:, 0] = (x[::4] + 2 * step * start[:, 0]) / (1 + 2 * step)
        return (new * inside).ravel()

    def lipschitz() -> float:
        return largest_eigenvalue(lambda x: inside.ravel() * pulled_back(field(inside.ravel() * x)[0]), start.size)

    rivals = {"PyProximal FISTA": pyproximal_fista(gradient, prox, lipschitz, start, 20 if small else 1000)}
    title = f"Phase retrieval {len(data.support)}²"
    return Case(title, lambda: phase_retrieval.declare(data)[0], objective, rivals, 1e-4)


def total_least_squares(small: bool) -> Case:
    data = tls.make_data(16 if small else 256, source="astronaut")
    shape, ridge, trust = data.observed.shape, 0.02 * tls.IMAGE_NOISE**2, (tls.IMAGE_NOISE / tls.KERNEL_NOISE) ** 2
    kernels = np.zeros((1 + data.rings.shape[1], *shape))
    kernels[:, :5, :5] = [data.kernel, *data.rings.T.reshape(-1, 5, 5)]
    spectra = scipy.fft.rfft2(np.roll(kernels, (-2, -2), (1, 2))).real

    def filtered(image: np.ndarray, response: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft2(response * scipy.fft.rfft2(image), shape)

    def response(u: np.ndarray) -> np.ndarray:
        return spectra[0] + np.einsum("i,ijk", u, spectra[1:])

    def objective(z: np.ndarray, u: np.ndarray) -> float:
        misfit = squared(filtered(z, response(u)) - data.observed)
        return (misfit + ridge * squared(z) + trust * squared(u)) / tls.IMAGE_NOISE**2

    def alternating(inner_steps: Callable[[int], int], sweeps: int) -> Rival:
        """Accelerated gradient steps on the image, each a pair of FFTs, and then the exact kernel."""

        def run(trace: Trace) -> None:
            z, u = data.observed, np.zeros(len(spectra) - 1)
            for sweep in range(3 if small else sweeps):
                normal = response(u) ** 2 + ridge
                contraction, pull = 1 - normal / normal.max(), filtered(data.observed, response(u) / normal.max())
                ahead, t = z, 1.0
                for _ in range(inner_steps(sweep)):
                    previous, z, earlier, t = z, filtered(ahead, contraction) + pull, t, 0.5 + np.sqrt(0.25 + t * t)
                    ahead = z + (earlier - 1) / t * (z - previous)
                images = filtered(z, spectra).reshape(len(spectra), -1)
                gram = images[1:] @ images[1:].T + trust * np.eye(u.size)
                u = np.linalg.solve(gram, images[1:] @ (data.observed.ravel() - images[0]))
                trace.judge(z, u)

        return run

    rivals = {"SPA": alternating(lambda _: 1, 500), "NAM-AG": alternating(lambda k: 99 + 2 ** (k // 10), 70)}
    return Case(f"Total least squares {shape[0]}²", lambda: tls.declare_published(data)[0], objective, rivals, 1e-3)


def blind_deconvolution(small: bool) -> Case:
    data = soot.make_data(200 if small else 50_000)

    def both(point: np.ndarray) -> tuple[float, np.ndarray]:
        return soot.value_and_gradient(point, data)

    start, steps = np.concatenate(data.start), 20 if small else 1000
    rivals = {f"SciPy {name}": scipy_method(name, both, start, steps) for name in ("L-BFGS-B", "CG")}
    title = f"SOOT, {data.trace.size:,} samples"
    return Case(title, lambda: soot.declare(data)[0], lambda z, h: both(np.r_[z, h])[0], rivals, soot.SLACK)


def compressed_sensing(small: bool) -> Case:
    data = mri.make_data(32 if small else 256, source="camera")
    levels = (len(data.mask) // mri.COARSEST).bit_length() - 1
    wavelets = pylops.signalprocessing.DWT2D(data.mask.shape, wavelet="db2", level=levels, dtype=complex)
    samples = np.zeros(data.mask.shape, complex)
    samples[data.mask] = data.samples

    def residual(x: np.ndarray) -> np.ndarray:
        return data.mask * scipy.fft.fft2(x.reshape(samples.shape), norm="ortho", workers=-1) - samples

    def objective(x: np.ndarray) -> float:
        return squared(residual(x)) / 2 + mri.WEIGHT * np.abs(wavelets.matvec(x.ravel())).sum()

    fista = pyproximal_fista(
        lambda x: scipy.fft.ifft2(residual(x), norm="ortho", workers=-1).ravel(),
        lambda x, step: wavelets.rmatvec(soft_threshold(wavelets.matvec(x), step * mri.WEIGHT)),
        lambda: 1.0,
        data.zero_filled,
        20 if small else 500,
    )
    return Case(f"MRI {len(samples)}²", lambda: mri.declare(data)[0], objective, {"PyProximal FISTA": fista}, 1e-5)


def total_variation(small: bool) -> Case:
    data = simulate(picture("astronaut", 16 if small else 256), blurs.motion(9, 30), 0.01, 0)
    start, observed = blurs.extend(data.observed, data.kernel.shape)[0].clip(0, 1), data.observed.ravel()
    blur, gradient = plain.blur(data.kernel, start.shape), plain.differences(start.shape)

    def objective(x: np.ndarray) -> float:
        variation = np.hypot(*gradient.matvec(x.ravel()).reshape(2, -1)).sum()
        fit = squared(blur.matvec(x.ravel()) - observed) / 2
        return fit + tv_deblur.WEIGHT * variation + barrier((x >= 0) & (x <= 1))

    def primal_dual(tau: float) -> Rival:
        def run(trace: Trace) -> None:
            import pyproximal

            # Scaled to norm 1, the two operators peak at opposite frequencies, so their stack's norm is near 1 too.
            stack = pylops.VStack([blur, gradient * 8**-0.5])
            terms = [pyproximal.L2(b=observed), pyproximal.L21(2, tv_deblur.WEIGHT * 8**0.5)]
            dual = pyproximal.VStack(terms, nn=[blur.shape[0], gradient.shape[0]])
            trace.start()
            pyproximal.optimization.primaldual.PrimalDual(
                pyproximal.Box(0, 1), dual, stack, start.ravel(), tau, 0.95 / tau,
                niter=20 if small else 700, callback=trace.judge,
            )  # fmt: skip

        return run

    rivals = {f"PyProximal primal-dual, τ = {tau}": primal_dual(tau) for tau in (6, 15, 40)}
    title = f"Total variation {len(data.observed)}², oblique motion blur"
    return Case(title, lambda: tv_deblur.declare(data)[0], objective, rivals, 1e-4)


def poisson(small: bool) -> Case:
    model = poisson_deconvolution
    data = model.simulate(model.PEAK * picture("hubble_deep_field", 16 if small else 384), comet(5), 1.0, 0)
    start = np.full(blurs.extend(data.counts, data.kernel.shape)[0].shape, data.counts.mean())
    blur, gradient, counts = plain.blur(data.kernel, start.shape), plain.differences(start.shape), data.counts.ravel()
    constant = np.sum(counts * np.log(counts.clip(1)) - counts)

    def both(x: np.ndarray) -> tuple[float, np.ndarray]:
        mean, (prior, slope) = blur.matvec(x) + data.background, plain.edge_prior(gradient, x, model.WEIGHT, 1.0)
        return np.sum(mean - counts * np.log(mean)) + constant + prior, blur.rmatvec(1 - counts / mean) + slope

    rivals = {"SciPy L-BFGS-B": scipy_method("L-BFGS-B", both, start, 20 if small else 250, lower=0)}
    title = f"Poisson {len(data.counts)}², asymmetric blur"
    return Case(title, lambda: model.declare(data)[0], lambda x: both(x.ravel())[0] + barrier(x >= 0), rivals, 1e-5)


def factorisation(small: bool) -> Case:
    (count, rank), rng = (30, 3) if small else (6000, 20), np.random.default_rng(0)
    windows = np.lib.stride_tricks.sliding_window_view(picture("coffee"), (16, 16))
    patches = windows[rng.integers(len(windows), size=count), rng.integers(windows.shape[1], size=count)]
    patches = patches.reshape(count, -1)
    starts = [rng.uniform(0, 2 * np.sqrt(patches.mean() / rank), shape) for shape in ((count, rank), (rank, 256))]

    def declare() -> mm.Problem:
        left, right = (mm.Variable(start.shape, init=start) for start in starts)
        return mm.Problem(mm.least_squares(left @ right - patches) + mm.nonnegative(left) + mm.nonnegative(right))

    def objective(left: np.ndarray, right: np.ndarray) -> float:
        return squared(left @ right - patches) / 2 + barrier(left >= 0) + barrier(right >= 0)

    def coordinate_descent(trace: Trace) -> None:
        from sklearn.decomposition import non_negative_factorization

        factors = [start.copy() for start in starts]
        trace.start()
        for _ in range(2 if small else 30):
            *factors, _ = non_negative_factorization(patches, *factors, rank, init="custom", tol=0, max_iter=25)
            trace.judge(*factors)

    return Case(f"NMF {count:,} × 256, rank {rank}", declare, objective, {"scikit-learn": coordinate_descent}, 5e-3)


def lasso(small: bool) -> Case:
    data = sparse_regression.make_data(25 if small else 2000)
    # The peers want columns to be contiguous, and would be charged for the copy.
    data = dataclasses.replace(data, design=np.asfortranarray(data.design))
    samples, features = data.design.shape
    level = sparse_regression.NOISE * np.sqrt(2 * np.log(features) / samples)

    def objective(beta: np.ndarray) -> float:
        return squared(data.design @ beta - data.response) / (2 * samples) + level * np.abs(beta).sum()

    def estimator(module: str, **settings: Any) -> Rival:
        """Separate fits over a range of tolerances, of which the quickest to reach the line counts."""

        def run(trace: Trace) -> None:
            fitter = importlib.import_module(module).Lasso
            for tol, _ in itertools.product(np.geomspace(1e-1, 1e-7, 7), range(2)):
                trace.start()
                fit = fitter(level, fit_intercept=False, tol=tol, **settings).fit(data.design, data.response)
                trace.judge(fit.coef_)

        return run

    rivals = {"skglm": estimator("skglm"), "scikit-learn": estimator("sklearn.linear_model", copy_X=False)}
    title = f"Lasso, dense {samples:,} × {features:,}"
    return Case(title, lambda: sparse_regression.declare(data, convex=True)[0], objective, rivals, 1e-6)


CASES: dict[str, Callable[[bool], Case]] = {
    "deblur": deblurring,
    "phase": phase,
    "tls": total_least_squares,
    "soot": blind_deconvolution,
    "mri": compressed_sensing,
    "tv": total_variation,
    "poisson": poisson,
    "nmf": factorisation,
    "lasso": lasso,
}
