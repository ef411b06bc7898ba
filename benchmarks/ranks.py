"""Start MPI ranks on this machine."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
_LOOPBACK = ["-launcher", "fork", "-iface", "lo", "-genv", "UCX_TLS", "self,sm"]
_ONE_THREAD = dict.fromkeys(("MMOPS_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def launch(ranks: int, *arguments: str, timeout: float) -> str:
    """Run ``python *arguments`` on single-threaded ranks that talk over loopback, and return what they print."""
    mpiexec = shutil.which("mpiexec", path=os.path.dirname(sys.executable))
    if mpiexec is None:
        raise RuntimeError("There is no mpiexec beside this Python; run `pip install mpich`.")
    command = [mpiexec, *_LOOPBACK, "-n", str(ranks), sys.executable, *arguments]
    with subprocess.Popen(
        command, cwd=ROOT, env=os.environ | _ONE_THREAD, text=True, start_new_session=True,
        stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
    ) as process:  # fmt: skip
        try:
            output, _ = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            process.send_signal(signal.SIGTERM)  # mpiexec passes this on to its ranks.
            raise RuntimeError(f"The ranks had not ended after {timeout} s:\n{process.communicate()[0]}") from None
    if process.returncode:
        raise RuntimeError(f"The ranks ended with status {process.returncode}:\n{output}")
    return output
