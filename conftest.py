"""Tests wait for their compiled loops, so that what they run does not depend on timing."""

import importlib
import os
import sys

os.environ.setdefault("MMOPS_BACKGROUND_COMPILE", "0")


def pytest_configure(config):
    """pylops loads torch and JAX wherever they are installed, which takes seconds. Only tests/interop needs them."""
    if not any("interop" in str(argument) for argument in config.args):
        hidden = {"torch", "jax"} - sys.modules.keys()
        sys.modules.update(dict.fromkeys(hidden))
        importlib.import_module("pylops")
        for name in hidden:
            del sys.modules[name]
