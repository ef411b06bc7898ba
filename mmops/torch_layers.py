"""A problem's answer as a differentiable torch function of its parameters."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mmops.arrays import Array, as_array, is_complex
from mmops.autodiff import imported
from mmops.errors import ModelError
from mmops.modelling.expressions import Expression
from mmops.modelling.symbols import Parameter, variables_in
from mmops.problem import Problem
from mmops.sensitivity.answers import SMALL, refuse_distributed
from mmops.sensitivity.local import Sensitivity
from mmops.sensitivity.polishing import polished
from mmops.solving.result import Result
from mmops.solving.settings import assigned

# Keywords by which the user says how far to solve.
_ACCURACY = frozenset({"tol", "gap", "max_iter", "max_time", "noise"})


def torch_layer(
    problem: Problem,
    parameters: Parameter | Sequence[Parameter],
    outputs: Expression | Sequence[Expression],
    **keywords: Any,
) -> "TorchLayer":
    """A function from tensors, one for each parameter, to a tuple of tensors, one for each output.

    Each call solves the problem. Gradients come from `Problem.sensitivity`, so no iteration is recorded. A tensor with
    further leading axes is a batch, whose members are solved in turn. The parameters keep their own values.

    Parameters
    ----------
    problem
        The problem to solve.
    parameters
        Parameters of the problem: weights, data, matrices, kernels or penalties' fields.
    outputs
        Variables or expressions, to be read at the answer.
    **keywords
        As for `Problem.solve`. Unless they set an accuracy or a budget, a small model is solved to rounding.

    Examples
    --------
    >>> import torch, mmops as mm
    >>> x, weight = mm.Variable(2), mm.Parameter(1.0)
    >>> layer = mm.torch_layer(mm.Problem(mm.least_squares(x - [3.0, 0.1]) + weight * mm.l1(x)), [weight], [x])
    >>> w = torch.tensor(0.5, requires_grad=True)
    >>> (answer,) = layer(w)
    >>> answer.sum().backward()
    >>> answer.detach(), w.grad
    (tensor([2.5000, 0.0000]), tensor(-1.))
    """
    imported("torch")
    if not isinstance(problem, Problem):
        raise ModelError(f"torch_layer takes an mm.Problem, not {problem!r}.")
    refuse_distributed(problem, "torch_layer")
    inputs, read = _listed(parameters, Parameter, "parameters"), _listed(outputs, Expression, "outputs")
    for number, parameter in enumerate(inputs):
        if parameter not in problem._parameters:
            raise ModelError(f"The parameter {parameter!r} is not part of the problem.")
        if parameter in inputs[:number]:
            raise ModelError(f"The parameter {parameter!r} is listed twice.")
    for variable in variables_in(read):
        if variable not in problem._names:
            raise ModelError(f"The variable {variable!r} is not part of the problem.")
    return TorchLayer(problem, inputs, read, {"progress": False, **keywords})


def _listed(given: Any, kind: type, role: str) -> tuple[Any, ...]:
    items = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not items or not all(isinstance(item, kind) for item in items):
        raise ModelError(f"The {role} of torch_layer must be a list of mm.{kind.__name__} objects, not {given!r}.")
    return items


class TorchLayer:
    def __init__(
        self, problem: Problem, parameters: Sequence[Parameter], outputs: Sequence[Expression], keywords: dict[str, Any]
    ) -> None:
        self._problem, self._parameters, self._outputs, self._keywords = problem, parameters, outputs, keywords

    def __repr__(self) -> str:
        return f"torch_layer({self._problem!r}, {list(self._parameters)}, {list(self._outputs)})"

    def __call__(self, *values: Any) -> tuple[Any, ...]:
        import torch

        if len(values) != len(self._parameters):
            names = ", ".join(parameter.name for parameter in self._parameters)
            raise ModelError(f"The layer takes one tensor for each of ({names}), but was given {len(values)}.")
        tensors = [
            value if isinstance(value, torch.Tensor) else torch.tensor(as_array(value, f"The value of {p.name}"))
            for p, value in zip(self._parameters, values, strict=True)
        ]
        batch = self._batch(tensors)
        given = [v for v in values if isinstance(v, torch.Tensor) and (v.is_floating_point() or v.is_complex())]
        like = max(given or [torch.zeros((), dtype=torch.float64)], key=lambda tensor: -torch.finfo(tensor.dtype).eps)
        spread = [tensor.expand((*batch, *p.shape)) for p, tensor in zip(self._parameters, tensors, strict=True)]
        members = [
            _function().apply(self, like.dtype.to_real(), like.device, *(tensor[index] for tensor in spread))
            for index in np.ndindex(batch)
        ]
        return tuple(torch.stack(parts).reshape((*batch, *parts[0].shape)) for parts in zip(*members, strict=True))

    def _batch(self, tensors: Sequence[Any]) -> tuple[int, ...]:
        leading = []
        for parameter, tensor in zip(self._parameters, tensors, strict=True):
            shape, extra = tuple(tensor.shape), tensor.ndim - parameter.ndim
            if extra < 0 or shape[extra:] != parameter.shape or 0 in shape:
                raise ModelError(
                    f"{parameter.name} has shape {parameter.shape}, so it takes a tensor of that shape or a batch of "
                    f"those along leading axes, not one of shape {shape}."
                )
            leading.append(shape[:extra])
        try:
            return np.broadcast_shapes(*leading)
        except ValueError:
            raise ModelError(f"The tensors' batch shapes {leading} do not broadcast.") from None

    def _solve(self, values: Sequence[Array]) -> tuple[Result, Callable[[], Sensitivity]]:
        """The answer, and a function that gives its sensitivity."""
        problem = self._problem
        with assigned(dict(zip(self._parameters, values, strict=True))):
            result = problem.solve(**self._keywords)
        small = sum(variable.size for variable in problem.variables) < SMALL
        if not (small and result.converged and _ACCURACY.isdisjoint(self._keywords)):
            return result, functools.cache(lambda: problem.sensitivity(result, refine=False))
        # Differences of the answer, such as gradcheck takes, need all its digits.
        try:
            local = problem.sensitivity(result)
        except ModelError:  # The answer has no derivative, which matters only to a backward pass.
            return result, lambda: problem.sensitivity(result)
        if any(variable.dtype.char in "fF" for variable in problem.variables):
            return local.result, lambda: local
        exact = polished(problem.objective, local.result, problem._operators, local._hessian)
        return dataclasses.replace(local.result, _values=exact), lambda: local


@functools.cache
def _function() -> Any:
    import torch

    class Solve(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, layer: TorchLayer, precision: Any, device: Any, *tensors: Any) -> tuple[Any, ...]:
            # Copies, since an optimiser changes its tensors in place.
            result, context.local = layer._solve(
                [np.array(as_array(tensor.detach(), "A tensor")) for tensor in tensors]
            )
            context.layer = layer
            context.kinds = [(tensor.dtype, tensor.device) for tensor in tensors]
            return tuple(
                torch.tensor(array, dtype=precision.to_complex() if is_complex(array.dtype) else precision).to(device)
                for array in (result[output] for output in layer._outputs)
            )

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context: Any, *cotangents: Any) -> tuple[Any, ...]:
            layer, loss = context.layer, dict[Expression, Array]()
            for output, cotangent in zip(layer._outputs, cotangents, strict=True):
                loss[output] = loss.get(output, 0) + as_array(cotangent.detach(), "The loss's gradient")
            slopes = context.local().gradient(loss)
            gradients = [
                torch.tensor(slopes[parameter], dtype=dtype, device=device) if needed else None
                for parameter, (dtype, device), needed in zip(
                    layer._parameters, context.kinds, context.needs_input_grad[3:], strict=True
                )
            ]
            return None, None, None, *gradients

    return Solve
