"""A disk cache that can only ever cost time.

numba's own cache shares one index file between signatures, so two processes can pair a signature
with the wrong code, and a damaged file raises. Here each entry is one file, named by a hash,
checksummed and renamed into place.
"""

import contextlib
import hashlib
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

_DIGEST_SIZE = 32

# The entries that could not be written.
unsaved: dict[str, bytes] = {}


def directory() -> Path:
    if chosen := os.environ.get("MMOPS_CACHE_DIR"):
        return Path(chosen)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home()) / "mmops" / "cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mmops"


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:40]


def read(key: str) -> bytes | None:
    """Return what was stored under a `digest`, or None if it is absent or damaged."""
    if key in unsaved:
        return unsaved[key]
    try:
        stored = (directory() / key).read_bytes()
    except (OSError, RuntimeError):
        return None
    checksum, payload = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
    return payload if checksum == _checksum(key, payload) else None


def write(key: str, payload: bytes) -> None:
    """Store ``payload`` on disk, or failing that in memory."""
    try:
        folder = directory()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        handle, draft = tempfile.mkstemp(dir=folder, suffix=".tmp")
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(key, payload) + payload)
            os.replace(draft, folder / key)
        finally:
            Path(draft).unlink(missing_ok=True)
    except (OSError, RuntimeError):
        unsaved[key] = payload


@contextlib.contextmanager
def exclusive() -> Iterator[None]:
    """Take turns with other processes, where the system can lock a folder. Nothing but time depends on it."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, RuntimeError, ImportError):
            import fcntl

            directory().mkdir(mode=0o700, parents=True, exist_ok=True)
            stack.callback(os.close, handle := os.open(directory(), os.O_RDONLY))
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def _checksum(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()
