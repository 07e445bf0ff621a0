"""Readers and writers of users' files."""

from .._base.files import atomic_write
from .audio import Audio, read_audio, write_audio
from .images import Image, Stack, read_image, read_stack, split_entry, write_image
from .libsvm import read_libsvm
from .measurements import Measurements, read_measurements
from .tables import Table, read_table

__all__ = [
    "Audio",
    "Image",
    "Measurements",
    "Stack",
    "Table",
    "atomic_write",
    "read_audio",
    "read_image",
    "read_libsvm",
    "read_measurements",
    "read_stack",
    "read_table",
    "split_entry",
    "write_audio",
    "write_image",
]
