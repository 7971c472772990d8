import warnings

import matplotlib as mpl
import matplotlib.pyplot as plt
import pytest
import scanpy as sc
from helpers import clustered
from hypothesis import settings

mpl.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def scanpy_settings():
    before = {name: getattr(sc.settings, name) for name in ("autoshow", "verbosity", "logfile")}
    yield sc.settings
    for name, value in before.items():
        setattr(sc.settings, name, value)


@pytest.fixture
def adata():
    return clustered()


@pytest.fixture(scope="session")
def _pbmc():
    with warnings.catch_warnings(action="ignore"):  # scanpy's bundled file may be in an old format
        return sc.datasets.pbmc68k_reduced()


@pytest.fixture
def pbmc(_pbmc):
    return _pbmc.copy()
