"""Runs a function of tensors through the native back end."""

import torch

from torchssim._native import Loop, assign


def natively(function, example, inputs, lanes=1):
    """``function(*inputs)``, a tuple of tensors, from code that was recorded on other values."""

    def step(memory):
        assign(memory[1], function(*memory[0]))
        return torch.tensor(False)

    results = function(*example)
    loop = Loop(step, (tuple(example), results), lanes=lanes)
    for place, value in zip(loop.memory[0], inputs, strict=True):
        place.copy_(value)
    loop.run()
    return tuple(place[0].to(result.dtype) for place, result in zip(loop.memory[1], results, strict=True))


def with_gradients(function):
    """The function's value, and the gradients of a weighted sum of it."""

    def both(*inputs):
        with torch.enable_grad():
            leaves = [x.detach().requires_grad_() for x in inputs]
            value = function(*leaves)
            if not value.requires_grad:
                return (value,)
            weights = torch.linspace(0.5, 1.5, value.numel(), dtype=value.dtype).view(value.shape)
            return value.detach(), *torch.autograd.grad(value, leaves, weights, materialize_grads=True)

    return both
