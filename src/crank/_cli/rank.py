"""`crank rank`: from a file to a ranking."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import crank
from crank._cli.arguments import STORE_FLAGS, check_paths, is_store, warn_unless_csv
from crank._input.options import Options, read_metrics
from crank._messages import argument, notice, warn_unused

if TYPE_CHECKING:
    import pandas as pd

IMAGE_SUFFIXES, N_PLOTTED, MAX_NAME_LENGTH = (".png", ".pdf", ".svg"), 30, 40
EDGE_LIST_FLAGS = (
    *("communities", "communities_format", "keep_unknown", "drop_unknown", "known", "nodes"),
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
    inputs = [path for path in (args.input, args.communities, args.known) if path is not None]
    outputs = [args.output, args.nodes, args.plot]
    check_paths(inputs, *outputs)
    if args.plot is not None and args.plot.suffix.lower() not in IMAGE_SUFFIXES:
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

    options |= {flag: getattr(args, flag) for flag in STORE_FLAGS}
    columns = [args.groupby, *filter(None, [args.batch_key])]
    if args.use_rep is not None:
        columns = []  # all of `obs`, since the genes are sampled by the cells' names
    with open_store(args.input, stream=args.stream, columns=columns) as adata:
        # A key that the store cannot already be using.
        crank.tl.prioritize(adata, key_added=" ranking", **options)
        _plot(adata, args.plot, key=" ranking")
        return crank.get.ranking(adata, " ranking")


def _rank_edge_list(args: Namespace, options: dict[str, Any]) -> pd.DataFrame:
    from crank._cli.leiden import leiden
    from crank._cli.output import write_csv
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
        unknown: Any = "keep" if args.keep_unknown else "drop" if args.drop_unknown else "refuse"
        options_of_file = {"encoding": args.encoding, "form": args.communities_format}
        communities, nodes = read_community_file(
            args.communities, nodes, matrix, unknown_members=unknown, **options_of_file
        )
        matrix.resize(len(nodes), len(nodes))
    else:
        flags = ("keep_unknown", "drop_unknown", "communities_format")
        warn_unused("without --communities", **{flag: bool(getattr(args, flag)) for flag in flags})
        resolution = 1.0 if args.resolution is None else args.resolution
        communities = leiden(matrix.sign() if args.unweighted else matrix, resolution)

    result = crank.prioritize(matrix, communities, **options)
    table = result.table.rename_axis("community")
    members = result.nodes.set_axis(nodes[result.nodes.index].rename("node"))
    if args.known is not None:
        table = table.join(_enrichment(result, members, nodes, args.known))
    if args.communities is None:
        separator = "; " if any(" " in node for node in nodes) else " "
        table["members"] = nodes.to_series().groupby(communities).agg(separator.join)
    if args.nodes is not None:
        of_community = table.filter(["rank", "score", "enriched_in", "q_value"])
        write_csv(
            members.astype({"community": object}).join(of_community, on="community"), args.nodes
        )
    _plot(replace(result, table=_named_after_sets(table)), args.plot)
    return table


def _enrichment(result: Any, members: pd.DataFrame, nodes: pd.Index, known: Path) -> pd.DataFrame:
    """Give the columns of `crank.evaluate`, and say how many communities are enriched."""
    import networkx as nx

    lists = {label: list(own.index) for label, own in members.groupby("community", observed=True)}
    ranked = result.table[result.table["size"] > 0]
    found = crank.evaluate(ranked, lists, known, graph=nx.empty_graph(nodes))
    notice(
        f"{found.enriched_best:.0%} of the best 5% are enriched, and {found.enriched_all:.0%} of "
        "all"
    )
    return found.table.drop(columns="rank")


def _named_after_sets(table: pd.DataFrame) -> pd.DataFrame:
    """Add to each label the known set that it is enriched in."""
    from crank._compute import MAX_Q

    if "enriched_in" not in table:
        return table
    named = zip(table.index, table["enriched_in"], table["q_value"] < MAX_Q, strict=True)
    labels = [
        f"{label}: {name[:MAX_NAME_LENGTH]}" if sure else label for label, name, sure in named
    ]
    return table.set_axis(list(map(str, labels)))


def _plot(ranked: Any, path: Path | None, **options: Any) -> None:
    if path is None:
        return
    from crank._files import replacing

    ax = crank.pl.ranking(ranked, n_clusters=N_PLOTTED, show=False, **options)
    with replacing(path) as draft:
        ax.figure.savefig(draft, format=path.suffix.lower()[1:], dpi=200)  # type: ignore[union-attr]
