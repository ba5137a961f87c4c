"""What the tests and the docstring examples share."""

import gc
import os
import sys

import numpy as np
import pandas as pd
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_collection_finish():
    # Scanning the imported libraries for garbage again and again took a tenth of the run.
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="session")
def _usual_imports(doctest_namespace):
    """Examples take the three usual imports as read, and nothing else."""
    import gamformula as gf

    doctest_namespace.update(gf=gf, np=np, pd=pd)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
