"""The commands that take only a store."""

import shutil
import warnings
from argparse import Namespace
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import anndata as ad
import h5py

import crank
from crank._cli.arguments import STORE_FLAGS, flags, is_copy
from crank._cli.on_disk import open_store
from crank._cli.output import print_shortlist, print_table, write_csv
from crank._files import replacing
from crank._io.entries import latest_first, stored_keys
from crank._io.objects import AnnDataLike
from crank._io.ownership import coarse_column, owned_columns, owner_of
from crank._names.decisions import read_decision_file

#: A key that the store cannot already be using.
KEY = " labels"
QUESTION_FLAGS = ("markers", "condition_key", "reference", "sample_key", "covariates")


def report(args: Namespace) -> None:
    """Write the report on a store's clusters."""
    arguments = _evidence_arguments(args) | flags(args, *QUESTION_FLAGS, "basis", "title")
    with open_store(args.input, stream=args.stream) as adata:
        crank.report(adata, args.output, **arguments)


def refine(args: Namespace) -> None:
    """Refine a store's clusters. Write each cell's new labels, or a copy of the store with them."""
    arguments = _evidence_arguments(args) | flags(args, "random_state")
    if is_copied := is_copy(args.input, args.output):
        _check_replaceable(args.output, lambda earlier: stored_keys(earlier, "refine"))
    with open_store(args.input, stream=args.stream) as adata:
        before = set(adata.obs.columns)
        crank.tl.refine(adata, key_added=None if is_copied else KEY, **arguments)
        key = latest_first(adata, "refine")[0]
        if is_copied:
            rescued = [name for name in adata.obs.columns if name not in before]
            columns = list(dict.fromkeys([*owned_columns(adata, key), *rescued]))
            write_copy(args.input, args.output, adata, key, columns)
        else:
            column = adata.uns[KEY]["params"]["groupby"]
            suffixes = ("", "_coarse", "_fine")
            levels = {KEY + suffix: f"{column}_refined{suffix}" for suffix in suffixes}
            _write_labels(adata, args, {column: column} | levels)
        for part in crank.get.splits(adata, key).itertuples():
            genes = f": {part.genes}" if part.genes else ""
            print(f"split {part.Index} from {part.cluster}, {part.size:,} cells{genes}")
        for union in crank.get.merges(adata, key)["in_cluster"].unique():
            print(f"merged {union}")


def shortlist(args: Namespace) -> None:
    """Print or write the shortlist of a store's groups."""
    arguments = _gene_table_arguments(args, "n", *QUESTION_FLAGS)
    if args.pseudobulk is not None:
        _check_replaceable(args.pseudobulk, lambda earlier: {"counts", "source"} <= {*earlier.uns})
    with open_store(args.input, stream=None) as adata:
        crank.tl.shortlist(adata, key_added=KEY, **arguments)
        table = crank.get.shortlist(adata, KEY, all_groups=args.all_groups)
        if args.responses is not None:
            write_csv(crank.get.responses(adata, key=KEY), args.responses)
        if args.pseudobulk is not None:
            with replacing(args.pseudobulk) as draft:
                crank.get.pseudobulk(adata, KEY).write_h5ad(draft)
        if args.changes is not None:
            write_csv(crank.get.changes(adata, KEY), args.changes)
    if args.output is None:
        print_shortlist(table)
    else:
        write_csv(table, args.output)


def gates(args: Namespace) -> None:
    """Print or write the gates of a store's groups."""
    with open_store(args.input, stream=None) as adata:
        table = crank.get.gates(adata, **_gene_table_arguments(args, "groups", "max_genes"))
    if args.output is None:
        print_table(table.drop(columns=["gate", "lowest_purity", "n_picked"]))
    else:
        write_csv(table, args.output)


def annotate(args: Namespace) -> None:
    """Apply files of decisions. Write each cell's name, or a copy of the store with the names."""
    decisions = args.decisions
    if args.encoding is not None:
        decisions = [read_decision_file(path, args.encoding) for path in args.decisions]
    if is_copied := is_copy(args.input, args.output):
        _check_replaceable(args.output, lambda earlier: stored_keys(earlier, "annotate"))
    with open_store(args.input, stream=None) as adata:
        # The store's own rounds go on. A column of that name which is the user's is left alone.
        taken = {*adata.obs.columns, *adata.uns}
        names = {"cell_type", coarse_column("cell_type")} if is_copied else {"cell_type"}
        key = "cell_type"
        if names & taken and key not in stored_keys(adata, "annotate"):
            key = "crank_cell_type" if is_copied else KEY
        if not is_copied and owner_of(adata, coarse := coarse_column(key)) != key:
            adata.obs = adata.obs.drop(columns=coarse, errors="ignore")
        before = set(adata.obs.columns)
        crank.tl.annotate(adata, decisions, args.groupby, key_added=key)
        columns = owned_columns(adata, key)
        if is_copied:
            removed = before - set(adata.obs.columns)
            write_copy(args.input, args.output, adata, key, columns, removed)
            print(f"wrote the names to obs[{key!r}] of {args.output}")
        else:
            _write_labels(adata, args, {name: name.replace(key, "cell_type") for name in columns})


def _check_replaceable(target: Path, is_earlier_output: Callable[[AnnDataLike], Any]) -> None:
    """Refuse to write over a data set, unless it has the result that this command writes."""
    if not target.exists() or (target.is_file() and target.stat().st_size == 0):
        return
    advice = "Choose another name, or delete it first."
    try:
        with open_store(target, stream=None) as existing:
            is_replaceable = is_earlier_output(existing)
    except (OSError, ValueError) as error:  # it may be whole, and open in another program
        raise ValueError(
            f"{target} cannot be read, and may be a data set that would be overwritten. {advice}"
        ) from error
    if not is_replaceable:
        raise ValueError(f"{target} is another data set, and would be overwritten. {advice}")


def _gene_table_arguments(args: Namespace, *further: str) -> dict[str, Any]:
    names = ("groupby", "batch_key", "layer", "use_raw", "gene_symbols", *further)
    genes = "surface" if args.genes == ["surface"] else args.genes
    return flags(args, *names) | {"genes": genes}


def _evidence_arguments(args: Namespace) -> dict[str, Any]:
    arguments = flags(args, *STORE_FLAGS, "gene_symbols", "ignore_genes", "eagerness")
    if args.qc is not None:
        # A shell makes a space awkward, so "doublet call" may be typed with a hyphen.
        pairs = (word.rsplit("=", 1) if "=" in word else (word, "") for word in args.qc)
        arguments["qc"] = {column: role.replace("-", " ") or None for column, role in pairs}
    return arguments


def _write_labels(adata: AnnDataLike, args: Namespace, headings: dict[str, str]) -> None:
    table = adata.obs[list(headings)].rename(columns=headings)
    write_csv(table.rename_axis("cell"), args.output)


def write_copy(
    source: Path,
    target: Path,
    adata: AnnDataLike,
    key: str,
    columns: list[str],
    removed: Collection[str] = (),
) -> None:
    """Copy a store, and write some columns of `obs` and one entry of `uns` into the copy."""

    def write_result(root: Any) -> None:
        if "obs" in root and root["obs"].attrs.get("encoding-version") == "0.2.0":
            for name in columns:
                ad.io.write_elem(root["obs"], name, adata.obs[name].array)
            for name in removed:
                del root["obs"][name]
            order = [*root["obs"].attrs["column-order"], *columns]
            order = [name for name in order if name not in removed]
            root["obs"].attrs["column-order"] = list(dict.fromkeys(map(str, order)))
        else:
            ad.io.write_elem(root, "obs", adata.obs[columns] if "obs" not in root else adata.obs)
        if "uns" not in root:
            ad.io.write_elem(root, "uns", {})
        ad.io.write_elem(root["uns"], key, adata.uns[key])
        for name in {f"{column}_colors" for column in columns} & set(root["uns"]):
            del root["uns"][name]

    with replacing(target, like=source) as draft:
        if source.is_dir():
            _copy_folder(source, draft)
        else:
            shutil.copyfile(source, draft)
            _reserve_room(draft, write_result)
        with _open_for_writing(draft) as root:
            write_result(root)


def _copy_folder(source: Path, target: Path) -> None:
    """Copy without the permissions, or the copy of a read-only store could not be written to."""
    target.mkdir()
    for path in source.iterdir():
        (_copy_folder if path.is_dir() else shutil.copyfile)(path, target / path.name)


def _reserve_room(path: Path, write: Callable[[Any], None]) -> None:
    """Run out of space here, if at all, since HDF5 cannot recover from that. It trims the rest."""
    with h5py.File(trial := BytesIO(), "w") as root:
        write(root)
    with path.open("ab") as file:
        file.write(bytes(2 * trial.getbuffer().nbytes))


@contextmanager
def _open_for_writing(path: Path) -> Iterator[Any]:
    if not path.is_dir():
        with h5py.File(path, "r+") as file:
            yield file
        return
    import zarr

    # A summary of the metadata would go on describing the original.
    (path / ".zmetadata").unlink(missing_ok=True)
    has_summaries = int(zarr.__version__.split(".")[0]) >= 3
    root = zarr.open_group(
        path, mode="r+", **({"use_consolidated": False} if has_summaries else {})
    )
    yield root
    with warnings.catch_warnings(action="ignore"):  # that summaries are not yet part of the format
        zarr.consolidate_metadata(root.store)
