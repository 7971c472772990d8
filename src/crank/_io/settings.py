"""The one record of the arguments that say where the evidence is, and how to judge it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from crank._core.options import check_share, check_whole
from crank._io.quality import read_request

#: The settings that say which expression to read.
GENE_SETTINGS = ("layer", "use_raw", "gene_symbols", "ignore_genes")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """None is for what was neither given nor kept, and is found anew by each call."""

    groupby: str | None = None
    use_rep: str | None = None
    batch_key: str | None = None
    #: Given in any form that users may pass, and held as `Requested`.
    qc: Any = None
    eagerness: float | None = None
    n_genes: int | None = None
    layer: str | None = None
    use_raw: bool | None = None
    gene_symbols: str | None = None
    ignore_genes: Any = None
    neighbors_key: str | None = None
    obsp: str | None = None
    adjacency: Any = None
    use_weights: bool | None = None
    directed: bool | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "qc", read_request(self.qc))
        if self.ignore_genes is not None:
            ignored = read_gene_names(self.ignore_genes, "ignore_genes")
            object.__setattr__(self, "ignore_genes", ignored)
        if self.n_genes is not None:
            check_whole("n_genes", self.n_genes, minimum=0)
        if self.eagerness is not None:
            check_share("eagerness", self.eagerness)

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        """Read what `as_stored` gave."""
        given = {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in stored.items()
        }
        if "qc" in given:
            roles = given.get("qc_roles", [""] * len(given["qc"]))
            given["qc"] = {
                str(name): role or None for name, role in zip(given["qc"], roles, strict=True)
            }
        return cls(**{field.name: given.get(field.name) for field in fields(cls)})

    def as_stored(self) -> dict[str, Any]:
        """Return the settings that later calls can keep, in a form that h5ad and zarr can hold."""
        stored = given_only(**vars(self) | {"groupby": None, "adjacency": None})
        if self.qc is not None:
            stored["qc"] = np.array(list(self.qc), dtype=object)
            stored["qc_roles"] = np.array([role or "" for role in self.qc.values()], dtype=object)
        if self.ignore_genes is not None:
            stored["ignore_genes"] = np.array(self.ignore_genes, dtype=object)
        return stored

    @property
    def columns(self) -> list[str | None]:
        """The columns of `obs` that a result must not replace."""
        return [self.groupby, self.batch_key]


def given_only(**params: Any) -> dict[str, Any]:
    """Drop the parameters that are None, which not every anndata can store."""
    return {name: value for name, value in params.items() if value is not None}


def read_gene_names(genes: Any, name: str) -> tuple[str, ...]:
    """Check an argument that names one gene or several."""
    names = list(genes) if isinstance(genes, Iterable) and not isinstance(genes, str) else [genes]
    if not all(isinstance(gene, str) for gene in names):
        raise TypeError(
            f"`{name}` takes the genes' names. For a mask, pass `adata.var_names[mask]`."
        )
    return tuple(dict.fromkeys(map(str, names)))
