"""NumPy's and MATLAB's files."""

from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._text import Unreadable
from .base import Decoded, Layout, Request, full_scale_of, guess_layout, is_mostly_opaque, with_alpha

_NUMERIC = ("double", "single", "logical", "int", "uint")


def read_numpy(file: Path, request: Request) -> Decoded:
    """An NPY file."""
    try:
        array = np.load(file, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "objects" in str(error):
            raise Unreadable("it holds Python objects, not numbers") from None
        raise
    return _decoded(array, guess_layout(array.shape, request), ".npy", np.save)


def read_matlab(file: Path, header: bytes, request: Request) -> Decoded:
    """The one matrix in a MAT file, or the one that is asked for. Version 7.3 is HDF5, with the axes reversed."""
    import scipy.io

    if header.startswith(b"MATLAB 7.3"):
        import h5py

        with h5py.File(file) as stored:
            found = {name: item for name, item in stored.items() if isinstance(item, h5py.Dataset)}
            kinds = {
                name: bytes(item.attrs.get("MATLAB_class", b"double")).decode()
                for name, item in found.items()
            }
            name, shape = _choose([(name, found[name].shape[::-1], kinds[name]) for name in found], request)
            layout = guess_layout(shape, request, slices_last=True)
            array = found[name][()].T
    else:
        name, shape = _choose(scipy.io.whosmat(file), request)
        layout = guess_layout(shape, request, slices_last=True)
        # A matrix of whole numbers is stored in a narrower type than its own, which mat_dtype brings back.
        array = scipy.io.loadmat(file, variable_names=[name], mat_dtype=True)[name]
    return _decoded(array, layout, ".mat", lambda stream, stored: scipy.io.savemat(stream, {name: stored}))


def _choose(
    variables: list[tuple[str, tuple[int, ...], str]], request: Request
) -> tuple[str, tuple[int, ...]]:
    numeric = {
        name: shape for name, shape, kind in variables if kind.startswith(_NUMERIC) and np.prod(shape) > 1
    }
    if request.entry in numeric:
        return str(request.entry), numeric[str(request.entry)]
    candidates = [name for name, shape in numeric.items() if min(shape[:2]) > 1] or list(numeric)
    if request.entry is None and len(candidates) == 1:
        return candidates[0], numeric[candidates[0]]
    if not numeric:
        raise Unreadable("it holds no matrix of numbers outside a cell or a struct")
    raise Unreadable(
        f"it holds the matrices {', '.join(numeric)}; put one after its name, as in [{candidates[0]}]"
    )


def _decoded(
    array: np.ndarray, layout: Layout, suffix: str, save: Callable[[BinaryIO, np.ndarray], None]
) -> Decoded:
    values = layout.to_standard(np.array(array))
    has_alpha = layout.axes.endswith("C") and layout.size("C") in (2, 4) and is_mostly_opaque(values[:, -1])
    alpha = values[:, -1:].copy() if has_alpha else None
    values = values[:, :-1] if has_alpha else values

    def write(path: Path, values: np.ndarray, factor: int) -> None:
        with path.open("wb") as stream:  # given a name, both libraries would add their suffix
            save(stream, layout.from_standard(with_alpha(values, alpha)))

    return Decoded(values, suffix, write, values.shape[1] == 3, full_scale_of(values.dtype))
