"""Check the command's paths and flags, before any work and before any heavy import."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from crank._input.options import check_eagerness
from crank._messages import warn

HDF5 = b"\x89HDF\r\n\x1a\n"
STORE_SUFFIXES = (".h5ad", ".h5mu", ".zarr")
CSV_SUFFIXES = ("", ".csv", ".txt", ".out")
#: The flags that are arguments of the same name.
STORE_FLAGS = ("groupby", "use_rep", "batch_key", "obsp", "neighbors_key", "layer", "use_raw")
EVIDENCE_FLAGS = (*STORE_FLAGS, "gene_symbols", "ignore_genes", "eagerness")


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
    suffix, own = output.suffix.lower(), ".zarr" if source.is_dir() else source.suffix.lower()
    own = own if own in STORE_SUFFIXES else ".h5ad"
    if suffix in STORE_SUFFIXES and suffix != own:
        raise ValueError(f"A copy keeps the format of {source}. End {output} in {own}, or in .csv.")
    return suffix == own


def check_paths(inputs: list[Path], *outputs: Path | None) -> None:
    """Refuse inputs that are missing, and outputs that cannot or should not be written."""
    for path in inputs:
        path.stat()  # says so if it is missing
    given = [path for path in outputs if path is not None]
    for output in given:
        _check_output(output, inputs)
    if len({path.resolve() for path in given}) < len(given):
        raise ValueError("Two of the outputs have the same name. Give each a file of its own.")


def _check_output(output: Path, inputs: list[Path]) -> None:
    is_zarr = any((output / name).exists() for name in (".zgroup", "zarr.json"))
    if output.suffix.lower() == ".zarr" and output.is_dir() and not is_zarr:
        raise ValueError(f"{output} is a folder, but no zarr store. Give -o another name.")
    if (output.is_dir() and output.suffix.lower() != ".zarr") or not output.parent.is_dir():
        raise ValueError(f"Cannot write {output}. Give -o a file name in a folder that exists.")
    is_nested = any(
        output.resolve().is_relative_to(own) or own.is_relative_to(output.resolve())
        for own in map(Path.resolve, inputs)
    )
    if is_nested or (output.exists() and any(map(output.samefile, inputs))):
        raise ValueError(f"{output} is an input, and would be overwritten. Give -o another name.")


def check_store_paths(args: Namespace, *further_inputs: Path) -> None:
    """Check the paths of a command whose input has to be a store."""
    check_paths([args.input, *further_inputs], args.output)
    if not is_store(args.input):
        raise ValueError(
            f"{args.input} is no h5ad file or zarr store. For an edge list, use `crank rank`."
        )


def warn_unless_csv(output: Path | None) -> None:
    """Warn about a table whose file name promises another format."""
    if output is not None and output.suffix.lower() not in CSV_SUFFIXES:
        warn(f"{output} is written as CSV, whatever its extension says. End it in .csv.")


def evidence_arguments(args: Namespace) -> dict[str, Any]:
    """Turn the flags that say where the evidence is into arguments."""
    if args.eagerness is not None:
        check_eagerness(args.eagerness)
    arguments = {name: getattr(args, name) for name in EVIDENCE_FLAGS}
    if args.qc is not None:
        # A shell makes a space awkward, so "doublet call" may be typed with a hyphen.
        pairs = (word.rsplit("=", 1) if "=" in word else (word, "") for word in args.qc)
        arguments["qc"] = {column: role.replace("-", " ") or None for column, role in pairs}
    return arguments
