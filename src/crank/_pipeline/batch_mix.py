"""Turn a diagnosis's counts of cells by batch into shares that can be drawn."""

import pandas as pd


def batch_shares(counts: pd.DataFrame, most: int) -> tuple[pd.DataFrame, pd.Series]:
    """Give each cluster's share from each batch, and that of all cells.

    Beyond `most` batches, those that no cluster has much of are pooled into a last column.
    """
    table = counts.pivot_table("n_cells", "cluster", "batch", "sum", fill_value=0, observed=True)
    table = table.set_axis(table.columns.astype(object), axis=1)
    if table.shape[1] > most + 1:
        prominence = table.div(table.sum(axis=1), axis=0).max()
        kept = table.columns.isin(prominence.nlargest(most).index)
        others = table.loc[:, ~kept].sum(axis=1).rename(f"{(~kept).sum()} others")
        table = pd.concat([table.loc[:, kept], others], axis=1)
    return table.div(table.sum(axis=1), axis=0), table.sum() / table.sum().sum()
