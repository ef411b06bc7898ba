import pytest

from mmops.planning.options import Options


@pytest.fixture(autouse=True)
def matrix_free_steps(monkeypatch):
    """These tests are of the steps that large problems get, which a factorisation would replace at their sizes."""
    monkeypatch.setattr(Options, "may_factor", False)
