"""`crank report`: from a store to one page."""

from argparse import Namespace

import crank
from crank._cli.arguments import check_store_paths, evidence_arguments


def report(args: Namespace) -> None:
    """Write the report on a store's clusters."""
    arguments = evidence_arguments(args)
    check_store_paths(args)

    from crank._cli.readers.store import open_store

    with open_store(args.input, stream=args.stream) as adata:
        crank.report(adata, args.output, basis=args.basis, title=args.title, **arguments)
