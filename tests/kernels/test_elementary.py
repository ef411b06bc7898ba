import numpy as np
import pytest

from mmops.kernels import elementary
from mmops.kernels.jit import from_source

SPECIAL = [0.0, -1.0, 1.0, np.inf, -np.inf, np.nan, 5e-324, 1e-310, -1e-310, 1.7e308, 709.7, 709.9, -745.0, -746.0]


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_matches_the_c_library_to_a_few_ulp(name):
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform(-320, 308, 20_000)
    near_one = 1 + rng.standard_normal(5000) * 10 ** rng.uniform(-16, 0, 5000)
    x = np.concatenate([SPECIAL, sizes, -sizes, near_one, -near_one, rng.uniform(-750, 720, 20_000)])
    x = np.concatenate([x, rng.uniform(-2, 2, 20_000)])
    source = f"def loop(x, out):\n    for i in range(x.size):\n        out[i] = {name}(x[i])\n"
    found = np.empty_like(x)
    from_source(source, elementary)(x, found)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, getattr(np, name)(x), rtol=3 * 2.0**-52, atol=5e-324)
