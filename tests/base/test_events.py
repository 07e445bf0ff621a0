import subprocess
import sys

import pytest


@pytest.mark.slow
def test_the_compiler_is_loaded_before_an_installed_tensorflow(tmp_path):
    (tmp_path / "tensorflow.py").write_text(
        "import sys; print('torch._dynamo' in sys.modules); raise ImportError"
    )
    program = "import torchssim as ts; ts.callbacks.TensorBoard('events')"
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert set(done.stdout.split()) == {"True"} and list((tmp_path / "events").iterdir())
