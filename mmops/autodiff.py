"""Functions written in torch or JAX, with their derivatives, on NumPy arrays. Neither library is loaded before a call.

A Jacobian is linear over the reals, and its adjoint is the one for the inner product Re⟨a, b⟩.
"""

import contextlib
import functools
import importlib
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mmops.arrays import Array, inner, is_complex
from mmops.errors import ModelError

Product = Callable[[Array], Array]


class Linearised(NamedTuple):
    """A value, with the relative rounding error of its computation.

    ``vjp`` is the product with the Jacobian's adjoint, and ``jvps`` are the ways to the product with the Jacobian
    itself, best first. They take and return arrays in the shapes of the value and of the argument.
    """

    value: Array
    eps: float
    vjp: Product
    jvps: tuple[Product, ...]


class Differentiable(ABC):
    """``f`` gets its argument in that argument's own precision, or in the other if it refuses that."""

    library: str

    def __init__(self, f: Callable[[Any], Any]) -> None:
        if not callable(f):
            raise ModelError(f"from_{self.library} takes a function of one array, not {f!r}.")
        imported(self.library)
        name = getattr(f, "__name__", type(f).__name__)
        self.f, self.__name__ = f, name if name.isidentifier() and name != "partial" else f"{self.library}_function"
        # The precision that worked after the other was refused; and the first of `Linearised.jvps` that works.
        self._double: bool | None = None
        self._way: int | None = None

    def __repr__(self) -> str:
        return self.__name__

    @abstractmethod
    def _linearised(self, x: Array) -> Linearised:
        """From one call of f on a copy of ``x``, in its dtype."""

    def at(self, x: Array) -> Linearised:
        double = x.dtype.char in "dD" if self._double is None else self._double
        try:
            return self._linearised(_in_precision(x, double))
        except (RuntimeError, TypeError, ValueError) as refusal:
            if isinstance(refusal, ModelError) or "type" not in str(refusal):
                raise
            try:
                found = self._linearised(_in_precision(x, not double))
            except Exception as error:
                raise (refusal if "type" in str(error) else error) from None
            self._double = not double
            return found

    def __call__(self, x: Array) -> tuple[Array, "Jacobian"]:
        """The value and the Jacobian, as `Nonlinear` takes them."""
        found = self.at(x)
        return found.value, Jacobian(self, x, found)

    def jvp(self, x: Array, found: Linearised) -> Product:
        """The product with the Jacobian: the first way that passes a dot test, since not every function has each."""
        ways: list[Product] = [*found.jvps, functools.partial(self._difference, x, found.eps)]
        if self._way is not None:
            return ways[self._way]
        random = np.random.default_rng(0)
        v, w = (random.standard_normal(like.shape).astype(like.dtype) for like in (x, found.value))
        back, way = found.vjp(w).astype(x.dtype), len(found.jvps)
        for number, jvp in enumerate(found.jvps):
            with contextlib.suppress(Exception):
                image = jvp(v).astype(w.dtype)
                if abs(inner(image, w) - inner(v, back)) <= found.eps**0.5 * np.abs(v * back).sum():
                    way = number
                    break
        # A Jacobian that is zero or undefined here says nothing of the ways.
        self._way = way if back.any() and np.isfinite(back).all() else None
        return ways[way]

    def _difference(self, x: Array, eps: float, v: Array) -> Array:
        step = eps ** (1 / 3) * float(np.abs(x).max() or 1.0) / float(np.abs(v).max() or 1.0)
        return np.asarray((self.at(x + step * v).value - self.at(x - step * v).value) / (2 * step))


class Jacobian:
    """An operator on flat arrays. ``eps`` is the relative rounding error of the function."""

    def __init__(self, function: Differentiable, x: Array, found: Linearised) -> None:
        self.function, self.x, self.found = function, x, found
        self.shape, self.eps = (found.value.size, x.size), found.eps

    def matvec(self, v: Array) -> Array:
        return self.function.jvp(self.x, self.found)(v.reshape(self.x.shape)).ravel()

    def rmatvec(self, w: Array) -> Array:
        return self.found.vjp(w.reshape(self.found.value.shape)).ravel()


class TorchFunction(Differentiable):
    library = "torch"

    def _linearised(self, x: Array) -> Linearised:
        import torch

        with _recording():
            leaf = torch.tensor(x, requires_grad=True)
            y = self.f(leaf.clone())  # A leaf may not be changed in place.
        if not isinstance(y, torch.Tensor) or not y.requires_grad:
            given = "a tensor that does not track it" if isinstance(y, torch.Tensor) else f"a {type(y).__name__}"
            raise ModelError(
                f"{self!r} must return one tensor that is computed from its argument by torch, but returned {given}. "
                "Leave out .item(), .detach(), .numpy() and torch.no_grad()."
            )

        def tensor(array: Array, like: Any) -> Any:
            return torch.tensor(array if like.is_complex() else array.real, dtype=like.dtype, device=like.device)

        def gradient(output: Any, source: Any, weights: Any, create: bool = False) -> Any:
            options = {"retain_graph": True, "create_graph": create, "materialize_grads": True}
            with _recording():
                return torch.autograd.grad(output, source, weights, **options)[0]

        @functools.cache
        def recorded_vjp() -> tuple[Any, Any]:
            with _recording():
                weights = torch.zeros_like(y, requires_grad=True)
            return gradient(y, leaf, weights, True), weights

        def by_transposition(v: Array) -> Array:
            return _entries(gradient(*recorded_vjp(), tensor(v, leaf)))

        def by_forward_mode(v: Array) -> Array:
            return _entries(torch.func.jvp(self.f, (leaf.detach().clone(),), (tensor(v, leaf),))[1])

        eps = max(torch.finfo(dtype).eps for dtype in _dtypes_between(leaf, y))
        jvps = by_transposition, by_forward_mode
        return Linearised(_entries(y), eps, lambda w: _entries(gradient(y, leaf, tensor(w, y))), jvps)


class JaxFunction(Differentiable):
    library = "jax"
    # Whether it casts to single precision inside, and back again. The first call tells.
    _casts: bool | None = None

    def _linearised(self, x: Array) -> Linearised:
        import jax

        # This setting lasts for the block and the thread only. A function that refuses doubles gets none.
        home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
        precision = functools.partial(home.enable_x64, x.dtype.char in "dD" or jax.config.jax_enable_x64)
        with precision():
            y, pullback = jax.vjp(self.f, jax.numpy.array(x))
        if not isinstance(y, jax.Array) or not jax.numpy.issubdtype(y.dtype, jax.numpy.inexact):
            given = y.dtype if isinstance(y, jax.Array) else f"a {type(y).__name__}"
            raise ModelError(f"{self!r} must return one array of floating-point numbers, but returned {given}.")

        # JAX transposes without conjugating.
        def vjp(w: Array) -> Array:
            with precision():
                return np.conj(pullback(_cast(np.conj(w), y.dtype))[0])

        @functools.cache
        def transposed() -> Any:
            return jax.linear_transpose(pullback, y)

        def by_transposition(v: Array) -> Array:
            with precision():
                return np.array(transposed()((_cast(v, x.dtype),))[0], value.dtype)

        if self._casts is None:
            self._casts = False
            with precision(), contextlib.suppress(Exception):
                self._casts = bool(re.search("new_dtype=(float32|complex64)", str(jax.make_jaxpr(pullback)(y))))
        eps = max(float(jax.numpy.finfo(kind).eps) for kind in (x.dtype, y.dtype, np.float32 if self._casts else float))
        value = np.array(y, np.promote_types(y.dtype, np.float32))
        return Linearised(value, eps, vjp, (by_transposition,))


def imported(library: str) -> Any:
    try:
        return importlib.import_module(library)
    except ImportError as error:
        raise ImportError(f"This needs {library}: install mmops with the extra [{library}].") from error


def _in_precision(x: Array, double: bool) -> Array:
    return np.asarray(x, ("fd", "FD")[is_complex(x.dtype)][double])


def _cast(array: Array, dtype: Any) -> Array:
    return np.asarray(array if is_complex(dtype) else array.real, dtype)


def _recording() -> contextlib.ExitStack:
    """Gradients are recorded even if the solve runs under ``no_grad`` or ``inference_mode``."""
    import torch

    stack = contextlib.ExitStack()
    stack.enter_context(torch.inference_mode(False))
    stack.enter_context(torch.enable_grad())
    return stack


def _entries(tensor: Any) -> Array:
    return np.array((tensor.float() if tensor.element_size() < 4 else tensor).numpy(force=True))


def _dtypes_between(leaf: Any, y: Any) -> set[Any]:
    """Those of the recorded graph, since a function may cast to single precision inside and back again."""
    dtypes, seen, waiting = {leaf.dtype, y.dtype}, set(), [y.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
            dtypes |= {metadata.dtype for metadata in getattr(node, "_input_metadata", ())}
    return dtypes
