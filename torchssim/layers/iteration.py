"""What an iterative method gives the driver in :mod:`torchssim.layers.base`."""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")
State = dict[str, Tensor]
"""Tensors whose leading axes are the batch. Keys that start with ``_`` are no part of the fixed point."""


class Verdict(NamedTuple):
    """How a run ended. Each field is ``(*batch)``.

    Attributes:
        converged: Whether the residual met the tolerance.
        residual: What :meth:`Iteration.residual` gave after the last layer.
        num_layers: How many layers ran.
    """

    converged: Tensor
    residual: Tensor
    num_layers: Tensor


class Iteration(ABC, Generic[Result]):
    """One iterative method, set up for one batch of problems. Subclass it, and :class:`Layer`, to add a method.

    The layer's :meth:`Layer.iteration` builds it at each call. The layer then owns the loop: it stops each problem by
    itself, compiles :meth:`step`, calls the callbacks, and gives the three kinds of gradient.

    A *state* is a dict of tensors, each ``(*batch, ...)``, whose keys and shapes stay the same from layer to layer.
    Start a key with ``_`` if its tensor is no part of the fixed point, as a count or a momentum is not. Implicit
    gradients hold such tensors constant.

    Attributes:
        batch_shape: The leading axes of every tensor of a state. The constructor must set it.
        compilable: Whether :meth:`step` is free of loops that read values. If not, it always runs eagerly.
        has_units: Whether the state's tensors change with the units of the data, each in its own way, as means and
            variances do. Implicit gradients then scale them alike.
    """

    batch_shape: torch.Size
    compilable = True
    has_units = True

    @abstractmethod
    def start(self, init: Tensor | None) -> State:
        """Begin at the caller's ``init``, or at the method's own start if that is ``None``.

        Returns:
            The state before the first layer.
        """

    @abstractmethod
    def step(self, state: State) -> State:
        """Run one layer. It must not change ``state``, read a value, or let problems influence each other.

        Returns:
            The next state.
        """

    @abstractmethod
    def residual(self, previous: State, state: State) -> Tensor:
        """Measure how far ``state``, one layer after ``previous``, is from meeting the conditions of a solution.

        Returns:
            A relative error, ``(*batch)``, to compare with the tolerance. NaN or infinity reports a divergence.
        """

    @abstractmethod
    def position(self, state: State) -> Tensor:
        """Pick the estimate out of ``state``, for callbacks.

        Returns:
            A floating-point or complex tensor, ``(*batch, *event)``.
        """

    @abstractmethod
    def result(self, state: State, verdict: Verdict) -> Result:
        """Report the last ``state``. ``verdict`` is ``(converged, residual, num_layers)``, each ``(*batch)``.

        Returns:
            What the layer's call returns, such as ``Estimate(mode, *verdict)``.
        """

    def adapt(self, state: State, layer: int) -> State:
        """Retune before the layer with this index. This is never compiled with :meth:`step`.

        Returns:
            The state that the layer starts from.
        """
        return state

    def at(self, layer: int) -> "Iteration[Result]":
        """Choose the weights of the layer with this index, if layers have weights of their own.

        Returns:
            The iteration whose :meth:`step` runs that layer.
        """
        return self

    def fixed_point_step(self, state: State) -> State:
        """Apply the map that implicit gradients linearise: :meth:`step` without any momentum.

        Returns:
            The next state. It may lack the keys that start with ``_``.
        """
        return self.step(state)
