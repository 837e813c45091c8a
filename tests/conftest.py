import os
import signal

# Two test workers and their node processes already fill a small machine.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Hundreds of node processes would otherwise each compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# A shell starts a background job with Ctrl-C ignored, which the commands under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)

import pytest  # noqa: E402

pytest.register_assert_rewrite("support")
