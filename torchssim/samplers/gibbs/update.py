"""One block, set up for one target."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._base import checks
from ..._base.compilation import Compiler
from ..._base.distributions import drawing_from, tensors_of
from ..._base.tensors import choose
from ...model import Posterior
from ..driver.coordinates import SOLE, Variables, as_variables
from ..driver.kernel import Finding, Info, Kernel, State, Tuning, contiguous_copies
from ..driver.target import Target
from ..driver.tempering import Tempered, temper_distribution
from ..driver.verdict import check_start, step_findings
from ..metropolis.metropolis_hastings import draw, is_continuous
from .block import Block


class Update:
    """Moves the packed position ``x`` of all variables. Its statistics are per chain and problem of the sweep."""

    def __init__(self, block: Block, target: Target) -> None:
        self.block = block
        self.target = target
        self.groups: list[Tensor | None] = [group.to(target.start.device) for group in block.groups] or [None]
        if block.groups:
            self._check_groups(self.variables(target.start)[block.names[0]].shape)

    def variables(self, x: Tensor) -> Variables:
        return as_variables(self.target.position(x))

    def first_tuning(self, x: Tensor) -> Tuning:
        return {}

    def settle(self, tuning: Tuning) -> Tuning:
        return tuning

    def dependencies(self, x: Tensor) -> list[Tensor]:
        """Tensors that require a gradient if anything that shapes the conditional does."""
        with drawing_from(torch.Generator("cpu" if x.is_meta else x.device)):
            return list(tensors_of(list(self._laws(self.variables(x)).values())))

    def __call__(
        self, x: Tensor, tuning: Tuning, generator: torch.Generator, learn: bool
    ) -> tuple[Tensor, Tuning, list[Info]]:
        infos = []
        for group in self.groups:
            with drawing_from(generator, x.device):
                (drawn,) = self.target.guarded(functools.partial(self._draw, group), x)
            # Keeping the old value where a draw breaks a constraint is a Metropolis step on the truncated law.
            x, info = self._kept_if_sound(x, drawn, {}, self.target.admits(drawn))
            infos.append(info)
        return x, tuning, infos

    def findings(self, means: Variables, variances: Variables) -> list[Finding]:
        return []

    def continuous_variables(self, x: Tensor) -> set[str]:
        """Those of the block's variables that it moves off the integers."""
        with drawing_from(torch.Generator("cpu" if x.is_meta else x.device)):
            return {name for name, law in self._laws(self.variables(x)).items() if is_continuous(law)}

    def _kept_if_sound(
        self, x: Tensor, new: Tensor, info: Info, allowed: Tensor | bool
    ) -> tuple[Tensor, Info]:
        """A chain whose new values are not finite keeps its old ones, and reports a failure."""
        finite = self.target.flat(new).isfinite().all(-1)
        ones = x.real.new_ones(self.target.lead_shape)
        acceptance = (finite & allowed) * info.get("acceptance", ones)
        failure = torch.where(finite, info.get("failure", 0 * ones), ones)
        return choose(finite & allowed, new, x), info | {"acceptance": acceptance, "failure": failure}

    def _draw(self, group: Tensor | None, x: Tensor) -> tuple[Tensor]:
        variables = self.variables(x)
        temperature = self.target.temperature
        laws = self._laws(variables)
        if temperature is not None:
            laws = {name: temper_distribution(law, temperature) for name, law in laws.items()}
        drawn = {
            name: draw(f"the conditional of {name!r}", law, variables[name]) for name, law in laws.items()
        }
        return (self._merged(variables, drawn, group),)

    def _laws(self, variables: Variables) -> dict[str, Any]:
        given = self._conditional(variables)
        names = self.block.names
        laws = dict(given) if isinstance(given, Mapping) else {names[0]: given}
        if set(laws) != set(names) or not all(
            isinstance(law, Distribution | Tensor) for law in laws.values()
        ):
            raise ValueError(
                f"the conditional of {', '.join(names)} must give a Distribution or a draw for each variable, got "
                f"{type(given).__name__}; for a posterior or a log-density, give the block a sampler"
            )
        return laws

    def _conditional(self, variables: Variables) -> Any:
        assert self.block.conditional is not None
        try:
            return self.block.conditional(
                {n: v for n, v in variables.items() if n not in self.block.collapsed}
            )
        except KeyError as error:
            if error.args and error.args[0] in self.block.collapsed:
                raise ValueError(
                    f"a conditional reads {error.args[0]!r}, which its block has collapsed"
                ) from None
            raise

    def _merged(self, variables: Variables, new: Variables, group: Tensor | None) -> Tensor:
        if group is not None:
            new = {name: torch.where(group, value, variables[name]) for name, value in new.items()}
        return self.target.coordinates.unconstrain(variables | new)

    def _check_groups(self, shape: torch.Size) -> None:
        if not all(checks.broadcasts_to(group.shape, shape) for group in self.block.groups):
            raise ValueError(f"groups must broadcast to the variable's shape, {tuple(shape)}")
        covered = functools.reduce(torch.logical_or, self.block.groups)
        checks.require("the union of the groups", covered, covered, "true everywhere")


class SamplerUpdate(Update):
    """The block's sampler is set up afresh for each conditional. Only its tuning carries over."""

    compiler = Compiler()
    warmup = 0

    def __init__(self, block: Block, target: Target) -> None:
        super().__init__(block, target)
        self._last: tuple[Kernel, State] | None = None
        self._totals: Info = {}
        self._count = 0

    def first_tuning(self, x: Tensor) -> Tuning:
        kernel, state = self._set_up(self.variables(x), trusted=False)
        check_start(kernel, state, needs_gradient=False)
        if any(group.shape[group.ndim - kernel.target.ndim :].numel() > 1 for group in self.block.groups):
            raise ValueError(
                "with groups, the conditional must give one log-density for each entry of the masks"
            )
        return contiguous_copies(kernel.first_tuning(state)) | {"visits": x.real.new_zeros(())}

    def settle(self, tuning: Tuning) -> Tuning:
        return self._set_up(self.variables(self.target.start))[0].settle(tuning)

    def dependencies(self, x: Tensor) -> list[Tensor]:
        kernel, state = self._set_up(self.variables(x))
        return [kernel.anchor(state)]

    def __call__(
        self, x: Tensor, tuning: Tuning, generator: torch.Generator, learn: bool
    ) -> tuple[Tensor, Tuning, list[Info]]:
        infos = []
        for group in self.groups:
            variables = self.variables(x)
            kernel, state = self._set_up(variables)
            if learn:
                visits = tuning["visits"]
                own = dict(tuning)
                del own["visits"]
                index = int(visits) if checks.readable(visits) else 0
                state, own, info = kernel.learn(state, own, generator, index)
                tuning = own | {"visits": visits + 1}
            else:
                state, info = kernel.move(state, tuning, generator)
                self._last, self._count = (kernel, state), self._count + 1
                self._totals = {key: self._totals.get(key, 0) + info[key] for key in kernel.statistics}
            position = kernel.target.position(state["position"])
            new = position if isinstance(position, dict) else {self.block.names[0]: position}
            moved = self._merged(
                variables, {n: value.reshape(variables[n].shape) for n, value in new.items()}, group
            )
            pooled = {
                key: info[key].reshape(*self.target.lead_shape, -1).mean(-1) for key in kernel.statistics
            }
            x, info = self._kept_if_sound(x, moved, pooled, True)
            infos.append(info)
        return x, tuning, infos

    def findings(self, means: Variables, variances: Variables) -> list[Finding]:
        """What the block's sampler would say of its own steps."""
        if self._last is None:
            return []
        (kernel, state) = self._last
        name = self.block.names[0]
        stats = {key: total / self._count for key, total in self._totals.items()}
        found = step_findings(state, stats) + kernel.findings(
            {SOLE: means[name]}, {SOLE: variances[name]}, stats
        )
        inner = kernel.target.lead_shape
        outer = self.target.lead_shape
        return [
            (affected.expand(inner).reshape(*outer, -1).any(-1), f"In the block of {name}: {message}")
            for affected, message in found
        ]

    def continuous_variables(self, x: Tensor) -> set[str]:
        names = self.block.names
        discrete = self._set_up(self.variables(x), trusted=False)[0].target.coordinates.discrete
        return {name for name in names if (SOLE if len(names) == 1 else name) not in discrete}

    def is_picture(self, name: str) -> bool:
        """Whether the block's sampler would judge this variable as a picture."""
        if self.block.names != (name,):
            return False
        kernel, _ = self._last or self._set_up(self.variables(self.target.start))
        return kernel.is_picture(SOLE)

    def _set_up(self, variables: Variables, trusted: bool = True) -> tuple[Kernel, State]:
        names = self.block.names
        sampler = self.block.sampler
        target = self.target
        assert sampler is not None
        own: Any = {name: variables[name] for name in names}
        constraints: Any = {name: target.constraints[name] for name in names if name in target.constraints}
        if len(names) == 1:
            own = own[names[0]]
            constraints = constraints.get(names[0])
        problem = self._problem(variables)
        if isinstance(problem, Posterior):
            lead = own.shape[: own.ndim - len(problem.event_shape)]
            y = problem.y.expand(*lead, *problem.operator.output_shape)
            problem = Posterior(problem.operator, problem.likelihood, problem.prior, y)
        if isinstance(problem, Posterior | Distribution):  # their values may differ by chain, as in a batch
            own = own[None]
            if isinstance(problem, Distribution):
                problem = problem.expand(own.shape[1 : own.ndim - len(problem.event_shape)])
        if target.temperature is not None and not isinstance(problem, _Restriction):
            problem = Tempered(problem, target.temperature)
        kernel = sampler._kernel(
            sampler._bind(problem, own, constraints or None, trusted), self.warmup * len(self.groups)
        )
        kernel.compiler = self.compiler if self.compiler.enabled else kernel.compiler
        return kernel, contiguous_copies(kernel.state_at(kernel.target.start))

    def _problem(self, variables: Variables) -> Any:
        target = self.target
        names = self.block.names
        if self.block.conditional is not None:
            return self._conditional(variables)
        if names == (SOLE,) and isinstance(target.problem, Posterior) and SOLE not in target.constraints:
            return target.problem if target.hierarchy is None else target.hierarchy.given(variables)
        if not target.has_density:
            raise ValueError(f"the block of {', '.join(names)} needs a conditional, as the target is None")
        if SOLE in names and target.hierarchy is not None and "atoms" in target.hierarchy.objective.needs:
            raise ValueError("x has exact zeros, so it needs a block of its own, and no constraints")
        return _Restriction(target, variables, names)


class _Restriction:
    """The joint log-density, as a function of some variables."""

    def __init__(self, target: Target, variables: Variables, names: tuple[str, ...]) -> None:
        self.target = target
        self.names = names
        self.others = {name: value.contiguous() for name, value in variables.items() if name not in names}

    def __call__(self, own: Any) -> Tensor:
        variables = self.others | ({self.names[0]: own} if len(self.names) == 1 else own)
        return self.target.log_density(self.target.coordinates.structure(variables))
