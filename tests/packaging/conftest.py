"""Run Python in another process, outside the checkout."""

import os
import subprocess
import sys
import textwrap

import pytest

# Collecting its doctests would import it, and register its penalties in this process.
collect_ignore = ["plugin"]


@pytest.fixture(scope="session")
def python(tmp_path_factory):
    """Runs the interpreter with these arguments, or with ``code``, and returns what it printed."""
    elsewhere = tmp_path_factory.mktemp("elsewhere")

    def run(*arguments, code=None, path=(), cwd=elsewhere):
        command = [sys.executable, *map(str, arguments), *(["-c", textwrap.dedent(code)] if code else [])]
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, path)), "PYTHONUTF8": "1"}
        done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, encoding="utf-8", timeout=600)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run
