import os
import shutil
import warnings
from importlib.util import find_spec
from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
import pandas as pd
import pytest
import scanpy as sc
from helpers import clustered
from hypothesis import settings

from crank._cli import main

# The workers start after this, and their matrices are too small to gain from threads of their own.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
mpl.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_configure(config):
    """Keep each worker to its own cores, where its threads need not wait for another's."""
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        number, n_workers = config.workerinput["workerid"][2:], config.workerinput["workercount"]
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[int(number) % n_workers :: n_workers] or cores)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def scanpy_settings():
    before = {
        name: getattr(sc.settings, name)
        for name in ("autoshow", "autosave", "figdir", "verbosity", "logfile")
    }
    yield sc.settings
    for name, value in before.items():
        setattr(sc.settings, name, value)


@pytest.fixture
def adata():
    return clustered()


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Rank files with this content. Gives the table, or the message if the command fails."""
    monkeypatch.chdir(tmp_path)

    def run(edges, communities=None, *flags):
        for name, content in (("edges", edges), ("communities", communities)):
            if isinstance(content, str | bytes):
                Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
        source = str(edges) if isinstance(edges, Path) else "edges"
        given = [] if communities is None else ["--communities", "communities"]
        if main(["rank", source, *given, "-o", "out.csv", *flags]):
            return capsys.readouterr().err
        return pd.read_csv("out.csv", dtype={"community": str, "cluster": str}).set_index(
            "cluster" if isinstance(edges, Path) else "community"
        )

    return run


@pytest.fixture(scope="session")
def _pbmc():
    with warnings.catch_warnings(action="ignore"):  # scanpy's bundled file may be in an old format
        return sc.datasets.pbmc68k_reduced()


@pytest.fixture
def pbmc(_pbmc):
    return _pbmc.copy()


@pytest.fixture(scope="module")
def browser():
    """Chromium. Its tests are skipped where it is missing, unless CHROMIUM says where it is."""
    path = os.environ.get("CHROMIUM") or shutil.which("chromium")
    if "CHROMIUM" not in os.environ and not (path and find_spec("playwright")):
        pytest.skip("needs chromium and playwright")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)
