import gc
import os
import signal
from pathlib import Path

import jax
import pytest

from jaxbeta.xla import SMALL_LOOPS

# Compilation and small scans are most of the suite's time. XLA reads its flags at the first computation.
_OLDER_CODE_GENERATOR = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", SMALL_LOOPS + _OLDER_CODE_GENERATOR)
# Tracing makes millions of objects and hardly any garbage, so the default collects far too often.
gc.set_threshold(100_000, 20, 20)
# A job in the background starts with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of reference material beside the checkout. Tests that need it skip without it."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("no reference material beside the checkout")
    return folder
