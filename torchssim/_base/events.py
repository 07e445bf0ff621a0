"""TensorBoard's writer, loaded at its first use."""

import importlib
import importlib.util
import os
import sys
from typing import Any


def open_writer(folder: str | os.PathLike[str]) -> Any:
    """Open a TensorBoard log in ``folder``, in a way that is safe where TensorFlow is installed too.

    Returns:
        A ``torch.utils.tensorboard.SummaryWriter``.
    """
    if "tensorflow" not in sys.modules and importlib.util.find_spec("tensorflow") is not None:
        # The writer loads TensorFlow where it is installed. Triton, which torch's compiler and optimizers load,
        # crashes the process if it comes second.
        importlib.import_module("torch._dynamo")
    from torch.utils.tensorboard import SummaryWriter

    return SummaryWriter(os.fspath(folder))
