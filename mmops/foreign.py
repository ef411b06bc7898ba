"""Recognise other libraries' objects without importing them: some load slowly, and pylops-mpi starts MPI."""

import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

Hook = Callable[[ModuleType], None]


def loaded_classes(module: str, *names: str) -> tuple[type, ...]:
    """Those of the module's classes that the user's program has loaded."""
    loaded = sys.modules.get(module)
    return tuple(found for name in names if isinstance(found := getattr(loaded, name, None), type))


class _Finder:
    """Finds a module as the other finders do, and has its hooks called once it has run."""

    def __init__(self) -> None:
        self.hooks: dict[str, list[Hook]] = {}

    def find_spec(self, name: str, path: Any = None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name not in self.hooks:
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            if hasattr(finder, "find_spec") and (spec := finder.find_spec(name, path, target)) is not None:
                if hasattr(spec.loader, "exec_module"):
                    spec.loader = _Loader(spec.loader, self.hooks[name])  # type: ignore[assignment]
                return spec
        return None


class _Loader:
    def __init__(self, loader: Any, hooks: list[Hook]) -> None:
        self._loader, self._hooks = loader, hooks

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_loader"), name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        for hook in self._hooks:
            hook(module)


_FINDER = _Finder()


def when_imported(name: str, hook: Hook) -> None:
    """Call ``hook(module)`` now if the module is loaded, and otherwise when the user's program imports it."""
    if (module := sys.modules.get(name)) is not None:
        hook(module)
        return
    _FINDER.hooks.setdefault(name, []).append(hook)
    if _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)


def mpi_is_loaded() -> bool:
    return "pylops_mpi" in sys.modules


def mpi_classes(*names: str) -> tuple[type, ...]:
    return loaded_classes("pylops_mpi", *names)


def is_distributed_array(value: Any) -> bool:
    return mpi_is_loaded() and isinstance(value, mpi_classes("DistributedArray"))


def is_distributed_operator(value: Any) -> bool:
    return mpi_is_loaded() and isinstance(value, mpi_classes("MPILinearOperator", "MPIStackedLinearOperator"))


def is_distributed(value: Any) -> bool:
    return is_distributed_array(value) or is_distributed_operator(value)
