"""Stochastic-gradient Langevin dynamics."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import like, standard_normal
from ...priors.splitting.dual import Prox
from ..driver.base import own_arithmetic
from ..driver.penalty import PROX_ITERATIONS, terms_of
from ..driver.precision import master_copies, widened
from ..driver.saving import PriorOptimizer, check_prior
from ..driver.settings import refuse_foreign_settings
from ..driver.sharding import refuse_sharded


class SGLD(PriorOptimizer):
    """SGD with just enough noise that the weights sample their posterior, exp(−(n·loss + g) / T):

        w ← w − lr·(∇loss + ∇g / n) + √(2·lr·T / n)·ξ,

    for a loss that is the mean negative log-likelihood of a batch, out of n examples. A prior that is not smooth
    enters by its prox, after the noise, so constraints hold exactly. Average predictions over the weights of many
    steps. There is no accept step: the draws are too wide by a share that grows with ``lr``, and with the noise of
    the batches. Every setting can differ by parameter group.

    Reference: Welling and Teh (2011), "Bayesian learning via stochastic gradient Langevin dynamics".

    Args:
        params: As for any optimizer. Those without a gradient are left alone.
        lr: On the scale of SGD's. The Langevin step is lr / n.
        num_data: n, the size of the training set.
        prior: g for each parameter tensor, from :mod:`torchssim.priors`; by default flat. ``state_dict`` leaves it
            out, as it is no plain value.
        temperature: T. At 0 this is SGD.
        generator: The source of noise, whose state ``state_dict`` includes; by default the global generator. Under
            ``DistributedDataParallel``, give every rank the same seed, or their weights drift apart.
        maximize: Whether the "loss" is the mean log-likelihood itself, as in ``torch.optim``.

    Example:
        >>> import torchssim as ts
        >>> weight = torch.zeros(50_000, requires_grad=True)
        >>> optimizer = SGLD([weight], lr=0.05, prior=ts.priors.Gaussian())
        >>> for _ in range(100):
        ...     optimizer.zero_grad()
        ...     ((weight - 4).square().sum() / 2).backward()
        ...     optimizer.step()
        >>> weight.detach().mean().round(), weight.detach().var().round(decimals=1)
        (tensor(2.), tensor(0.5000))
    """

    prior_key = "prior"

    def __init__(
        self,
        params: Iterable[Any],
        lr: float | Tensor = 1e-3,
        *,
        num_data: int = 1,
        prior: Any = None,
        temperature: float = 1.0,
        generator: torch.Generator | None = None,
        maximize: bool = False,
    ) -> None:
        self.generator = generator
        super().__init__(
            params,
            {
                "lr": lr,
                "num_data": num_data,
                "prior": prior,
                "temperature": temperature,
                "maximize": maximize,
            },
        )

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        refuse_foreign_settings(param_group, self.defaults)
        settings = self.defaults | param_group
        for name in ("lr", "temperature"):
            value = checks.as_tensor(name, settings[name])
            checks.require(name, value, value.isfinite() & (value >= 0), "a non-negative number")
        check_prior("prior", settings["prior"])
        plain = {
            "num_data": checks.count("num_data", settings["num_data"]),
            "temperature": float(settings["temperature"]),
        }
        super().add_param_group(param_group | plain)
        try:
            refuse_sharded("SGLD", self.param_groups[-1]["params"], "it draws its noise for whole parameters")
        except ValueError:
            self.param_groups.pop()
            raise

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the parameters once, after calling ``closure`` if there is one.

        Returns:
            What ``closure`` returned, or ``None``.
        """
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with own_arithmetic():
            for group in self.param_groups:
                if float(group["lr"]) == 0:
                    continue  # torch.distributed.checkpoint takes such a step, which must draw no noise
                params = [param for param in group["params"] if param.grad is not None]
                with master_copies(params, self.state) as weights:
                    for weight, param in zip(weights, params, strict=True):
                        weight.copy_(self._moved(weight, widened(param.grad.to_dense()), group))
        return loss

    def _moved(self, w: Tensor, grad: Tensor, group: dict[str, Any]) -> Tensor:
        lr = like(group["lr"], w)
        step = lr / group["num_data"]
        terms = terms_of(group["prior"], w)
        noise = (2 * group["temperature"] * step).sqrt() * standard_normal(w, self.generator)
        moved = w + (lr if group["maximize"] else -lr) * grad + noise
        for term in terms:
            moved = moved - step * term.gradient(w) if term.smooth else moved
        rough = [term for term in terms if not term.smooth]
        return Prox(rough)(moved, step, PROX_ITERATIONS)[0] if rough else moved
