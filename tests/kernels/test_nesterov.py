import pytest

from mmops.kernels.nesterov import next_term


def test_the_sequence_has_the_two_properties_that_the_proof_of_fista_uses():
    t = 1.0
    for k in range(2, 200):
        previous, t = t, next_term(t)
        assert t * t - t == pytest.approx(previous**2, rel=1e-14)
        assert t >= (k + 1) / 2
