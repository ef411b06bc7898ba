"""Dense oracles for lowered maps."""

import pickle

import numpy as np
import pytest
import scipy.sparse

from mmops.arrays import as_real, is_complex, real_dtype
from mmops.operators import build


def parts(dtype):
    return 2 if is_complex(dtype) else 1


class Oracle:
    """Compares a map, and every fact that it offers, with its dense real matrix."""

    @staticmethod
    def dense(linear):
        size = linear.columns * parts(linear.input_dtype)
        units = np.eye(size, dtype=real_dtype(linear.input_dtype)).view(linear.input_dtype)
        units.flags.writeable = False
        return np.array([as_real(linear.forward(unit)) for unit in units], float).reshape(size, -1).T

    @staticmethod
    def real_form(matrix, linear):
        """A complex-linear matrix on the real coordinates of the map's input and output."""
        matrix = np.asarray(matrix, complex)
        blocks = np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])
        return blocks[:: 3 - parts(linear.output_dtype), :: 3 - parts(linear.input_dtype)]

    @staticmethod
    def circulant(spectrum):
        size, axes = int(np.prod(spectrum.shape)), range(1, len(spectrum.shape) + 1)
        units = np.fft.fftn(np.eye(size).reshape(size, *spectrum.shape), axes=axes)
        return np.fft.ifftn(units * spectrum.values, axes=axes).reshape(size, size).T

    def check(self, linear, rng, size=None):
        """``size`` is the norm that the map would have without cancellation, which sets the rounding."""
        A = self.dense(linear)
        singular = np.linalg.svd(A, compute_uv=False)
        size = max(size or 0, singular[0])
        relative = 2e-5 if real_dtype(linear.input_dtype) == np.float32 else 1e-9
        self.slack, self.gram_slack = relative * size, 2 * relative * size**2
        self.check_application(linear, A, rng)
        self.check_scalars(linear, A, singular)
        self.check_forms(linear, A)
        index = np.flatnonzero(rng.random(linear.columns) < 0.6)
        for weights in (0.7, (rng.random(linear.rows) * (rng.random(linear.rows) < 0.8))):
            weights = weights.astype(real_dtype(linear.input_dtype)) if np.ndim(weights) else weights
            self.check_grams(linear, A, weights)
            if index.size:
                n = parts(linear.input_dtype)
                columns = A[:, (n * index[:, None] + np.arange(n)).ravel()]
                taken = build.take_columns(linear, index)
                assert taken or not build.slices_cheaply(linear)
                for block in filter(None, (build.on_columns(linear, index), taken)):
                    assert (block.input_dtype, block.output_dtype) == (linear.input_dtype, linear.output_dtype)
                    self.check_application(block, columns, rng)
                    self.check_grams(block, columns, weights)

    def check_application(self, linear, A, rng):
        for method, matrix, source, target in (
            (linear.apply, A, linear.input_dtype, linear.output_dtype),
            (linear.apply_adjoint, A.T, linear.output_dtype, linear.input_dtype),
            (build.adjoint(linear).apply, A.T, linear.output_dtype, linear.input_dtype),
            (pickle.loads(pickle.dumps(linear)).apply, A, linear.input_dtype, linear.output_dtype),
        ):
            x = rng.uniform(-1, 1, matrix.shape[1]).astype(real_dtype(source))
            x.flags.writeable = False
            out = np.full(matrix.shape[0], np.nan, real_dtype(target))
            for times in (1, 2):
                method(x.view(source), out.view(target), times == 2)
                np.testing.assert_allclose(out, times * matrix @ x, rtol=0, atol=4 * self.slack)

    def check_scalars(self, linear, A, singular):
        if norm := linear.norm():
            assert norm.value >= singular[0] - self.slack
        if gain := linear.least_gain():
            assert 0 < gain.value <= (singular[-1] if A.shape[0] >= A.shape[1] else 0) + self.slack
        for scale, gram in ((linear.gram_scale(), A.T @ A), (linear.cogram_scale(), A @ A.T)):
            if scale:
                np.testing.assert_allclose(gram, scale.value * np.eye(len(gram)), rtol=0, atol=self.gram_slack)
        if linear.nonnegative():
            assert not is_complex(linear.output_dtype) and A.min() >= -self.slack
        if magnitude := linear.magnitude():
            entries = A.reshape(linear.rows, parts(linear.output_dtype), linear.columns, -1).swapaxes(1, 2)
            assert (np.linalg.norm(entries, 2, axis=(2, 3)) <= self.dense(magnitude.value) + self.slack).all()

    def check_forms(self, linear, A):
        forms = []
        if chosen := linear.selection():
            index = np.arange(linear.columns) if chosen.index is None else chosen.index
            assert np.unique(index).size == index.size
            forms.append(np.reshape(chosen.scale, (-1, 1)) * np.eye(linear.columns)[index])
        if stored := linear.explicit():
            matrix = stored.matrix.toarray() if scipy.sparse.issparse(stored.matrix) else stored.matrix
            forms.append(np.kron(np.kron(np.eye(stored.before), matrix), np.eye(stored.after)))
        if (spectrum := linear.spectrum()) and spectrum.exact:
            forms.append(self.circulant(spectrum))
        for form in forms:
            np.testing.assert_allclose(self.real_form(form, linear), A, rtol=0, atol=self.slack)
            assert is_complex(linear.output_dtype) or np.abs(np.imag(form)).max() <= self.slack
        if (spectrum := linear.gram_spectrum()) and spectrum.exact:
            assert not np.iscomplexobj(spectrum.values)
            gram = self.circulant(spectrum)
            assert is_complex(linear.input_dtype) or np.abs(gram.imag).max() <= self.gram_slack
            found = self.real_form(gram, build.identity(1, linear.input_dtype))
            np.testing.assert_allclose(found, A.T @ A, rtol=0, atol=self.gram_slack)

    def check_grams(self, linear, A, weights):
        def matrix(diagonal, size, dtype):
            return np.diag(np.repeat(np.broadcast_to(diagonal, size), parts(dtype)))

        gram = A.T @ matrix(weights, linear.rows, linear.output_dtype) @ A
        np.testing.assert_allclose(linear.dense_gram(weights), gram, rtol=0, atol=self.gram_slack)
        assert linear.dense_gram_cost > 0 and linear.cost > 0 and linear.describe()
        majorant = linear.majorant(weights)
        assert majorant or linear.opaque
        if majorant:
            bound = matrix(majorant.value, linear.columns, linear.input_dtype)
            assert np.linalg.eigvalsh(bound - gram)[0] >= -self.gram_slack
        if (exact := linear.diagonal_gram(weights)) is not None:
            np.testing.assert_allclose(matrix(exact, linear.columns, linear.input_dtype), gram, atol=self.gram_slack)
        if (rough := linear.gram_diagonal(weights)) is not None:
            assert np.shape(rough) in ((), (linear.columns,)) and np.min(rough) >= -self.gram_slack


@pytest.fixture(scope="session")
def oracle():
    return Oracle()
