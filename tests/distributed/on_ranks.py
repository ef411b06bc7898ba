"""Run under mpiexec by test_ranks.py: each case compares the ranks with one process, or checks how they fail."""

import contextlib
import io
import os
import signal
import sys
import traceback
import tracemalloc
from pathlib import Path

import numpy as np
import pylops
import pylops_mpi
import pytest
from mpi4py import MPI
from pylops_mpi import DistributedArray, MPIBlockDiag, MPIVStack

import mmops as mm
from mmops.distributed.ranks import traffic
from tests.support import Counted, assert_descends

COMM = MPI.COMM_WORLD
RANK, SIZE = COMM.rank, COMM.size
FOLDER = Path(sys.argv[1])
CASES = {}

rng = np.random.default_rng(0)
A, Y = rng.standard_normal((31, 12)), rng.standard_normal(31)
SHAPE = (7, 4, 5)
VOLUME = rng.standard_normal(SHAPE)
TAPS = np.array([0.2, 1.0, -0.3])


def case(function):
    CASES[function.__name__] = function
    return function


def mine(count):
    """Uneven shares, unlike those that pylops-mpi would choose."""
    return np.split(np.arange(count), [2] if SIZE == 2 else [1, count - 2])[RANK]


def scattered(whole):
    own = whole[mine(len(whole))].ravel()
    array = DistributedArray(whole.size, local_shapes=COMM.allgather(own.shape), dtype=whole.dtype)
    array[:] = own
    return array


def stacked(matrix=A, wrap=lambda operator: operator):
    return MPIVStack([wrap(pylops.MatrixMult(matrix[mine(len(matrix))], dtype=matrix.dtype))])


def blur(shape):
    return pylops.signalprocessing.Convolve1D(shape, TAPS, offset=1)


def split_blur():
    return MPIBlockDiag([blur((len(mine(7)), *SHAPE[1:]))])


def whole(value):
    return value.asarray().ravel() if isinstance(value, DistributedArray) else value.ravel()


def compare(split, single, tol=1e-11, close=1e-8, **options):
    """Each model is (objective, variables)."""
    problem = mm.Problem(split[0])
    ours, theirs = problem.solve(tol=tol, **options), mm.Problem(single[0]).solve(tol=tol, **options)
    assert ours.converged and theirs.converged
    assert_descends(ours)
    assert ours.value == pytest.approx(theirs.value, rel=close / 10)
    assert problem.value(ours) == pytest.approx(ours.value, rel=1e-12)
    assert len(set(COMM.allgather((str(ours.plan), ours.iterations, ours.value)))) == 1
    for variable, counterpart in zip(split[1], single[1], strict=True):
        np.testing.assert_allclose(whole(ours[variable]), theirs[counterpart].ravel(), atol=close)
        if not isinstance(variable.init, DistributedArray):
            assert len(set(COMM.allgather(ours[variable].tobytes()))) == 1
    return ours


def regression(model, wrap=lambda operator: operator, matrix=A, data=Y, dtype=float, **options):
    x = mm.Variable(12, dtype=dtype)
    return compare(
        (model(stacked(matrix, wrap) @ x, scattered(data), x), [x]), (model(matrix @ x, data, x), [x]), **options
    )


def volume(model, init=None, **options):
    x, z = mm.Variable(SHAPE, init=init or scattered(0 * VOLUME)), mm.Variable(SHAPE)
    return compare(
        (mm.least_squares(split_blur() @ x - scattered(VOLUME)) + model(x, pylops_mpi, "MPI"), [x]),
        (mm.least_squares(blur(SHAPE) @ z - VOLUME) + model(z, pylops, ""), [z]),
        **options,
    )


def robust(image, y, x):
    return mm.huber(image - y, delta=1) + 0.5 * mm.hyperbolic(x, 0.1) + 3


@case
def split_data_smooth():
    for options in ({}, {"preconditioner": "diagonal"}, {"accelerate": False}, {"scheme": "vmfb"}, {"compiled": True}):
        regression(robust, **options)
    assert regression(lambda image, y, x: mm.least_squares(y - image)).plan.scheme == "direct"
    regression(robust, matrix=A + 1j * A[::-1], data=Y + 2j, dtype=complex)


@case
def one_rank_has_an_opaque_operator():
    wrap = Counted if RANK == 1 else lambda operator: operator
    regression(robust, wrap)
    regression(lambda image, y, x: mm.least_squares(image - y) + mm.l1(x), wrap)


@case
def split_data_with_a_prox():
    for options in ({}, {"accelerate": False}, {"block_size": 5, "order": "reshuffled"}):
        regression(lambda image, y, x: mm.least_squares(image - y) + 2 * mm.l1(x) + mm.box(x, -0.1, 1), **options)
    regression(lambda image, y, x: mm.least_squares(image - y) + mm.simplex(x))
    counts = np.random.default_rng(1).poisson(3, 31).astype(float)
    regression(lambda image, y, x: mm.poisson(image, y) + mm.nonnegative(x), matrix=abs(A), data=counts)
    regression(lambda image, y, x: mm.huber(image - 1, 1, weights=y) + mm.nonnegative(x), data=abs(Y))


@case
def split_data_with_an_inexact_prox():
    regression(lambda image, y, x: mm.least_squares(image - y) + mm.total_variation(x) + mm.box(x, -0.2, 1), tol=1e-13)
    regression(lambda image, y, x: mm.l1(image - y) + 5 * mm.least_squares(x), tol=1e-13)
    regression(lambda image, y, x: mm.l1(image - y) + mm.l1(x), tol=1e-12)


@case
def split_unknowns_with_each_derivative():
    for name, settings in [
        ("FirstDerivative", {"kind": "forward", "sampling": 2.0}),
        ("FirstDerivative", {"edge": True, "order": 5}),
        ("SecondDerivative", {"edge": True}),
        ("SecondDerivative", {"kind": "backward"}),
        ("Gradient", {"kind": "forward", "sampling": (1.0, 2.0, 0.5)}),
        ("Laplacian", {"axes": (0, 2), "weights": (2.0, 1.0)}),
    ]:

        def prior(x, library, prefix, name=name, settings=settings):
            axis = {"axis": 0} if "Derivative" in name and not prefix else {}
            return mm.hyperbolic(getattr(library, prefix + name)(SHAPE, **settings, **axis) @ x, 0.5)

        volume(prior)


@case
def split_unknowns_with_proxes():
    def gradient(x, library, prefix):
        return getattr(library, prefix + "Gradient")(SHAPE, kind="forward") @ x

    volume(lambda x, *given: mm.huber(gradient(x, *given), 0.3, axis=0) + 0.1 * mm.l1(x) + mm.box(x, -abs(VOLUME), 1))
    volume(lambda x, *given: 0.05 * mm.l21(gradient(x, *given), axis=0) + mm.nonnegative(x), tol=1e-13)
    volume(lambda x, *_: 0.05 * mm.total_variation(x, isotropic=False), tol=1e-13)
    volume(lambda x, *_: mm.l21(x, axis=2) + mm.least_squares(x[:, 1:] - x[:, :-1]))


@case
def an_init_split_inside_its_rows():
    init = DistributedArray.to_dist(VOLUME.ravel())
    result = volume(lambda x, library, prefix: mm.huber(getattr(library, prefix + "Gradient")(SHAPE) @ x, 1), init)
    assert result["x"].local_shape == init.local_shape


@case
def expressions_and_composite_operators():
    x = mm.Variable(SHAPE, init=scattered(VOLUME))
    D = pylops_mpi.MPIFirstDerivative(SHAPE, kind="forward")
    result = mm.Problem(mm.least_squares(x)).solve(max_iter=0)
    plain = pylops.FirstDerivative(SHAPE, axis=0, kind="forward")
    found = result[(2 * split_blur().H @ D - D**2) @ x + VOLUME]
    np.testing.assert_allclose(
        whole(found), ((2 * blur(SHAPE).H @ plain - plain**2) @ VOLUME + VOLUME).ravel(), atol=1e-12
    )


@case
def a_shared_wavelet():
    def model(z, data):
        h = mm.Variable((1, 1, 3), init=TAPS)
        fit = mm.least_squares(mm.convolve(h, z) - data)
        return fit + mm.least_squares(z) + 0.1 * mm.hyperbolic(z, 0.1) + 20 * mm.least_squares(h - TAPS), [z, h]

    for options in ({}, {"scheme": "b2ms"}, {"inner_method": "ag"}, {"scheme": "b2ms", "accelerate": False}):
        split = model(mm.Variable(SHAPE, init=scattered(VOLUME)), scattered(VOLUME))
        result = compare(split, model(mm.Variable(SHAPE, init=VOLUME), VOLUME), **options)
        assert result.plan.scheme == options.get("scheme", "nam")


@case
def split_and_shared_unknowns_in_one_block():
    def model(z, data):
        level = mm.Variable(5)
        return mm.huber(z + level.broadcast_to(SHAPE) - data, 1) + mm.least_squares(z), [z, level]

    compare(model(mm.Variable(SHAPE, init=scattered(0 * VOLUME)), scattered(VOLUME)), model(mm.Variable(SHAPE), VOLUME))


@case
def few_collectives_whatever_the_number_of_terms():
    x = mm.Variable(12)
    for terms in (1, 4):
        objective = sum(mm.huber(stacked(A * (k + 1), Counted) @ x - scattered(Y), 0.01) for k in range(terms))
        counts = []
        mm.Problem(objective).solve(
            tol=0, max_iter=20, callback=lambda _, log=counts: log.append(traffic["collectives"])
        )
        assert np.median(np.diff(counts)) <= 7, np.diff(counts)


@case
def no_rank_holds_the_whole_variable():
    shape = (30 * SIZE, 40, 50)
    init = DistributedArray(shape)
    init[:] = np.random.default_rng(RANK).random(init.local_shape)
    x = mm.Variable(shape, name="x", init=init)
    problem = mm.Problem(mm.least_squares(x - init) + mm.huber(pylops_mpi.MPIFirstDerivative(shape) @ x, 0.1))
    problem.solve(max_iter=2)
    sizes = []

    def note(*_):
        sizes.append(max(trace.size for trace in tracemalloc.take_snapshot().traces))

    tracemalloc.start()
    problem.solve(max_iter=2, checkpoint=FOLDER / "big.npz", callback=note)
    problem.solve(max_iter=2, init=mm.load(FOLDER / "big.npz"), callback=note)
    tracemalloc.stop()
    assert max(sizes) < 1.2 * init.local_array.nbytes


@case
def checkpoints_resume_and_hold_the_whole_variable():
    x = mm.Variable(SHAPE, name="x", init=scattered(0 * VOLUME))
    problem = mm.Problem(mm.huber(split_blur() @ x - scattered(VOLUME), 0.1) + mm.least_squares(x))
    first = problem.solve(max_iter=3, checkpoint=FOLDER / "run.npz", checkpoint_interval=0)
    loaded = mm.load(FOLDER / "run.npz")
    np.testing.assert_array_equal(loaded["x"].ravel(), whole(first[x]))
    resumed = problem.solve(init=loaded)
    assert resumed.converged and resumed.history.value[0] == pytest.approx(first.value, rel=1e-14)
    assert problem.solve(init=resumed).iterations == 0
    assert sum(value for _, value in resumed._terms) == pytest.approx(resumed.value)
    with pytest.raises(OSError, match="absent"):
        resumed.save(FOLDER / "absent" / "run.npz")


@case
def models_that_cannot_be_distributed():
    x, z = mm.Variable(SHAPE, init=scattered(VOLUME)), mm.Variable(12)
    bad = Y.copy()
    bad[-1] = np.nan
    wrong = pylops.FunctionOperator(lambda v: v, lambda v: 2 * v if RANK else v, 12, 12)
    for objective, cause in [
        (mm.soot(x, 1, 1, 1), "soot"),
        (mm.simplex(x), "simplex"),
        (mm.l21(x, axis=0), "groups along axis 0"),
        (mm.least_squares(blur(SHAPE) @ x), "MPIBlockDiag"),
        (mm.least_squares(mm.convolve(np.ones((3, 1, 1)), x)), "different ranks"),
        (mm.least_squares(x[::-1]), "move entries"),
        (mm.box(stacked() @ z, 0, 1), "distance_to_box"),
        (mm.least_squares(stacked() @ z - scattered(bad)), f"On rank {SIZE - 1}: least_squares.*NaN"),
        (mm.poisson(stacked(abs(A)) @ z, scattered(abs(Y) * (1 - 2 * np.isnan(bad)))), "poisson"),
        (mm.least_squares(MPIVStack([wrong]) @ z), "adjoint"),
        (mm.least_squares(stacked() @ z) + (mm.l1(z) if RANK else 0), "different models"),
    ]:
        with pytest.raises(mm.ModelError, match=cause):
            mm.Problem(objective).solve(callback=pytest.fail)
    weight = mm.Parameter(1.0)
    problem = mm.Problem(mm.least_squares(stacked() @ z - scattered(Y)) + weight * mm.least_squares(z))
    with pytest.raises(mm.ModelError, match="tune does not work under MPI"):
        problem.tune(weight)
    with pytest.raises(mm.ModelError, match="sensitivity does not work under MPI"):
        problem.sensitivity(problem.solve())


@case
def a_fault_on_one_rank_ends_all():
    def fail(_):
        raise OSError("the disk is gone")

    for fault, cause in ((fail, "the disk is gone"), (lambda y: y * np.nan, "NaN")):
        for split_unknowns in (False, True):

            class Failing(Counted):
                def _rmatvec(self, x, fault=fault):
                    y = super()._rmatvec(x)
                    return fault(y) if RANK == 1 and self.adjoints > 8 else y

            if split_unknowns:
                x = mm.Variable(SHAPE, init=scattered(VOLUME))
                image = MPIBlockDiag([Failing(split_blur().ops[0])]) @ x - scattered(VOLUME)
                objective = mm.huber(image, 0.1) + mm.huber(pylops_mpi.MPIGradient(SHAPE) @ x, 0.1)
            else:
                x = mm.Variable(12)
                objective = mm.huber(stacked(wrap=Failing) @ x - scattered(Y), 0.1) + mm.l1(x)
            with pytest.raises(mm.SolveError, match=f"huber.*{cause}") as caught:
                mm.Problem(objective).solve(tol=0)
            assert len(set(COMM.allgather((str(caught.value), caught.value.result.iterations)))) == 1
            assert np.isfinite(whole(caught.value.result[x])).all()


@case
def a_stop_on_one_rank_ends_all():
    x = mm.Variable(12)
    problem = mm.Problem(mm.huber(stacked(wrap=Counted) @ x - scattered(Y), 0.01))

    def at_third(action):
        return (lambda state: state.iteration == 3 and action()) if RANK == 1 else None

    result = problem.solve(callback=at_third(lambda: True))
    assert (result.status, result.iterations) == ("stopped", 3)
    result = problem.solve(callback=at_third(lambda: signal.raise_signal(signal.SIGINT)))
    assert (result.status, result.iterations) == ("interrupted", 3)
    assert problem.value(result) == pytest.approx(result.value)
    with pytest.raises(ZeroDivisionError if RANK == 1 else mm.SolveError, match="division"):
        problem.solve(callback=at_third(lambda: 1 / 0))
    assert problem.solve(tol=0, max_time=1e-3).status == "max_time"


def assert_acts_as_in_pylops_mpi(problem, operator, x, point):
    """``problem`` is ½‖operator x − 1 − i‖², whose value tells an operator from its conjugate."""
    image = (operator @ point).asarray()
    assert problem.value({x: point}) == pytest.approx(np.sum(np.abs(image - 1 - 1j) ** 2) / 2, rel=1e-12)


def evenly(values):
    array = DistributedArray(values.size, local_shapes=COMM.allgather((rows_of_rank() * 20,)), dtype=values.dtype)
    array[:] = np.array_split(values, SIZE)[RANK].ravel()
    return array


def rows_of_rank():
    return len(np.array_split(np.arange(SHAPE[0]), SIZE)[RANK])


def square_blocks(seed):
    n, own = 20 * rows_of_rank(), np.random.default_rng([seed, RANK])
    return MPIBlockDiag([pylops.MatrixMult(own.normal(size=(n, n, 2)) @ [0.1, 0.1j], dtype=complex)])


@case
def composites_mean_what_they_mean_in_pylops_mpi():
    point = evenly(VOLUME + 1j * VOLUME[::-1])
    x, B, C = mm.Variable(point.global_shape, dtype=complex, init=point), square_blocks(0), square_blocks(1)
    D = pylops_mpi.MPIFirstDerivative(SHAPE, kind="forward", dtype=complex)
    S = pylops_mpi.MPISecondDerivative(SHAPE, kind="backward", dtype=complex)
    L = pylops_mpi.MPILaplacian(SHAPE, axes=(0, 2), weights=(2, 3), dtype=complex)
    G = pylops_mpi.MPIGradient(SHAPE, sampling=(1, 2, 3), kind="forward", dtype=complex)
    operators = [B.conj(), B.T, B.H, B**0, B**3, -B, B - C, B.conj().H, B.T.conj(), B.conj().conj(), (B**2).H]
    operators += [(B @ C).T, (B @ C).conj(), ((2 + 1j) * B + C.H).conj().T, (B.conj() ** 2).T]
    operators += [D.H, D.T, D.conj(), D**2, S.H, L.H, L.T @ B, (D @ B).H, (B @ D).conj().T, G.H @ G, G.T @ G.conj()]
    for operator in operators:
        assert_acts_as_in_pylops_mpi(mm.Problem(mm.least_squares(operator @ x - (1 + 1j))), operator, x, point)
    # The solver applies the adjoints too. The gradient is computed by pylops-mpi.
    for operator in ((B @ D).conj().T, L.H, G.T @ G.conj()):
        found = mm.Problem(mm.least_squares(operator @ x) + mm.least_squares(x - point)).solve(tol=1e-11)[x]
        np.testing.assert_allclose(whole(operator.H @ (operator @ found)) + whole(found), whole(point), atol=1e-7)
    assert (G.conj() @ x).shape == (G @ x).shape
    z = mm.Variable(12, dtype=complex)
    matrix = A + 1j * A[::-1]
    compare((robust(stacked(matrix).conj() @ z, scattered(Y), z), [z]), (robust(matrix.conj() @ z, Y, z), [z]))


@case
def operators_changed_between_solves():
    point = evenly(VOLUME + 1j * VOLUME[::-1])
    x, B = mm.Variable(point.global_shape, dtype=complex, init=point), square_blocks(0)
    G, L = pylops_mpi.MPIGradient(SHAPE, dtype=complex), pylops_mpi.MPILaplacian(SHAPE, axes=(0, 1), dtype=complex)
    nested = MPIBlockDiag([B.ops[0] @ square_blocks(1).ops[0]])
    changes = [
        (G, lambda: setattr(G.Op.ops[0], "sampling", 2)),
        (G, lambda: setattr(G.Op.ops[2].ops[0], "edge", True)),
        (G, lambda: setattr(G, "sampling", (5, 5, 5))),
        (G, lambda: setattr(G.Op.ops[0], "kind", "forward")),
        (L, lambda: setattr(L.Op.args[0].args[0], "sampling", 3)),
        (L, lambda: setattr(L, "weights", (4, 5))),
        (B.H, lambda: B.ops[0].A.__imul__(2)),
        (nested.H, lambda: setattr(nested.ops[0], "args", nested.ops[0].args[::-1])),
        (B.T, lambda: B.ops.__setitem__(0, square_blocks(2).ops[0])),
    ]
    for operator, change in changes:
        problem = mm.Problem(mm.least_squares(operator @ x - (1 + 1j)))
        problem.value({x: point})
        change()
        assert_acts_as_in_pylops_mpi(problem, operator, x, point)
    G.Op.ops[1] = B
    with pytest.raises(mm.ModelError, match="not a derivative"):
        mm.Problem(mm.least_squares(G @ x)).solve()


@case
def nonconvex_starts_and_saddles():
    truth, x = np.arange(4.0) - 1, mm.Variable(4)
    tall = A[:, :4]
    phases = mm.Problem(mm.modulus_fit(stacked(tall) @ x, scattered(abs(tall @ truth)), 1e-4))
    for init in (None, {x: 0}):
        np.testing.assert_allclose(abs(phases.solve(init=init)[x]), abs(truth), atol=1e-4)
    y = 50 * tall @ truth + 1e3 * (np.arange(31) % 6 == 0)
    result = mm.Problem(mm.tukey(stacked(tall) @ x - scattered(y), 0.5) + mm.box(x, -200, 200)).solve()
    np.testing.assert_allclose(result[x], 50 * truth, atol=1e-4)
    assert len(set(COMM.allgather((result[x].tobytes(), result.iterations, str(result.plan))))) == 1
    for first in (0, 1):
        u, v = mm.Variable(31, init=scattered(first + 0 * Y)), mm.Variable(31, init=scattered(0 * Y))
        ridges = 0.01 * (mm.least_squares(u) + mm.least_squares(v))
        result = mm.Problem(mm.least_squares(u * v - scattered(Y + 5)) + ridges + mm.nonnegative(u)).solve()
        assert result.value == pytest.approx(np.sum(0.01 * (Y + 5) - 0.01**2 / 2), rel=1e-4)


@case
def stopping_at_the_noise():
    x = mm.Variable(12)
    y = A @ np.arange(12.0) + Y
    ours = mm.Problem(mm.least_squares(stacked() @ x - scattered(y))).solve(noise=2.0)
    theirs = mm.Problem(mm.least_squares(A @ x - y)).solve(noise=2.0)
    assert ours.status == "stopped" and ours.message == theirs.message
    np.testing.assert_allclose(ours[x], theirs[x], atol=1e-9)
    smooth, z = np.exp(-(np.subtract.outer(*[np.arange(40)] * 2) ** 2) / 8), mm.Variable(40)
    with pytest.warns(UserWarning, match="amplified noise"):
        mm.Problem(mm.least_squares(stacked(smooth) @ z - scattered(9 + 0.1 * np.sin(np.arange(40) ** 2)))).solve()


@case
def kinked_losses_linear_terms_and_differences():
    labels = np.arange(28).reshape(7, 4) % 5

    def objective(x, share):
        fit = mm.least_squares(x - share(VOLUME)) + mm.linear(x, share(VOLUME**2)) + mm.quantile(x, 0.3)
        return fit + mm.multinomial(x, labels) + 0.1 * mm.hinge(mm.diff(x, axis=0)) + mm.huber(x, 1.0, axis=(1, 2))

    x, whole = mm.Variable(SHAPE, init=scattered(0 * VOLUME)), mm.Variable(SHAPE)
    theirs = mm.Problem(objective(whole, np.asarray)).solve()
    assert mm.Problem(objective(x, scattered)).solve().value == pytest.approx(theirs.value, rel=1e-4)
    theirs = mm.Problem(mm.least_squares(whole - VOLUME) + 0.3 * mm.total_variation(whole, order=2)).solve()
    ours = mm.Problem(mm.least_squares(x - scattered(VOLUME)) + 0.3 * mm.total_variation(x, order=2)).solve()
    assert ours.value == pytest.approx(theirs.value, rel=2e-4)
    refused = {
        "sum, mean": mm.l1(x.sum(0)),
        "joins arrays": mm.l1(mm.stack([x, x])),
        "wavelet": mm.l1(mm.wavelet(x)),
        "max_norm.*ties together": mm.max_norm(x),
    }
    for words, term in refused.items():
        with pytest.raises(mm.ModelError, match=words):
            mm.Problem(mm.least_squares(x - 1) + term).solve()


@case
def progress_prints_once():
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        mm.Problem(mm.huber(stacked() @ mm.Variable(12) - scattered(Y), 0.1)).solve(progress=True)
    assert COMM.allgather("stationarity" in printed.getvalue()) == [rank == 0 for rank in range(SIZE)]


if __name__ == "__main__":
    for name in sys.argv[2:] or CASES:
        try:
            CASES[name]()
        except BaseException:
            # The other ranks may be waiting in a collective of the test's own.
            print(f"FAILED {name} on rank {RANK}\n{traceback.format_exc()}", flush=True)
            os._exit(1)
        COMM.Barrier()
        if RANK == 0:
            print(f"passed {name}", flush=True)
