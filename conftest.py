"""Tests wait for their compiled loops, so that what they run does not depend on timing."""

import importlib.util
import os
import re
from unittest import mock

os.environ.setdefault("MMOPS_BACKGROUND_COMPILE", "0")


def pytest_configure(config):
    """pylops loads torch and JAX wherever it finds them, which takes seconds. Only tests/interop needs them."""
    if not any("tests/interop" in str(argument) for argument in config.args):
        find = importlib.util.find_spec
        with mock.patch("importlib.util.find_spec", lambda n, *a: None if n in ("jax", "torch") else find(n, *a)):
            importlib.import_module("pylops")


def pytest_collection_modifyitems(items):
    """tests/interop runs the docstrings' examples that need torch or JAX."""
    items[:] = [item for item in items if not needs_autodiff(getattr(item, "dtest", None))]


def needs_autodiff(test):
    return test is not None and any(re.match(r"import (torch|jax)\b", example.source) for example in test.examples)
