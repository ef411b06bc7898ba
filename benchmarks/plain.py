"""The image models' operators and priors in NumPy and SciPy, written for speed and sharing no code with mmops."""

import numpy as np
import pylops
import scipy.fft


def blur(kernel: np.ndarray, scene_shape: tuple[int, ...]) -> pylops.LinearOperator:
    """The pixels that see nothing beyond the scene. The kernel is transformed once, and the FFTs use every core."""
    padded = [scipy.fft.next_fast_len(length, real=True) for length in scene_shape]
    spectrum = scipy.fft.rfft2(kernel, padded)
    conjugate, canvas = spectrum.conj(), np.zeros(padded)
    seen = tuple(slice(taps - 1, length) for taps, length in zip(kernel.shape, scene_shape, strict=True))

    def filtered(image: np.ndarray, response: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft2(response * scipy.fft.rfft2(image, padded, workers=-1), padded, workers=-1)

    def forward(scene: np.ndarray) -> np.ndarray:
        return filtered(scene.reshape(scene_shape), spectrum)[seen].ravel()

    def adjoint(image: np.ndarray) -> np.ndarray:
        canvas[seen] = image.reshape(canvas[seen].shape)
        return filtered(canvas, conjugate)[: scene_shape[0], : scene_shape[1]].ravel()

    return pylops.FunctionOperator(forward, adjoint, canvas[seen].size, int(np.prod(scene_shape)))


def differences(shape: tuple[int, ...]) -> pylops.LinearOperator:
    """Forward differences down and across an image, zero at its far edges."""

    def forward(flat: np.ndarray) -> np.ndarray:
        image, steps = flat.reshape(shape), np.zeros((2, *shape))
        np.subtract(image[1:], image[:-1], out=steps[0, :-1])
        np.subtract(image[:, 1:], image[:, :-1], out=steps[1, :, :-1])
        return steps.ravel()

    def adjoint(flat: np.ndarray) -> np.ndarray:
        (down, across), image = flat.reshape(2, *shape), np.zeros(shape)
        image[1:] = down[:-1]
        image[:-1] -= down[:-1]
        image[:, 1:] += across[:, :-1]
        image[:, :-1] -= across[:, :-1]
        return image.ravel()

    size = int(np.prod(shape))
    return pylops.FunctionOperator(forward, adjoint, 2 * size, size)


def edge_prior(gradient: pylops.LinearOperator, x: np.ndarray, weight: float, delta: float) -> tuple[float, np.ndarray]:
    """The value and gradient of ``weight * hyperbolic(gradient @ x, delta, axis=0)``."""
    steps = gradient.matvec(x).reshape(2, -1)
    length = np.sqrt(steps[0] ** 2 + steps[1] ** 2 + delta**2)
    return weight * (length.sum() - delta * length.size), gradient.rmatvec((steps * (weight / length)).ravel())


def barrier(inside: np.ndarray) -> float:
    return 0.0 if inside.all() else np.inf


def squared(array: np.ndarray) -> float:
    """The squared norm, without BLAS, whose spinning threads would slow the FFTs'."""
    flat = np.ascontiguousarray(array).reshape(-1).view(float)
    return float(np.einsum("i,i", flat, flat))
