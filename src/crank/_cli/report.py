"""`crank report`: from a store to one page."""

from argparse import Namespace

import crank
from crank._cli.paths import check_paths, is_store

PASSED_ON = (
    "groupby",
    "use_rep",
    "batch_key",
    "gene_symbols",
    "obsp",
    "neighbors_key",
    "basis",
    "title",
)


def report(args: Namespace) -> None:
    """Write the report on a store's clusters."""
    check_paths([args.input], args.output)
    if not is_store(args.input):
        raise ValueError(
            f"{args.input} is no h5ad file or zarr store. For an edge list, use `crank rank`."
        )

    from crank._cli.readers.store import open_store

    with open_store(args.input, stream=args.stream) as adata:
        crank.report(adata, args.output, **{name: getattr(args, name) for name in PASSED_ON})
