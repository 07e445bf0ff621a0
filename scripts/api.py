"""Builds the API reference with pdoc, into the folder given. api.sh runs this."""

import sys
from pathlib import Path

import pdoc

import torchssim as ts

if __name__ == "__main__":
    # pdoc reads a package's __dict__, which lacks the names that load at their first use.
    vars(ts.imaging).update({name: getattr(ts.imaging, name) for name in ts.imaging.__all__})
    pdoc.render.configure(docformat="google", show_source=False)
    pdoc.pdoc("torchssim", "torchssim.training", output_directory=Path(sys.argv[1]))
