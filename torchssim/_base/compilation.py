"""Compiles an engine's iteration, and falls back to eager execution where that fails."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import torch

# Every model and shape is one more variant of a driver's iteration; torch's default allows only 8.
_MAX_VARIANTS = 256


@functools.cache
def _compiled(function: Callable[..., Any], mode: str | None, loops: bool) -> Callable[..., Any]:
    # Complex FFTs run in torch's own kernels between the fused ones, which is what we want.
    warnings.filterwarnings("ignore", "Torchinductor does not support code generation for complex")
    settings: dict[str, Any] = {"fullgraph": True, "dynamic": False, "recompile_limit": _MAX_VARIANTS}
    if mode is None:  # torch takes a mode or options, not both
        # Trusting the processor's flags spares a first run the trial compilation of each vector instruction set.
        # A loop inside the graph would run in Python without the C++ wrapper.
        # Such loops run over many short rows, which torch's tiling heuristics would leave unvectorised.
        settings["options"] = {"cpp.vec_isa_ok": True, "cpp_wrapper": loops}
        settings["options"]["cpp.enable_tiling_heuristics"] = not loops
    return torch.compile(function, mode=mode, **settings)


class Compiler:
    """Calls pure functions of tensors, compiled if ``enabled``.

    The compiled code belongs to the function, not to this object: engines stay cheap to copy, and two
    engines that run the same iteration compile it once.
    """

    _lacks_compiler: ClassVar[bool] = False

    def __init__(self, enabled: bool = False, mode: str | None = None) -> None:
        self.enabled = enabled
        self.mode = mode

    def __call__(self, function: Callable[..., Any], *args: Any, loops: bool = False) -> Any:
        if not self.enabled or Compiler._lacks_compiler or torch.compiler.is_compiling():
            return function(*args)
        try:
            return _compiled(function, self.mode, loops)(*args)
        except Exception as error:
            if type(error).__module__ == "torch.utils.checkpoint":
                raise  # how a checkpoint stops its recomputation early
            failure = error
        result = function(*args)  # an error that is not the compiler's is raised here, undisguised
        if not isinstance(failure, torch.linalg.LinAlgError):  # that one depends on the values alone
            self.enabled = False
            reason = next((line for line in str(failure).splitlines() if line.strip()), "")
            Compiler._lacks_compiler = "No working C++ compiler" in str(failure)
            who = "every engine" if Compiler._lacks_compiler else "this engine"
            warnings.warn(
                f"Compilation failed, so {who} runs eagerly: the same results, more slowly. "
                f"{type(failure).__name__}: {reason}",
                RuntimeWarning,
                stacklevel=2,
            )
        return result
