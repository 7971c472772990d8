"""Check the command's paths, before any work and before any heavy import."""

from pathlib import Path

HDF5 = b"\x89HDF\r\n\x1a\n"


def is_store(path: Path) -> bool:
    """Tell AnnData's formats from text."""
    if path.is_dir() or path.suffix.lower() in (".h5ad", ".h5mu"):
        return True
    if not path.is_file():  # a pipe can be read only once
        return False
    with path.open("rb") as file:
        return file.read(len(HDF5)) == HDF5


def check_paths(inputs: list[Path], output: Path | None) -> None:
    """Refuse inputs that are missing, and an output that cannot or should not be written."""
    for path in inputs:
        path.stat()  # says so if it is missing
    if output is None:
        return
    if output.is_dir() or not output.parent.is_dir():
        raise ValueError(f"Cannot write {output}. Give -o a file name in a folder that exists.")
    if output.exists() and any(map(output.samefile, inputs)):
        raise ValueError(f"{output} is an input, and would be overwritten. Give -o another name.")
