"""Compiles an engine's iteration, and falls back to eager execution where that fails."""

import functools
import warnings
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch.utils._pytree import tree_map_only

# Every model and shape is one more variant of a driver's iteration; torch's default allows only 8.
_MAX_VARIANTS = 256


@functools.cache
def _compiled(
    function: Callable[..., Any], mode: str | None, loops: bool, on_cpu: bool
) -> Callable[..., Any]:
    # Complex FFTs run in torch's own kernels between the fused ones, which is what we want.
    warnings.filterwarnings("ignore", "Torchinductor does not support code generation for complex")
    options = _options(mode, loops, on_cpu)
    settings: dict[str, Any] = {"fullgraph": True, "dynamic": False, "recompile_limit": _MAX_VARIANTS}
    compiled = torch.compile(function, options=options, **settings)
    if not options.get("triton.cudagraphs"):
        return compiled
    # A CUDA graph's next replay overwrites its outputs, and drivers hold on to earlier states and draws.
    return lambda *args: tree_map_only(torch.Tensor, torch.clone, compiled(*args))


def _options(mode: str | None, loops: bool, on_cpu: bool) -> dict[str, Any]:
    """Inductor's options: those that ``mode`` stands for, with ours. Torch takes a mode or options, not both."""
    from torch._inductor import list_mode_options

    options = dict(list_mode_options(mode or "default"))
    if on_cpu or loops:  # no CUDA graph can hold a loop that reads its condition
        options["triton.cudagraphs"] = False
    if on_cpu:
        # Trusting the processor's flags spares a first run the trial compilation of each vector instruction set.
        options["cpp.vec_isa_ok"] = True
        # A loop inside the graph would run in Python without the C++ wrapper. On a card, that wrapper would need
        # CUDA's headers, and torch would switch CUDA graphs off for it.
        options["cpp_wrapper"] = loops
        # Such loops run over many short rows, which torch's tiling heuristics would leave unvectorised.
        options["cpp.enable_tiling_heuristics"] = not loops
    return options


def _is_on_cpu(values: Iterable[Any]) -> bool:
    """Whether the first tensor among ``values``, or in a dict or a tuple of them, is. True if there is none."""
    for value in values:
        if isinstance(value, dict):
            value = tuple(value.values())
        for entry in value if isinstance(value, tuple | list) else (value,):
            if isinstance(entry, torch.Tensor):
                return entry.is_cpu
    return True


class Backend(NamedTuple):
    """What runs an engine's iteration.

    Attributes:
        name: ``"native"`` for a loop in C, ``"inductor"`` for ``torch.compile``, or ``"eager"``.
        reason: Why it is not the faster one before it in that list.
    """

    name: Literal["native", "inductor", "eager"]
    reason: str = ""


class Compiler:
    """Calls pure functions of tensors, compiled if ``enabled``.

    The compiled code belongs to the function, not to this object: engines stay cheap to copy, and two
    engines that run the same iteration compile it once.
    """

    _lacks_compiler: ClassVar[bool] = False
    obstacle: str | None = "this method has no native form"
    """Why the last call ran no native loop, or ``None`` if it did. The driver sets this."""
    bypass: str | None = None
    """Why the last call ran nothing compiled at all, if a driver has decided so."""
    _failure = "compile() was not called"

    def __init__(self, enabled: bool = False, mode: str | None = None) -> None:
        self.enabled = enabled
        self.mode = mode

    @property
    def backend(self) -> Backend:
        if not self.enabled:
            return Backend("eager", self._failure)
        if self.bypass is not None:
            return Backend("eager", self.bypass)
        if self.obstacle is None:
            return Backend("native")
        if Compiler._lacks_compiler:
            return Backend("eager", "no C++ compiler was found")
        return Backend("inductor", self.obstacle)

    def __call__(self, function: Callable[..., Any], *args: Any, loops: bool = False) -> Any:
        if not self.enabled or Compiler._lacks_compiler or torch.compiler.is_compiling():
            return function(*args)
        try:
            return _compiled(function, self.mode, loops, _is_on_cpu(args))(*args)
        except Exception as error:
            if type(error).__module__ == "torch.utils.checkpoint":
                raise  # how a checkpoint stops its recomputation early
            failure = error
        result = function(*args)  # an error that is not the compiler's is raised here, undisguised
        if not isinstance(failure, torch.linalg.LinAlgError):  # that one depends on the values alone
            self.enabled = False
            reason = next((line for line in str(failure).splitlines() if line.strip()), "")
            self._failure = f"{self.obstacle}, and torch.compile failed: {reason}"
            Compiler._lacks_compiler = "No working C++ compiler" in str(failure)
            who = "every engine" if Compiler._lacks_compiler else "this engine"
            warnings.warn(
                f"Compilation failed, so {who} runs eagerly: the same results, more slowly. "
                f"{type(failure).__name__}: {reason}",
                RuntimeWarning,
                stacklevel=2,
            )
        return result
