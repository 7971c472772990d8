"""The package as a whole: its examples, its layers and its public names."""

import ast
import doctest
import inspect
from pathlib import Path

import numba
import pytest

import crank
from crank._core.compute import kernel

MODULES = (crank, crank.tl, crank.pl, crank.get, crank.datasets)
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
RESULTS = {"crank.Aggregation", "crank.Evaluation", "crank.Prioritization"}
LAYERS = ["_core", "_input", "_result", "_anndata", "tl", "pl", "_cli"]


@pytest.mark.filterwarnings("ignore:::(scanpy|anndata)")
@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - RESULTS))
def test_docstring_examples_run(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted > 0
    assert result.failed == 0


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way(layer):
    later = tuple(f"crank.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :])
    if layer == "_core":
        later += ("anndata", "scanpy", "matplotlib", "pandas", "crank._messages")
    paths = list((Path(crank.__file__).parent / layer).rglob("*.py"))
    imported = {
        node.module if isinstance(node, ast.ImportFrom) else node.names[0].name
        for path in paths
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Import | ast.ImportFrom)
    }
    assert imported
    assert [name for name in imported if name.startswith(later)] == []


def test_kernels_compile_where_no_cache_can_be_written():
    def double(x):
        return 2 * x

    double.__code__ = double.__code__.replace(co_filename="<nowhere>")
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(double)
    assert kernel(double)(21) == 42
