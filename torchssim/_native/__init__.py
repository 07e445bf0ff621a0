"""Small loops of torch code, compiled to C.

One step of a loop is recorded at the dispatcher (`recording`, `decompositions`) and becomes loop nests (`lowering`,
`pointwise`, `ir`). Those are fused (`passes`), given memory (`layout`), written as C (`codegen`) and built
(`toolchain`). `loop` is the interface to it all, and `memo` helps callers to keep a loop. docs/compilation.md says what
users see of it.
"""

from .agreement import agrees
from .ir import Unsupported
from .loop import Likeness, Loop, assign, select
from .memo import Memo, content
from .recording import is_recording, only_if

__all__ = [
    "Likeness",
    "Loop",
    "Memo",
    "Unsupported",
    "agrees",
    "assign",
    "content",
    "is_recording",
    "only_if",
    "select",
]
