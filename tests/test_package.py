"""The package as a whole: its examples, its layers and its public names."""

import ast
import doctest
import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import crank
from crank._io.ownership import STORED_VERDICTS
from crank._refine.verdicts import VERDICTS

MODULES = (crank, crank.tl, crank.pl, crank.get, crank.datasets)
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
RESULTS = {"crank.Aggregation", "crank.Evaluation", "crank.Prioritization", "crank.Report"}
PACKAGE = Path(crank.__file__).parent
SOURCES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py", PACKAGE / "__main__.py"})
LAYERS = [
    ["_compute", "_lazy", "_palette"],
    ["_messages"],
    ["_core", "_files"],
    ["_io", "_differential"],
    ["_expression", "_rank"],
    ["_refine"],
    ["_names"],
    ["_view"],
    ["_gates"],
    ["_shortlist"],
    ["tl", "get", "datasets"],
    ["pl", "_report"],
    ["_cli"],
]
ARRAYS_ONLY = ("_core",)
ONLY_IN = {"matplotlib": ["pl"], "jinja2": ["_report"]}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::(scanpy|anndata)")
@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - RESULTS))
def test_docstring_examples_run(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted > 0
    assert result.failed == 0


@pytest.fixture
def readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")


def run_examples(text):
    exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})


@pytest.mark.filterwarnings("ignore:::(scanpy|anndata)", "ignore:FigureCanvasAgg")
def test_the_readmes_examples_run(readme, tmp_path):
    run_examples(readme)
    assert "The shortlist" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore:::(scanpy|anndata)", "ignore:FigureCanvasAgg")
def test_the_readmes_tables_are_what_it_prints(readme, capsys):
    run_examples(readme)
    printed = " ".join(capsys.readouterr().out.split())
    tables = re.findall(r"```text\n(.*?)```", readme, re.DOTALL)
    assert tables
    for table in tables:
        assert " ".join(table.split()) in printed


def test_the_readmes_figures_are_those_of_the_manual(readme):
    script = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "headlines.py"))
    assert script["with_headlines"](readme) == readme, "run benchmarks/headlines.py"


def test_the_gallery_has_every_plot():
    docs = Path(__file__).parents[1] / "docs"
    shown = re.findall(r"\(gallery/(\w+)\.png\)", (docs / "gallery.md").read_text(encoding="utf-8"))
    assert set(shown) == set(crank.pl.__all__)
    assert all((docs / "gallery" / f"{name}.png").is_file() for name in shown)


def test_the_manual_lists_every_public_name():
    docs = Path(__file__).parents[1] / "docs"
    listed = re.findall(r"^\| `(crank[.\w]+)`", (docs / "api.md").read_text(encoding="utf-8"), re.M)
    built = re.findall(r"^   ([.\w]+)$", (docs / "reference.rst").read_text(encoding="utf-8"), re.M)
    assert set(listed) == {f"crank.{name}" for name in built} == set(PUBLIC)


def imports(source):
    """List every module or name that some code imports, by its full name."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "relative imports would escape this check"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def violations(module, source):
    """List what a module imports from later layers, or from forbidden libraries."""
    part = module.split("/")[0]
    level = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    wrong = []
    for name in imports(source):
        library, first, *_ = [*name.split("."), None]
        if library == "crank":
            # `import crank`, and its public names, reach everything but the command.
            allowed = level.get(first, len(LAYERS) - 1) < level[part] or first == part
            allowed |= part == "_cli"
        else:
            allowed = part in ONLY_IN.get(library, [part]) and not (
                module.startswith(ARRAYS_ONLY) and library in ("pandas", "anndata", "scanpy")
            )
        wrong += [name] * (not allowed)
    return wrong


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports_go_one_way(path):
    module = path.relative_to(PACKAGE).with_suffix("").as_posix()
    assert violations(module, path.read_text(encoding="utf-8")) == []


@pytest.mark.parametrize(
    ("part", "line"),
    [
        ("tl", "from crank import pl"),
        ("_core", "import os, crank._io.labels"),
        ("_core/classic", "from pandas import Series"),
        ("_io", "from crank import prioritize"),
        ("_rank", "import crank"),
        ("pl", "from crank._cli.output import write_csv"),
        ("_cli", "import matplotlib.pyplot"),
    ],
)
def test_the_check_of_imports_can_fail(part, line):
    assert len(violations(part, line)) == 1


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("from crank._cli import main; main(['rank', 'x', '--alpha', '7'])", ["numpy", "pandas"]),
        (
            "import crank; crank.tl, crank.get; crank.prioritize(*crank.datasets.planted())",
            ["anndata", "dask", "igraph", "matplotlib", "networkx", "numba", "scanpy"],
        ),
    ],
)
def test_libraries_are_imported_only_when_used(code, unwanted):
    command = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "crank" in loaded
    assert set(unwanted).isdisjoint(loaded)


def test_the_default_ranking_loads_no_other_feature():
    code = """
import sys
import anndata, crank
graph, communities = crank.datasets.planted()
adata = anndata.AnnData(obs={"leiden": list(map(str, communities))}, obsp={"connectivities": graph})
crank.tl.prioritize(adata)
print(*sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    parts = {name.split(".")[1] for name in done.stdout.split() if name.startswith("crank.")}
    shared = {"_compute", "_lazy", "_messages", "_io", "datasets"}
    assert parts - shared == {"_core", "_rank", "tl"}


def test_a_column_of_verdicts_is_recognised_by_all_the_verdicts():
    assert tuple(VERDICTS) == STORED_VERDICTS
