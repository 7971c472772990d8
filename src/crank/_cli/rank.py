"""`crank rank`: from a file to a ranking."""

from __future__ import annotations

from argparse import Namespace
from typing import TYPE_CHECKING, Any

import crank
from crank._cli.arguments import check_paths, is_store, warn_unless_csv
from crank._input.options import Options, read_metrics
from crank._messages import argument, warn_unused

if TYPE_CHECKING:
    import pandas as pd

STORE_FLAGS = (
    "groupby",
    "use_rep",
    "batch_key",
    "obsp",
    "neighbors_key",
    "layer",
    "use_raw",
    "stream",
)
EDGE_LIST_FLAGS = (
    *("communities", "communities_format", "keep_unknown"),
    *("resolution", "encoding", "header", "columns"),
)


def rank(args: Namespace) -> None:
    """Rank the clusters of a store, or the communities of an edge list."""
    options = {
        "metrics": read_metrics(args.metrics and ",".join(args.metrics).split(",")),
        "use_weights": not args.unweighted,
        "directed": args.directed,
        "alpha": args.alpha,
        "prior": args.prior,
        "n_jobs": args.n_jobs,
        "min_size": args.min_size,
        "max_size": args.max_size,
    }
    if "markers" in Options(**options).metrics:
        raise ValueError("The metric 'markers' needs expression. Use `crank.tl.prioritize`.")
    check_paths([path for path in (args.input, args.communities) if path is not None], args.output)
    stored = is_store(args.input)
    for flag in EDGE_LIST_FLAGS if stored else STORE_FLAGS:
        if getattr(args, flag) is not None:
            kind = "an AnnData store" if stored else "an edge list"
            raise ValueError(f"{argument(flag)} does not apply to {kind}. Leave it out.")
    if args.communities is not None and args.resolution is not None:
        raise ValueError("--resolution is for Leiden, which --communities replaces. Drop one.")
    warn_unless_csv(args.output)

    from crank._cli.output import print_table, write_csv

    options["known_good"] = args.known_good
    table = _rank_store(args, options) if stored else _rank_edge_list(args, options)
    if args.output is None:
        print_table(table)
    else:
        write_csv(table, args.output)


def _rank_store(args: Namespace, options: dict[str, Any]) -> pd.DataFrame:
    from crank._cli.on_disk import open_store

    options |= {flag: getattr(args, flag) for flag in STORE_FLAGS if flag != "stream"}
    columns = [args.groupby, *filter(None, [args.batch_key])]
    if args.use_rep is not None:
        columns = []  # all of `obs`, since the genes are sampled by the cells' names
    with open_store(args.input, stream=args.stream, columns=columns) as adata:
        # A key that the store cannot already be using.
        crank.tl.prioritize(adata, key_added=" ranking", **options)
        return crank.get.ranking(adata, " ranking")


def _rank_edge_list(args: Namespace, options: dict[str, Any]) -> pd.DataFrame:
    from crank._cli.leiden import leiden
    from crank._text.networks.community_file import read_community_file
    from crank._text.networks.edge_list import read_edge_list

    matrix, nodes = read_edge_list(
        args.input,
        directed=args.directed,
        weighted=not args.unweighted,
        encoding=args.encoding,
        header=args.header,
        columns=args.columns and args.columns.split(","),
    )
    if args.communities is not None:
        communities, nodes = read_community_file(
            args.communities,
            nodes,
            matrix,
            encoding=args.encoding,
            form=args.communities_format,
            keep_unknown=bool(args.keep_unknown),
        )
        matrix.resize(len(nodes), len(nodes))
        return crank.prioritize(matrix, communities, **options).table.rename_axis("community")

    given = {flag: bool(getattr(args, flag)) for flag in ("keep_unknown", "communities_format")}
    warn_unused("without --communities", **given)
    resolution = 1.0 if args.resolution is None else args.resolution
    labels = leiden(matrix.sign() if args.unweighted else matrix, resolution)
    table = crank.prioritize(matrix, labels, **options).table.rename_axis("community")
    separator = "; " if any(" " in node for node in nodes) else " "
    return table.assign(members=nodes.to_series().groupby(labels).agg(separator.join))
