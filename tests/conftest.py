import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def reference_data():
    """The folder that holds `studies/` and `files/`. Tests that need it skip without it."""
    folder = os.environ.get("HABSMC_DATA")
    if not folder:
        pytest.skip("HABSMC_DATA is not set")
    return Path(folder).resolve()
