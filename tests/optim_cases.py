"""Problems with independent answers, and a way to build and drive every optimizer on them."""

import functools
import math

import numpy as np
import scipy.optimize
import torch
from oracles import array, exported

import torchssim as ts
from torchssim import optim
from torchssim.optim.driver.base import ProximalOptimizer
from torchssim.optim.finite_sum.base import FiniteSum
from torchssim.optim.rowwise.base import RowOptimizer

METHODS = exported(optim, ProximalOptimizer)
BY_ROWS = [method for method in METHODS if issubclass(method, RowOptimizer)]
BY_GRADIENTS = [method for method in METHODS if method not in BY_ROWS]
FINITE_SUMS = [method for method in METHODS if issubclass(method, FiniteSum)]
FULL_BATCH = [optim.BlockForwardBackward, optim.BlockPrimalDual, optim.ConsensusADMM]


def name_of(value):
    return getattr(value, "__name__", None)


def classification(num_rows=53, num_columns=6):
    matrix = torch.randn(num_rows, num_columns)
    return matrix, torch.bernoulli((matrix[:, 0] - matrix[:, 1]).sigmoid())


def logistic_loss(matrix, y, x):
    return torch.nn.functional.binary_cross_entropy_with_logits(matrix @ x, y)


def squared_loss(matrix, y, x):
    return (matrix @ x - y).square().mean() / 2


def elastic_net_optimum(matrix, y, l1, l2):
    """Of the mean logistic loss, by L-BFGS-B on the positive and the negative part of x."""
    rows, signs, size = array(matrix), 2 * array(y) - 1, matrix.shape[1]

    def objective(parts):
        x = parts[:size] - parts[size:]
        margins = signs * (rows @ x)
        slope = rows.T @ (-signs / (1 + np.exp(margins))) / len(rows) + l2 * x
        value = np.logaddexp(0, -margins).mean() + l1 * parts.sum() + l2 / 2 * x @ x
        return value, np.concatenate([l1 + slope, l1 - slope])

    options = {"ftol": 0, "gtol": 1e-12, "maxiter": 5000}
    found = scipy.optimize.minimize(
        objective, np.zeros(2 * size), jac=True, bounds=[(0, None)] * (2 * size), options=options
    )
    return torch.as_tensor(found.x[:size] - found.x[size:]), found.fun


def analysis_optimum(matrix, y, transform, weight):
    """Of the mean squared loss plus weight·‖transform·x‖₁, from its dual: least squares within a box."""
    factor = torch.linalg.cholesky(matrix.T @ matrix / len(y))
    design, target = (torch.linalg.solve(factor, each) for each in (transform.T, matrix.T @ y / len(y)))
    dual = scipy.optimize.lsq_linear(array(design), array(target), (-weight, weight), "bvls", tol=1e-14).x
    return torch.linalg.solve(factor.T, target - design @ torch.as_tensor(dual))


class Run:
    """An optimizer on a linear model, driven as a user would. x is the ``params``, joined."""

    def __init__(
        self, method, matrix, y, params, batch_size=10, loss=logistic_loss, order="shuffled", **settings
    ):
        self.matrix, self.y, self.loss_of = matrix, y, loss
        self.params = [p for each in params for p in (each["params"] if isinstance(each, dict) else [each])]
        self.batches = optim.FixedBatches(len(y), len(y) if method in FULL_BATCH else batch_size, order=order)
        matrix, given = matrix.to_dense(), matrix
        self.data = [
            (matrix[rows], y[rows]) for rows in map(self.batches.__getitem__, range(len(self.batches)))
        ]
        if method in FINITE_SUMS:
            settings["num_batches"] = len(self.batches)
        if issubclass(method, optim.SVRG):
            settings["batch_loss"] = self.loss
        if method in BY_ROWS:
            squared = method is optim.S3MG or loss is squared_loss
            settings.setdefault(
                "likelihood", ts.likelihoods.Gaussian() if squared else ts.likelihoods.Logistic()
            )
            settings |= {"matrix": given, "y": y, "batch_size": batch_size}
        self.optimizer, self.waiting = method(params, **settings), []

    @property
    def x(self):
        return torch.cat([param.flatten() for param in self.params])[: self.matrix.shape[1]]

    def answer(self):
        with self.optimizer.estimate():
            return self.x.detach().clone()

    def loss(self, index):
        return self.loss_of(*self.data[index], self.x)

    def closure(self, index):
        self.optimizer.zero_grad()
        if isinstance(self.optimizer, FiniteSum):
            self.optimizer.select(index)
        if isinstance(self.optimizer, RowOptimizer):
            return None
        (loss := self.loss(index)).backward()
        return loss

    def steps(self, count, with_closure=False, cooling=False):
        """With ``cooling``, the learning rate falls to zero along a cosine."""
        if cooling:
            scheduler = torch.optim.lr_scheduler.LambdaLR(
                self.optimizer, lambda step: (1 + math.cos(math.pi * step / count)) / 2
            )
        for _ in range(count):
            self.waiting = self.waiting or [index for index, _ in self.batches.numbered()]
            closure = functools.partial(self.closure, self.waiting.pop())
            self.optimizer.step(closure) if with_closure else (closure(), self.optimizer.step())
            if cooling:
                scheduler.step()
        return self


def penalty(method, weight=0.05):
    return ts.priors.Huber(weight) if method is optim.S3MG else ts.priors.ElasticNet(weight, 0.1)


def start(method, data, **settings):
    params = [
        torch.full(shape, 0.1, dtype=data[0].dtype, device=data[0].device) for shape in ((2, 2), (1,), ())
    ]
    defaults = {"lr": 0.1, "regularizer": penalty(method)}
    if method is optim.ConsensusADMM:
        defaults |= {"local_steps": 3, "probability": 0.8}
    return Run(method, *data, [param.requires_grad_() for param in params], **(defaults | settings))
