"""Eight more imaging jobs, with primal-dual scripts in NumPy, SCICO and SigPy as their peers."""

from collections.abc import Callable, Sequence

import numpy as np
import pylops
import scipy.fft

import mmops as mm
from benchmarks import plain
from benchmarks.plain import squared
from benchmarks.problems import Case
from benchmarks.rivals import Rival, Trace
from models.common import blurs
from models.common.pictures import picture

# The peers' points are judged this often, and a trial run takes the second number of steps.
PERIOD, SMALL_STEPS = 10, 20


def into_balls(dual: np.ndarray, radius: float) -> np.ndarray:
    pairs = dual.reshape(2, -1)
    return (pairs / np.maximum(np.sqrt(pairs[0] ** 2 + pairs[1] ** 2) / radius, 1)).ravel()


def variation(x: np.ndarray) -> float:
    return float(np.hypot(*plain.differences(x.shape).matvec(x.ravel()).reshape(2, -1)).sum())


def chambolle_pock(
    start: np.ndarray,
    weight: float,
    tau: float,
    steps: int,
    prox: Callable[..., np.ndarray] = lambda x, tau: x,
    fit: tuple[pylops.LinearOperator, Callable[..., np.ndarray]] | None = None,
    convexity: float = 0.0,
) -> Rival:
    """For a term with this ``prox``, total variation, and a ``fit``: an operator of norm one with its dual prox."""

    def run(trace: Trace) -> None:
        gradient, x = plain.differences(start.shape), start.ravel()
        ahead, edges, primal, dual = x, np.zeros(2 * x.size), tau, 1 / (8.5 * tau)
        misfit = None if fit is None else np.zeros(fit[0].shape[0])
        for count in range(1, steps + 1):
            edges = into_balls(edges + dual * gradient.matvec(ahead), weight)
            slope = gradient.rmatvec(edges)
            if fit is not None:
                # A blur and a gradient peak at opposite frequencies, so each gets nearly the whole step.
                misfit = fit[1](misfit + 8 * dual * fit[0].matvec(ahead), 8 * dual)
                slope += fit[0].rmatvec(misfit)
            new, theta = prox(x - primal * slope, primal), (1 + 2 * convexity * primal) ** -0.5
            x, ahead, primal, dual = new, new + theta * (new - x), theta * primal, dual / theta
            if count % PERIOD == 0:
                trace.judge(x.reshape(start.shape))

    return run


def scico_pdhg(data: np.ndarray, loss: Callable[..., object], weight: float, tau: float, steps: int) -> Rival:
    """``loss`` takes the module and the data. The first step, which compiles, is not charged."""

    def run(trace: Trace) -> None:
        import jax

        jax.config.update("jax_enable_x64", True)
        import scico.functional
        import scico.linop
        import scico.loss
        import scico.optimize

        y = jax.numpy.asarray(data)
        gradient = scico.linop.FiniteDifference(data.shape, input_dtype=data.dtype, append=0)
        prior = weight * scico.functional.L21Norm()
        solver = scico.optimize.PDHG(loss(scico, y), prior, gradient, tau, 1 / (8 * tau), x0=y)
        solver.step()
        trace.start()
        for count in range(1, steps + 1):
            solver.step()
            if count % PERIOD == 0:
                trace.judge(np.asarray(solver.x))

    return run


def tuned(name: str, make: Callable[[float], Rival], taus: Sequence[float]) -> dict[str, Rival]:
    return {f"{name}, τ = {tau}": make(tau) for tau in taus}


def noisy(name: str, side: int, sigma: float) -> np.ndarray:
    return picture(name, side) + sigma * np.random.default_rng(0).standard_normal((side, side))


def with_variation(fit: Callable[..., mm.Objective], shape: tuple[int, ...], weight: float) -> Callable[[], mm.Problem]:
    return lambda: mm.Problem(fit(x := mm.Variable(shape)) + weight * mm.total_variation(x))


def denoising(small: bool) -> Case:
    y, weight, steps = noisy("astronaut", 16 if small else 512, 0.1), 0.08, SMALL_STEPS if small else 400

    def prox(x: np.ndarray, tau: float) -> np.ndarray:
        return (x + tau * y.ravel()) / (1 + tau)

    rivals = tuned("NumPy primal-dual", lambda tau: chambolle_pock(y, weight, tau, steps, prox, None, 0.35), (1,))
    rivals |= tuned(
        "SCICO PDHG", lambda tau: scico_pdhg(y, lambda s, y: s.loss.SquaredL2Loss(y), weight, tau, steps), (0.02, 0.05)
    )
    declare = with_variation(lambda x: mm.least_squares(x - y), y.shape, weight)
    return Case(f"Denoising {len(y)}²", declare, lambda x: squared(x - y) / 2 + weight * variation(x), rivals, 1e-4)


def inpainting(small: bool) -> Case:
    image, weight, steps = noisy("camera", 16 if small else 256, 0.01), 0.01, SMALL_STEPS if small else 1000
    known = np.random.default_rng(1).random(image.shape) < 0.3
    y = known * image

    def prox(x: np.ndarray, tau: float) -> np.ndarray:
        return (x + tau * y.ravel()) / (1 + tau * known.ravel())

    def loss(scico, data):
        return scico.loss.SquaredL2Loss(data, scico.linop.Diagonal(scico.numpy.array(1.0 * known)))

    def objective(x: np.ndarray) -> float:
        return squared(known * (x - y)) / 2 + weight * variation(x)

    rivals = tuned("NumPy primal-dual", lambda tau: chambolle_pock(y, weight, tau, steps, prox), (1, 2, 5))
    rivals |= tuned("SCICO PDHG", lambda tau: scico_pdhg(y, loss, weight, tau, steps), (2,))
    declare = with_variation(lambda x: mm.least_squares(x - y, weights=known), y.shape, weight)
    return Case(f"Inpainting {len(y)}²", declare, objective, rivals, 1e-4)


def noise_level(small: bool) -> Case:
    y, steps = noisy("camera", 16 if small else 256, 0.1), SMALL_STEPS if small else 1000
    radius = 0.1 * len(y)

    def prox(x: np.ndarray, tau: float) -> np.ndarray:
        misfit = x - y.ravel()
        return y.ravel() + misfit * (radius / max(np.linalg.norm(misfit), radius))

    def objective(x: np.ndarray) -> float:
        return variation(x) if np.linalg.norm(x - y) <= radius * (1 + 1e-9) else np.inf

    rivals = tuned("NumPy primal-dual", lambda tau: chambolle_pock(y, 1, tau, steps, prox), (0.001, 0.003, 0.01))
    declare = with_variation(lambda x: mm.l2_ball(x - y, radius), y.shape, 1)
    return Case(f"Denoising to a noise level {len(y)}²", declare, objective, rivals, 1e-4)


def with_impulses(image: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(0)
    return np.where(rng.random(image.shape) < 0.2, rng.integers(0, 2, image.shape), image)


def impulses(small: bool) -> Case:
    y, weight, steps = with_impulses(picture("astronaut", 16 if small else 256)), 0.6, SMALL_STEPS if small else 1000

    def prox(x: np.ndarray, tau: float) -> np.ndarray:
        return x - np.clip(x - y.ravel(), -tau, tau)

    def loss(scico, data):
        return scico.loss.Loss(data, f=scico.functional.L1Norm())

    rivals = tuned("NumPy primal-dual", lambda tau: chambolle_pock(y, weight, tau, steps, prox), (0.01, 0.02, 0.05))
    rivals |= tuned("SCICO PDHG", lambda tau: scico_pdhg(y, loss, weight, tau, steps), (0.02,))
    declare = with_variation(lambda x: mm.l1(x - y), y.shape, weight)
    return Case(
        f"Impulse noise {len(y)}²", declare, lambda x: np.abs(x - y).sum() + weight * variation(x), rivals, 1e-4
    )


def blurred_impulses(small: bool) -> Case:
    scene, kernel, weight = picture("camera", 20 if small else 192), blurs.gaussian(1.0), 0.1
    blur, reach = plain.blur(kernel, scene.shape), len(kernel) // 2
    y, frame = with_impulses(blur.matvec(scene.ravel())), (slice(reach, -reach),) * 2
    fit, start = (blur, lambda u, sigma: np.clip(u - sigma * y, -1, 1)), np.zeros(scene.shape)

    def objective(x: np.ndarray) -> float:
        return np.abs(blur.matvec(x.ravel()) - y).sum() + weight * variation(x)

    steps = SMALL_STEPS if small else 3000
    rivals = tuned("NumPy primal-dual", lambda tau: chambolle_pock(start, weight, tau, steps, fit=fit), (0.01, 0.03))
    declare = with_variation(lambda x: mm.l1(mm.convolve(kernel, x)[frame].ravel() - y), scene.shape, weight)
    return Case(f"Impulse noise behind a blur {len(scene)}²", declare, objective, rivals, 1e-4)


def super_resolution(small: bool) -> Case:
    scene, kernel, weight = picture("astronaut", 20 if small else 256), blurs.gaussian(1.0), 1e-3
    reach, inner = len(kernel) // 2, len(scene) - len(kernel) + 1
    kept = np.arange(inner * inner).reshape(inner, inner)[::2, ::2].ravel()
    # Keeping a pixel in four halves the norm.
    operator, frame = (
        2 * pylops.Restriction(inner * inner, kept) @ plain.blur(kernel, scene.shape),
        slice(reach, -reach, 2),
    )
    y = operator.matvec(scene.ravel()) / 2 + 0.005 * np.random.default_rng(0).standard_normal(kept.size)
    fit, start = (operator, lambda u, sigma: (u - 2 * sigma * y) / (1 + 4 * sigma)), np.zeros(scene.shape)

    def objective(x: np.ndarray) -> float:
        return squared(operator.matvec(x.ravel()) / 2 - y) / 2 + weight * variation(x)

    steps = SMALL_STEPS if small else 1500
    rivals = tuned("NumPy primal-dual", lambda tau: chambolle_pock(start, weight, tau, steps, fit=fit), (3, 10, 30))
    declare = with_variation(
        lambda x: mm.least_squares(mm.convolve(kernel, x)[frame, frame].ravel() - y), scene.shape, weight
    )
    return Case(f"Super-resolution to {len(scene)}²", declare, objective, rivals, 1e-4)


def sigpy_app(make: Callable[..., object], steps: int) -> Rival:
    """``make`` takes the module. The app's own set-up is charged, since it estimates its step sizes there."""

    def run(trace: Trace) -> None:
        import sigpy.mri

        make(sigpy).alg.update()  # This compiles its kernels.
        trace.start()
        app = make(sigpy)
        for count in range(1, steps + 1):
            app.alg.update()
            if count % PERIOD == 0 or steps < 10 * PERIOD:
                trace.judge(app.x)

    return run


def coil_maps(side: int, count: int) -> np.ndarray:
    plane = np.linspace(-1, 1, side) + 1j * np.linspace(-1, 1, side)[:, None]
    offsets = plane - 1.3 * np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
    maps = np.exp(-(np.abs(offsets) ** 2) / 2 + 1j * np.angle(offsets))
    return maps / np.linalg.norm(maps, axis=0)


def parallel_mri(small: bool) -> Case:
    """SigPy's total variation: anisotropic, with differences that wrap around."""
    side, weight, rng = 16 if small else 128, 2e-3, np.random.default_rng(0)
    maps, lines = coil_maps(side, 4), (rng.random(side) < 0.25) | (abs(np.arange(side) - side // 2) <= side // 16)
    mask = np.broadcast_to(lines[:, None], (side, side))

    def sampled(x: np.ndarray) -> np.ndarray:
        spectra = scipy.fft.fft2(scipy.fft.ifftshift(maps * x, (1, 2)), norm="ortho")
        return mask * scipy.fft.fftshift(spectra, (1, 2))

    y = sampled(picture("camera", side)) + 0.005 * mask * (rng.standard_normal((*maps.shape, 2)) @ [1, 1j])

    def objective(x: np.ndarray) -> float:
        return squared(sampled(x) - y) / 2 + weight * sum(np.abs(x - np.roll(x, 1, axis)).sum() for axis in (0, 1))

    def declare() -> mm.Problem:
        x, shifts = mm.Variable((side, side), dtype=complex), {"ifftshift_before": True, "fftshift_after": True}
        fourier = pylops.signalprocessing.FFTND(maps.shape, axes=(1, 2), norm="ortho", **shifts)
        fit = mm.least_squares(fourier @ (maps * x.broadcast_to(maps.shape)) - y, weights=1.0 * mask)
        steps = [x - pylops.Roll(x.shape, axis=axis, dtype=complex) @ x for axis in (0, 1)]
        return mm.Problem(fit + weight * mm.l1(steps[0]) + weight * mm.l1(steps[1]))

    def make(sigpy):
        return sigpy.mri.app.TotalVariationRecon(y, maps, weight, show_pbar=False)

    return Case(
        f"Parallel MRI {side}², 4 coils",
        declare,
        objective,
        {"SigPy": sigpy_app(make, SMALL_STEPS if small else 3000)},
        1e-4,
    )


def radial_mri(small: bool) -> Case:
    """Both sides apply SigPy's NUFFT, which to mmops is an opaque operator."""
    import sigpy.mri

    side, weight = 16 if small else 128, 0.01
    maps, coordinates = coil_maps(side, 4), sigpy.mri.radial((side // 2, 2 * side, 2), (side, side))
    sense = sigpy.mri.linop.Sense(maps, coord=coordinates)
    y = sense(picture("camera", side) + 0j)
    y += 0.005 * (np.random.default_rng(0).standard_normal((*y.shape, 2)) @ [1, 1j])

    def declare() -> mm.Problem:
        maps = (lambda x: sense(x.reshape(side, side)).ravel()), lambda u: sense.H(u.reshape(y.shape)).ravel()
        x, operator = (
            mm.Variable(side * side, dtype=complex),
            pylops.FunctionOperator(*maps, y.size, side * side, dtype=complex),
        )
        return mm.Problem(mm.least_squares(operator @ x - y.ravel()) + weight * mm.least_squares(x))

    def objective(x: np.ndarray) -> float:
        return squared(sense(x.reshape(side, side)) - y) / 2 + weight * squared(x) / 2

    def make(sigpy):
        return sigpy.mri.app.SenseRecon(y, maps, weight, coord=coordinates, max_iter=1000, show_pbar=False)

    return Case(
        f"Radial MRI {side}², 4 coils",
        declare,
        objective,
        {"SigPy": sigpy_app(make, SMALL_STEPS if small else 300)},
        1e-4,
    )


CASES: dict[str, Callable[[bool], Case]] = {
    "denoise": denoising,
    "noise-level": noise_level,
    "inpaint": inpainting,
    "impulse": impulses,
    "blurred-impulse": blurred_impulses,
    "super-resolution": super_resolution,
    "parallel-mri": parallel_mri,
    "radial-mri": radial_mri,
}
