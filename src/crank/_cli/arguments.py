"""Check the command's paths and flags, before any work and before any heavy import."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from crank._core.options import Options, check_share, read_metrics
from crank._messages import argument, warn

HDF5 = b"\x89HDF\r\n\x1a\n"
STORE_SUFFIXES = (".h5ad", ".h5mu", ".zarr")
CSV_SUFFIXES = ("", ".csv", ".txt", ".out")
#: The flags that are arguments of the same name.
STORE_FLAGS = ("groupby", "use_rep", "batch_key", "obsp", "neighbors_key", "layer", "use_raw")
EDGE_LIST_FLAGS = (
    *("communities", "communities_format", "keep_unknown", "drop_unknown", "known", "nodes"),
    *("resolution", "encoding", "header", "columns"),
)


def check_arguments(args: Namespace) -> None:
    """Refuse paths and flags that cannot work, and warn of tables that are not named as CSV."""
    if getattr(args, "eagerness", None) is not None:
        check_share("eagerness", args.eagerness)
    if args.command == "rank" and "markers" in Options(**rank_options(args)).metrics:
        raise ValueError("The metric 'markers' needs expression. Use `crank.tl.prioritize`.")
    inputs = [*_paths(args, "input", "communities", "known"), *getattr(args, "decisions", [])]
    tables = _paths(args, "output", "changes", "responses", "nodes")
    _check_paths(inputs, [*tables, *_paths(args, "plot", "pseudobulk")])
    if args.command == "rank":
        _check_rank(args)
    elif inputs and not is_store(args.input):
        raise ValueError(
            f"{args.input} is no h5ad file or zarr store. For an edge list, use `crank rank`."
        )
    if _paths(args, "changes", "responses") and args.condition_key is None:
        raise ValueError("--changes and --responses compare conditions. Add --condition-key.")
    if any(path.suffix.lower() != ".h5ad" for path in _paths(args, "pseudobulk")):
        raise ValueError("--pseudobulk writes an h5ad file. End its name in .h5ad.")
    is_copied = args.command in ("refine", "annotate") and is_copy(args.input, args.output)
    for path in [] if is_copied else tables:
        if path.suffix.lower() in STORE_SUFFIXES or is_store(path):
            raise ValueError(
                f"{path} is the name of a data set, which a table or a page must not replace. "
                "End the name in .csv, or in .html for a page."
            )
        if args.command not in ("demo", "report") and path.suffix.lower() not in CSV_SUFFIXES:
            warn(f"{path} is written as CSV, whatever its extension says. End it in .csv.")


def flags(args: Namespace, *names: str) -> dict[str, Any]:
    """Return some flags as the arguments of the same names."""
    return {name: getattr(args, name) for name in names}


def rank_options(args: Namespace) -> dict[str, Any]:
    """Return the arguments of a ranking."""
    metrics = read_metrics(args.metrics and ",".join(args.metrics).split(","))
    plain = flags(args, "directed", "alpha", "prior", "n_jobs", "min_size", "max_size")
    return plain | {"metrics": metrics, "use_weights": not args.unweighted}


def is_store(path: Path) -> bool:
    """Tell AnnData's formats from text."""
    if path.is_dir() or path.suffix.lower() in (".h5ad", ".h5mu"):
        return True
    if not path.is_file():  # a pipe can be read only once
        return False
    with path.open("rb") as file:
        return file.read(len(HDF5)) == HDF5


def is_copy(source: Path, output: Path) -> bool:
    """Tell whether an output is named as a copy of a store, and refuse one in another format."""
    suffix, kind = output.suffix.lower(), ".zarr" if source.is_dir() else source.suffix.lower()
    kind = kind if kind in STORE_SUFFIXES else ".h5ad"
    if suffix in STORE_SUFFIXES and suffix != kind:
        raise ValueError(f"A copy keeps the format of {source}. End {output} in {kind} or in .csv.")
    return suffix == kind


def _paths(args: Namespace, *names: str) -> list[Path]:
    return [path for name in names if (path := getattr(args, name, None)) is not None]


def _check_paths(inputs: list[Path], outputs: list[Path]) -> None:
    for path in inputs:
        path.stat()  # says so if it is missing
    for output in outputs:
        _check_output(output, inputs)
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("Two of the outputs have the same name. Give each a file of its own.")


def _check_output(output: Path, inputs: list[Path]) -> None:
    is_zarr = any((output / name).exists() for name in (".zgroup", "zarr.json"))
    if output.suffix.lower() == ".zarr" and output.is_dir() and not is_zarr:
        raise ValueError(f"{output} is a folder, but no zarr store. Give -o another name.")
    if (output.is_dir() and output.suffix.lower() != ".zarr") or not output.parent.is_dir():
        raise ValueError(f"Cannot write {output}. Give -o a file name in a folder that exists.")
    is_nested = any(
        output.resolve().is_relative_to(path) or path.is_relative_to(output.resolve())
        for path in map(Path.resolve, inputs)
    )
    if is_nested or (output.exists() and any(map(output.samefile, inputs))):
        raise ValueError(f"{output} is an input, and would be overwritten. Give -o another name.")


def _check_rank(args: Namespace) -> None:
    if args.plot is not None and args.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"{args.plot} has to end in .png, .pdf or .svg.")
    if args.keep_unknown and args.drop_unknown:
        raise ValueError("Pass either --keep-unknown or --drop-unknown, not both.")
    stored = is_store(args.input)
    for flag in EDGE_LIST_FLAGS if stored else (*STORE_FLAGS, "stream"):
        if getattr(args, flag) is not None:
            kind = "an AnnData store" if stored else "an edge list"
            raise ValueError(f"{argument(flag)} does not apply to {kind}. Leave it out.")
    if args.communities is not None and args.resolution is not None:
        raise ValueError("--resolution is for Leiden, which --communities replaces. Drop one.")
