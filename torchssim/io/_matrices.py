"""Matrices and vectors in NumPy's and MATLAB's files."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ._text import Unreadable

MAX_ENTRIES = 2**28
_NUMERIC = ("double", "single", "logical", "int", "uint")


def read_arrays(file: Path) -> dict[str, np.ndarray] | None:
    """The arrays of numbers in an NPY, NPZ or MAT file, by their names; ``None`` for a file of another kind.

    They are dense, in float64 or complex128. A struct's fields are named ``struct.field``.
    """
    try:
        with file.open("rb") as stream:
            header = stream.read(128)
    except OSError as error:
        raise Unreadable(error.strerror or str(error)) from None
    try:
        if header.startswith(b"\x93NUMPY"):
            found = {file.stem: np.load(file, mmap_mode="r", allow_pickle=False)}
        elif header.startswith(b"PK\x03\x04"):
            found = _read_npz(file)
        elif header.startswith((b"MATLAB 7.3", b"\x89HDF")):
            found = _read_hdf5(file, transposed=header.startswith(b"MATLAB"))
        elif header.startswith(b"MATLAB") or (file.suffix.lower() == ".mat" and b"\0" in header):
            found = _read_matlab(file)
        else:
            return None
        arrays = {name: _dense(name, array) for name, array in found.items() if array.dtype.kind in "biufc"}
    except (ValueError, OSError, EOFError, TypeError, IndexError, zipfile.BadZipFile, zlib.error) as error:
        if "objects" in str(error):
            raise Unreadable("it holds Python objects, not numbers") from None
        raise Unreadable(f"it is damaged or cut short ({error})") from None
    if not arrays:
        raise Unreadable("it holds no array of numbers")
    return arrays


def _dense(name: str, array: Any) -> np.ndarray:
    if np.prod(array.shape, dtype=float) > MAX_ENTRIES:
        raise Unreadable(f"{name} has the shape {array.shape}, which is more than {MAX_ENTRIES} entries")
    array = array.toarray() if hasattr(array, "toarray") else array
    return np.array(array, np.complex128 if array.dtype.kind == "c" else np.float64, order="C")


def _read_npz(file: Path) -> dict[str, Any]:
    import scipy.sparse

    with zipfile.ZipFile(file) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if not names:
        raise Unreadable("it is a workbook or a zip archive; save it as CSV, or unpack it")
    if {"format", "shape", "data"} <= set(names):
        return {file.stem: scipy.sparse.load_npz(file)}
    found = {}
    with np.load(file, allow_pickle=False) as stored:
        for name in names:
            try:
                found[name] = stored[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):  # Python objects, such as notes, are left alone
                    raise
    return found


def _read_matlab(file: Path) -> dict[str, Any]:
    import scipy.io

    try:
        pending = list(scipy.io.loadmat(file).items())
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from None
    found = {}
    for name, value in pending:  # the list grows by the fields of structs
        if name.startswith("__") or not hasattr(value, "dtype"):
            continue
        if value.dtype.names and value.size == 1:
            pending += [(f"{name}.{field}", value[field].item()) for field in value.dtype.names]
        else:
            found[name] = value
    return found


def _read_hdf5(file: Path, transposed: bool) -> dict[str, Any]:
    """MATLAB stores the axes in reverse, complex numbers as pairs, and a sparse matrix as a group."""
    import h5py
    import scipy.sparse

    found = {}

    def values(dataset: Any) -> np.ndarray:
        if dataset.size > MAX_ENTRIES:
            raise Unreadable(f"{dataset.name} has more than {MAX_ENTRIES} entries")
        array = np.asarray(dataset[()])
        return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array

    def visit(path: str, item: Any) -> None:
        name = path.replace("/", ".")
        kind = np.asarray(item.attrs.get("MATLAB_class", "double"), str).item()
        is_part = "MATLAB_sparse" in item.parent.attrs or path.startswith("#")
        if is_part or not kind.startswith(_NUMERIC) or "MATLAB_empty" in item.attrs:
            return
        if "MATLAB_sparse" in item.attrs and "data" in item:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            rows, firsts = (item[key][()].astype(np.int64) for key in ("ir", "jc"))
            found[name] = scipy.sparse.csc_array((values(item["data"]), rows, firsts), shape)
        elif isinstance(item, h5py.Dataset):
            found[name] = values(item).T if transposed else values(item)

    with h5py.File(file) as stored:
        stored.visititems(visit)
    return found
