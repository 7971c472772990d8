"""What a user asks of the shortlist. It is stored whole, so that it can be asked again."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from crank._core.options import check_whole
from crank._io.labels import text_column, text_index
from crank._io.settings import Settings, given_only, read_gene_names
from crank._names.marker_lists import NameSource


@dataclass(frozen=True, kw_only=True)
class Question:
    """The arguments of `crank.tl.shortlist`. None is for what was not given."""

    groupby: str | None = None
    n: int = 5
    condition_key: str | None = None
    reference: Any = None
    sample_key: str | None = None
    covariates: Any = None
    batch_key: str | None = None
    markers: Any = None
    genes: Any = None
    layer: str | None = None
    use_raw: bool | None = None
    gene_symbols: str | None = None

    def __post_init__(self) -> None:
        check_whole("n", self.n, minimum=1)
        if self.genes is not None and not isinstance(self.genes, str):
            object.__setattr__(self, "genes", read_gene_names(self.genes, "genes"))
        if self.covariates is not None:
            is_one = not pd.api.types.is_list_like(self.covariates)
            columns = [self.covariates] if is_one else dict.fromkeys(self.covariates)
            object.__setattr__(self, "covariates", tuple(columns))

    @property
    def settings(self) -> Settings:
        """The arguments that say which groups and genes to read."""
        return Settings(
            groupby=self.groupby,
            batch_key=self.batch_key,
            layer=self.layer,
            use_raw=self.use_raw,
            gene_symbols=self.gene_symbols,
        )

    def updated(self, given: Mapping[str, Any]) -> Self:
        """Let some arguments win. Each voids those that only made sense beside the old one."""
        changed = {name: new for name, new in given.items() if new is not getattr(self, name)}
        void: dict[str, Any] = {}
        if changed.get("condition_key", self.condition_key) != self.condition_key:
            void |= {"reference": None}
        if changed.get("batch_key", self.batch_key) != self.batch_key:
            void |= {"sample_key": None}
        if changed.keys() & {"layer", "use_raw"}:
            void |= {"layer": None, "use_raw": None}
        return replace(self, **void | changed)

    def as_stored(self, markers: NameSource | None) -> dict[str, Any]:
        """Return it in a form that h5ad and zarr can hold, with the markers as they were read."""
        stored = given_only(**vars(self))
        if self.reference is not None:
            stored["reference"] = text_index([self.reference])[0]
        if markers is not None and markers.labels is None:
            rows = [
                (name, gene)
                for name, genes in markers.lists.items()
                for gene in (*genes.found, *genes.missing, *(f"{g}-" for g in genes.negative))
            ]
            names, genes = map(text_column, zip(*rows, strict=True))
            stored["markers"] = pd.DataFrame({"name": names, "gene": genes}, np.arange(len(rows)))
        return {
            name: np.array(value, dtype=object) if isinstance(value, tuple) else value
            for name, value in stored.items()
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        """Read what `as_stored` gave."""
        given = {field.name: stored[field.name] for field in fields(cls) if field.name in stored}
        if isinstance(table := given.get("markers"), pd.DataFrame):
            by_name = table.astype(object).groupby("name", sort=False)["gene"]
            given["markers"] = by_name.agg(list).to_dict()
        return cls(**{k: v.item() if isinstance(v, np.generic) else v for k, v in given.items()})
