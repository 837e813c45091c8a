import os

# Two test workers and their node processes already fill a small machine.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Hundreds of node processes would otherwise each compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import pytest

pytest.register_assert_rewrite("support")
