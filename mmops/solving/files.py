"""Replace a file so that a reader, or a crash, finds either the old one whole or the new one whole."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from typing import Any, BinaryIO

from mmops.errors import ModelError


def target_of(path: Any) -> str:
    """The file that ``path`` names, past any links and whatever the working directory becomes."""
    if not isinstance(path, str | bytes | os.PathLike) or not os.fspath(path) or "\0" in os.fsdecode(path):
        raise ModelError(f"A path is a string or a pathlib.Path that names a file, not {path!r}.")
    target = os.path.realpath(os.fsdecode(path))
    if not os.path.basename(path) or (os.path.exists(target) and not os.path.isfile(target)):
        raise ModelError(f"{os.fsdecode(path)!r} is not an ordinary file; give a file's name, such as 'run.npz'.")
    return target


def try_writing(target: str) -> None:
    """Raise `OSError` if a file cannot be made beside ``target``."""
    with contextlib.suppress(FileNotFoundError):
        os.stat(target)
    draft = _draft_of(target)
    open(draft, "xb").close()
    os.remove(draft)


@contextlib.contextmanager
def replacing(target: str) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of ``target`` once it is all on the disk."""
    draft = _draft_of(target)
    try:
        with open(draft, "xb") as file:
            # An old file may be private, so the new one takes its permissions before it holds anything.
            with contextlib.suppress(OSError):
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.filename == draft:
            error.filename = target
        raise
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)


def _draft_of(target: str) -> str:
    # A rename is atomic only within one file system.
    return os.path.join(os.path.dirname(target), f".mmops-{uuid.uuid4().hex}.tmp")
