"""Other packages' penalties and operator rules, found through the ``mmops`` entry-point group."""

import functools
import importlib.metadata
import inspect
import warnings

from mmops.penalties.base import Penalty, registry


@functools.cache
def load_plugins() -> None:
    """Import each entry point once, and call it if it is a function. A broken one must not stop the rest."""
    for entry in importlib.metadata.entry_points(group="mmops"):
        try:
            if inspect.isfunction(loaded := entry.load()):
                loaded()
        except Exception as error:
            warnings.warn(f"The mmops plugin {entry.name!r} failed to load: {error!r}", RuntimeWarning, stacklevel=3)


def registered() -> dict[str, type[Penalty]]:
    """Return every registered penalty class by name, those of installed plugins included.

    Examples
    --------
    >>> import mmops as mm
    >>> "huber" in mm.registered()
    True
    """
    load_plugins()
    return registry()
