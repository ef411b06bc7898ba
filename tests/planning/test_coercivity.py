import itertools

import numpy as np
import pylops
import pytest
import scipy.sparse
from pylops.signalprocessing import DWT2D, FFT2D, Convolve2D

import mmops as mm
from tests.support import Counted

rng = np.random.default_rng(0)
ls, tv = mm.least_squares, mm.total_variation
SHAPE, N = (48, 40), 48 * 40
x, z, b = mm.Variable(20, name="x"), mm.Variable(20, name="z"), mm.Variable((), name="b")
long, flat, image = mm.Variable(3000), mm.Variable(N), mm.Variable(SHAPE, init=1.0)
wave, colour, single = mm.Variable(SHAPE, dtype=complex), mm.Variable((*SHAPE, 3)), mm.Variable(SHAPE, dtype="f4")
wide, kernel = mm.Variable(300), mm.Variable((3, 3), init=1 / 9)
U, V = mm.Variable((20, 2)), mm.Variable((2, 15))
A, TALL, Y = rng.standard_normal((30, 20)), rng.standard_normal((900, 300)), rng.random((20, 15))
MASK, TAPS = rng.random(SHAPE) < 0.2, np.outer(np.hanning(9), np.hanning(9)) / 16
BLUR, EDGES = Convolve2D(SHAPE, TAPS, offset=(4, 4)), pylops.FirstDerivative(SHAPE, axis=0, kind="forward")
FORWARD, CENTRED, LAPLACIAN = pylops.Gradient(SHAPE, kind="forward"), pylops.Gradient(SHAPE), pylops.Laplacian(SHAPE)
RAYS = scipy.sparse.random(500, N, 0.05, random_state=0, format="csr")
SPARSE = scipy.sparse.random(30_000, 3000, 0.003, random_state=np.random.default_rng(0), format="csr")
FIRST = scipy.sparse.diags([-1.0, 1.0], [0, 1], (2999, 3000), format="csr")
THIRD = FIRST[:-2, :-2] @ FIRST[:-1, :-1] @ FIRST
CUT = FIRST[np.arange(2999) != 1000]
DATES = np.column_stack([np.ones(50), 1.7e9 + np.arange(50)])
NO_MEAN = np.ones(SHAPE) * MASK
NO_MEAN[0, 0] = 0
ROW = np.zeros(SHAPE)
ROW[7] = 1


def fit(variable, weights=MASK):
    return ls(variable - 1, weights=weights)


def spectrum(variable, weights):
    return ls(FFT2D(SHAPE) @ variable - 1, weights=weights)


def uncertain_blur(modes):
    taps = (modes @ x[:2]).reshape(3, 3) + 1 / 9
    return ls(mm.convolve(taps, image, boundary="periodic") - 1) + ls(x) + tv(image)


COERCIVE = {
    "uncertain blur of fixed sum": (lambda: uncertain_blur(A[:9, :2] - A[:9, :2].mean(0)), "estimated"),
    "tall matrix": (lambda: ls(TALL @ wide - 1), "proven"),
    "ill-conditioned matrix": (lambda: ls(DATES @ mm.Variable(2) - 1), "proven"),
    "matrix on many columns": (lambda: ls(TALL @ mm.Variable((300, 4)) - 1), "proven"),
    "sparse matrix": (lambda: ls(SPARSE @ long - 1), "estimated"),
    "intercept": (lambda: mm.huber(TALL @ wide + b.broadcast_to(900) - 1, 1.0), "proven"),
    "unpenalised entry": (lambda: ls(TALL[:50] @ wide - 1) + mm.l1(wide[1:]), "proven"),
    "inpainting": (lambda: fit(image) + tv(image), "proven"),
    "exact inpainting": (lambda: mm.box(image[MASK], 0.5, 0.5) + tv(image), "proven"),
    "single precision": (lambda: fit(single) + ls(pylops.Laplacian(SHAPE, dtype="f4") @ single), "estimated"),
    "colour": (lambda: fit(colour, MASK[..., None]) + tv(colour, axes=(0, 1)), "estimated"),
    "deblurring": (lambda: ls(BLUR @ image - 1) + mm.hyperbolic(FORWARD @ image, 0.1), "proven"),
    "opaque blur": (lambda: ls(Counted(BLUR) @ image - 1) + tv(image), "estimated"),
    "opaque prior": (lambda: fit(image) + ls(Counted(FORWARD) @ image), "estimated"),
    "centred differences": (lambda: fit(image) + ls(CENTRED @ image), "estimated"),
    "Laplacian": (lambda: fit(image) + ls(LAPLACIAN @ image), "estimated"),
    "Laplacian of a flat variable": (lambda: ls(RAYS @ flat - 1) + ls(LAPLACIAN @ flat), "estimated"),
    "slices": (lambda: fit(image) + ls(image[1:] - image[:-1]) + mm.l1(image[:, 1:] - image[:, :-1]), "estimated"),
    "sparse differences": (lambda: ls(long[[0, 2000]] - 1) + mm.l1(CUT @ long), "proven"),
    "third differences": (lambda: ls(long[::1000] - 1) + ls(THIRD @ long), "estimated"),
    "sampled spectrum": (lambda: spectrum(wave, 1 - NO_MEAN) + tv(wave), "proven"),
    "ball behind a sampling": (lambda: mm.l2_ball(image[MASK] - 1, 0.1) + tv(image), "proven"),
    "Poisson": (lambda: mm.poisson(BLUR @ image + 0.1, 1.0 * MASK) + mm.nonnegative(image), "proven"),
    "nonnegative rays": (lambda: ls(1 - RAYS @ flat) + mm.nonnegative(flat), "proven"),
    "wavelets": (lambda: fit(image) + mm.l1(DWT2D(SHAPE, wavelet="db2", level=2) @ image), "proven"),
    "opaque frame": (lambda: fit(image) + mm.l1(Counted(FFT2D(SHAPE)) @ image), "estimated"),
    "box behind a matrix": (lambda: mm.logistic(x, 1.0) + mm.box(A @ x, -1, 1), "proven"),
    "sum and difference": (lambda: ls(x + z - 1) + mm.huber(x - z, 1.0), "proven"),
    "one variable holds another": (lambda: ls(image + wave.real - 1) + mm.l1(wave), "proven"),
    "penalised factors": (lambda: ls(U @ V - Y) + ls(U) + mm.box(V, 0, 1), "proven"),
    "blind deblurring": (lambda: ls(mm.convolve(kernel, image) - 1) + tv(image) + mm.simplex(kernel), "estimated"),
    "linear term beside a ridge": (lambda: mm.quadratic(x, np.zeros((20, 20)), np.ones(20)) + ls(x), "proven"),
    "linear term on a simplex": (lambda: mm.quadratic(x, np.zeros((20, 20)), np.ones(20)) + mm.simplex(x), "proven"),
}

FLAT = {
    "uncertain blur of any sum": lambda: uncertain_blur(A[:9, :2]),
    "wide matrix": lambda: ls(TALL[:299] @ wide - 1),
    "repeated column": lambda: ls(TALL[:, [*range(299), 0]] @ wide - 1),
    "repeated sparse column": lambda: ls(SPARSE[:, [*range(2999), 0]] @ long - 1),
    "intercept twice": lambda: ls(np.column_stack([TALL[:, 1:], np.ones(900)]) @ wide + b.broadcast_to(900) - 1),
    "too few weights": lambda: ls(TALL @ wide - 1, weights=np.arange(900) < 299),
    "opaque of low rank": lambda: ls(Counted(pylops.MatrixMult(TALL[:, :5] @ TALL[:5])) @ wide - 1),
    "prior alone": lambda: tv(image) + mm.nonnegative(image),
    "fit that misses the mean": lambda: ls(EDGES @ BLUR.H @ EDGES @ image - 1) + tv(image),
    "spectrum without the mean": lambda: spectrum(wave, NO_MEAN) + tv(wave),
    "channel that is not seen": lambda: fit(colour, MASK[..., None] * [1, 1, 0]) + tv(colour, axes=(0, 1)),
    "opaque prior alone": lambda: ls(Counted(FORWARD) @ image),
    "checkerboard": lambda: ls(image[::2, ::2] - 1) + ls(CENTRED @ image),
    "Laplacian and one row": lambda: fit(image, ROW) + ls(LAPLACIAN @ image),
    "Laplacian of the interior": lambda: fit(image, np.eye(*SHAPE)) + ls((LAPLACIAN @ image)[1:-1, 1:-1]),
    "differences along one axis": lambda: ls(image[:, :-1] - 1) + ls(EDGES @ image),
    "graph in two parts": lambda: ls(long[:500] - 1) + mm.l1(CUT @ long),
    "third differences and two points": lambda: ls(long[::2000] - 1) + ls(THIRD @ long),
    "weights that cut the prior": lambda: ls(image[0] - 1) + ls(FORWARD @ image, weights=1 - ROW),
    "masked blur": lambda: ls(MASK * (Convolve2D(SHAPE, TAPS + 9 * (TAPS.max() == TAPS), (4, 4)) @ image) - 1),
    "bounded fit": lambda: mm.welsch(image - 1, 1.0) + tv(image),
    "pixel on no ray": lambda: mm.poisson(RAYS @ (np.arange(N) * flat) + 1, np.ones(500)) + mm.nonnegative(flat),
    "signs that cancel": lambda: ls(A[:5] @ x - 1) + mm.nonnegative(x),
    "only a sum": lambda: ls(x + z - 1),
    "constant traded": lambda: ls(image + b.broadcast_to(SHAPE) - 1) + tv(image),
    "nonnegative factors": lambda: ls(U @ V - Y) + mm.nonnegative(U) + mm.nonnegative(V),
    "factor that may vanish": lambda: ls(mm.convolve(kernel, image) - 1) + tv(image) + mm.l2_ball(kernel, 1.0),
    "abundance that may vanish": lambda: ls(U @ V - Y) + mm.nonnegative(U) + mm.simplex(V, axis=0),
    "linear term beside a norm": lambda: mm.quadratic(x, np.zeros((20, 20)), np.full(20, 2.0)) + mm.l1(x),
}


def standing(objective):
    plan = mm.Problem(objective).plan(compiled=False)
    found = dict(plan.assumptions)["the objective is coercive"]
    assert any("coercive" in warning for warning in plan.warnings) == (found == "assumed")
    return found.split(",")[0]


@pytest.mark.parametrize("name", COERCIVE)
def test_a_coercive_model_has_no_warning(name):
    objective, evidence = COERCIVE[name]
    assert standing(objective()) == evidence


@pytest.mark.parametrize("name", FLAT)
def test_a_flat_direction_keeps_the_warning(name):
    assert standing(FLAT[name]()) == "assumed"


def test_random_models_agree_with_the_rank_of_the_dense_stack():
    random, verdicts = np.random.default_rng(1), set()
    for _ in range(60):
        parts, rows, terms = [mm.Variable(3) for _ in range(3)], [], []
        for _ in range(random.integers(2, 6)):
            matrix, weights = random.integers(-1, 2, (3, 9)) * 1.0, 1.0 * (random.random(3) < 0.8)
            matrix[:, np.repeat(random.random(3) < 0.3, 3)] = 0
            argument = sum(matrix[:, 3 * k : 3 * k + 3] @ part for k, part in enumerate(parts))
            terms.append(mm.huber(argument - 1, 1.0, weights=weights))
            rows.append(matrix[weights > 0])
        verdicts.add(full := np.linalg.matrix_rank(np.vstack(rows)) == 9)
        assert standing(sum(terms[1:], terms[0])) == ("proven" if full else "assumed")
    assert verdicts == {True, False}


def test_a_long_chain_of_variables_is_followed_from_either_end():
    parts = [mm.Variable(2) for _ in range(400)]
    links = [ls(after - before) for before, after in itertools.pairwise(parts)]
    assert standing(sum(links, ls(parts[-1]))) == standing(sum(links, ls(parts[0]))) == "proven"


@pytest.mark.parametrize("prior", [tv(image), ls(LAPLACIAN @ image), mm.nonnegative(image), ls(EDGES @ image)])
def test_an_opaque_operator_is_applied_only_a_few_times(prior):
    counts = []
    for extra in (ls(image), mm.welsch(image, 1.0)):
        blur = Counted(BLUR)
        mm.Problem(ls(blur @ image - 1) + prior + extra).plan(compiled=False, accelerate=False)
        counts.append(blur.forwards + blur.adjoints)
    assert counts[1] - counts[0] <= 8
