"""Read marker lists from a table, by its headings or by where the genes stand in it."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from crank._compute import Array
from crank._expression.gene_names import HIDDEN
from crank._files import SPREADSHEET_ERROR, from_spreadsheet
from crank._messages import and_list, listing, warn

Rows: TypeAlias = list[list[str]]
#: Gives those of some words that are genes of the object.
GeneFinder: TypeAlias = Callable[[Iterable[str]], set[str]]
SIGNS = {"+": 1, "-": -1, "\N{MINUS SIGN}": -1, "\N{EN DASH}": -1}
NO_GENE = {"", "NA", "N/A", "#N/A", "nan", "None"}
FORMS = "Give a column per cell type, or two columns with the headings cell_type and gene."

CLUSTER_HEADING = r"(seurat)?clusters?|groups?|source"
#: These match a heading in lower case, without its spaces and signs. The first that is there
#: counts.
NAME_HEADINGS = (
    r"cellnames?",  # CellMarker's `cell_type` only says "Normal cell" or "Cancer cell"
    r"cell(types?|typenames?)|types?|annotations?|labels?|populations?|subtypes?",
    r"name|cell",
    CLUSTER_HEADING,
)
GENE_HEADINGS = (
    r"(official|marker)?(gene)?symbols?\d*|genesymbolmore1",
    r"(pos(itive)?|up|expressed)(marker)?(genes?|markers?)?\d*",
    r"(marker)?genes?(names?|list)?\d*",
    r"(cell)?markers?(names?|list)?\d*|features?(names?)?\d*|names|target",
    r"geneids?",
)
NEGATIVE_HEADING = (
    r"(neg(ative)?|down|absent|notexpressed|excluded?)(marker)?(genes?|markers?|symbols?)?\d*"
    r"|(genes?|markers?)(neg(ative)?|down|absent)|genesymbolmore2"
)
DIRECTION_HEADING = r"direction|regulation|sign|weight|mor"
DIRECTIONS = {
    **dict.fromkeys(["+", "up", "upregulated", "positive", "pos", "high", "present"], 1),
    **dict.fromkeys(["-", "\N{MINUS SIGN}", "down", "downregulated", "negative", "neg"], -1),
    **dict.fromkeys(["low", "absent"], -1),
}
#: The columns of differential expression, as scanpy, Seurat, presto, DESeq2 and edgeR call them.
EFFECT_HEADINGS = (
    r"(avg|mean|summary)?log2?(fc|foldchanges?)|lfc|avgdiff",
    r"scores|stat|statistic",
)
P_HEADINGS = (r"p(val(ue)?s?)?adj(usted)?|adjpval(ue)?s?|fdr|qval(ue)?s?", r"p(val(ue)?s?)?")
SCOPE_HEADINGS = {"tissues": r"tissue(type)?s?|organs?", "species": r"species(type)?|organisms?"}
TISSUES = (
    r"(peripheral )?blood|pbmcs?|(bone )?marrow|lungs?|liver|brain|kidney|skin|spleen|heart|gut"
    r"|colon|intestine|pancreas|thymus|tonsil|lymph nodes?|breast|eye|retina|tumou?r|immune system"
)
#: Columns and keys that describe a marker or say where it is from, and change no list.
REMARK_HEADING = (
    r".*(description|note|comment|remark|reference|source|name|label|alias|synonym|id|url|colou?r"
    r"|type|class|title|journal|year|seq|function|evidence|ontology|collection)e?s?"
    r"|proteins?|doi|germlayer|pubmed|"
)
#: Of a group's most significant genes, those with the largest effect are its markers.
MAX_P = 0.05
N_MOST_SIGNIFICANT = 50
N_BEST_GENES = 10

SIGN_OF_MARK = {"1": 1, "1.0": 1, "true": 1, "x": 1, "+": 1, "-1": -1, "-1.0": -1, "-": -1}
EMPTY_MARKS = {"", "0", "0.0", "false"}
A_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+(e[-+]?\d+)?", re.IGNORECASE)
#: Symbols such as CD3D and GNLY. A short word such as "Gfap" may be a mouse's gene or a name.
LIKE_A_SYMBOL = re.compile(r"[A-Za-z]+\d[\w.-]*|[A-Z]{3,}")
NO_CELL_TYPES = r"tissue|organ\b|species|description|gene.?name"
SHORT_WORD = re.compile(r"[A-Z][a-z]{2,5}")


class Entry(NamedTuple):
    """Some of a name's genes, as one text."""

    name: str
    genes: str
    #: -1 for negative markers.
    sign: int = 1


def gather_lists(
    found: list[Entry], find_genes: GeneFinder, where: str
) -> dict[str, dict[str, int]]:
    """Give each name's genes as they were written, each with its sign."""
    found = [
        Entry("", one.genes) if SPREADSHEET_ERROR.fullmatch(one.name) else one for one in found
    ]
    unnamed = [gene for name, genes, _ in found if not name for gene in split_genes(genes)]
    if unnamed and not any(entry.name for entry in found):
        raise ValueError(f"{where}: the gene {unnamed[0]!r} has no cell type. {FORMS}")
    if unnamed:
        warn(
            f"{where} gives no cell type for these genes, so they are not used: {listing(unnamed)}."
        )
    found = [entry for entry in found if entry.name]
    pieces = {piece for entry in found for piece in split_genes(entry.genes)}
    known = find_genes({*pieces, *(piece[:-1] for piece in pieces if piece[-1] in SIGNS)} - {""})
    lists: dict[str, dict[str, int]] = {}
    for name, genes, sign in found:
        for piece in split_genes(genes):
            # A space parts two genes, unless the object has a marker such as "HLA DR".
            is_whole = piece in known or (piece[-1] in SIGNS and piece[:-1] in known)
            for word in [piece] if is_whole else piece.split():
                is_signed = word[-1] in SIGNS and word not in known
                gene, own_sign = (word[:-1], SIGNS[word[-1]]) if is_signed else (word, 1)
                if gene:
                    lists.setdefault(from_spreadsheet(name), {})[gene] = min(sign, own_sign)
    if not lists:
        raise ValueError(f"{where} has no genes. {FORMS}")
    return lists


def split_genes(text: str) -> list[str]:
    """Cut a text that lists genes, even as Python prints a list."""
    pieces = (piece.strip() for piece in re.split(r"[,;|\[\]'\"\n]", text))
    return [piece for piece in pieces if piece not in NO_GENE]


def as_text(value: Any) -> str:
    """Write a field of a table, or the genes of a mapping, as a file would have them."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        texts = map(as_text, value)
        return ", ".join(sorted(texts) if isinstance(value, set | frozenset) else texts)
    return "" if pd.isna(value) else str(value).strip()


def names_below_merged_cells(names: Sequence[str], clusters: Sequence[str] = ()) -> list[str]:
    """Repeat a name in the empty fields below it, as far as its cluster goes.

    A table that writes a name on each of its rows has no merged cells, and its blanks stay blank.
    """
    if any(name and name == below for name, below in pairwise(names)):
        return list(names)
    filled, last_cluster = [""], ""
    for name, cluster in zip_longest(names, clusters, fillvalue=""):
        starts_anew = cluster not in ("", last_cluster)
        filled.append(name if name or starts_anew else filled[-1])
        last_cluster = cluster or last_cluster
    return filled[1:]


class Columns(NamedTuple):
    """The places of the columns that the lists are read from."""

    name: int
    genes: list[int]
    negative: list[int]


def find_columns(headings: list[str]) -> Columns | None:
    """Find the names and the genes, if this row has their headings."""
    names, genes = _find(headings, *NAME_HEADINGS), _find(headings, *GENE_HEADINGS)
    if not names or not genes:
        return None
    # A row of genes may run on beyond the last heading.
    last = max(place for place, heading in enumerate(headings) if heading)
    beyond = list(range(last + 1, len(headings))) if last in genes else []
    return Columns(names[0], genes + beyond, _find(headings, NEGATIVE_HEADING))


def read_headed(
    headings: list[str], rows: Rows, columns: Columns, where: str
) -> tuple[list[Entry], str]:
    """Return the entries of a table, and say how it was read."""
    table = pd.DataFrame(rows, columns=range(len(headings)), dtype=object)
    columns, clusters = _choose_names(headings, table, columns, where)
    names = np.array(names_below_merged_cells(list(table[columns.name]), clusters), dtype=object)
    used = {columns.name, *columns.genes, *columns.negative}
    _warn_about_scope(headings, table, where)
    genes = and_list(repr(headings[place]) for place in columns.genes if headings[place])
    how = f"names from the column {headings[columns.name]!r} and genes from {genes}"

    signs = np.ones(len(table))
    if effects := _effect_columns(headings, table):
        best = _best_rows(headings, table, names, columns.genes[0], effects[0])
        if len(best) == 0:
            raise ValueError(f"{where} has no gene that is significantly higher in any group.")
        table, names, signs = table.iloc[best], names[best], signs[best]
        how += f", as each group's best genes that are higher in it by {headings[effects[0]]!r}"
    elif (place := _direction_column(headings, table, columns)) is not None:
        signs = np.array([_sign(text, headings[place], where) for text in table[place]])
        how += f", with their directions from {headings[place]!r}"
        used.add(place)
    unused = table.drop(columns=list(used))
    has_words = (unused.apply(_numbers).isna() & ~unused.isin(NO_GENE)).any()
    warn_about_unread([headings[place] for place in unused.columns[has_words]], "columns", where)
    if columns.negative:
        how += (
            f", and negative markers from {and_list(repr(headings[p]) for p in columns.negative)}"
        )

    found = []
    for name, sign, row in zip(names, signs, table.to_numpy(), strict=True):
        found += [Entry(name, row[place], int(sign)) for place in columns.genes if sign]
        found += [Entry(name, row[place], -1) for place in columns.negative]
    return found, how


def sign_of_key(key: str) -> int | None:
    """Read a key of JSON or YAML as a table's heading: 1 for markers, and -1 for negative ones."""
    if _find([key], NEGATIVE_HEADING):
        return -1
    return 1 if _find([key], *GENE_HEADINGS, "pos(itive)?|up") else None


def warn_about_unread(headings: list[str], kind: str, where: str) -> None:
    """Name the unused columns or keys, except those that are known to change no list."""
    known = (REMARK_HEADING, *NAME_HEADINGS, "markers?", *SCOPE_HEADINGS.values())
    if unread := [heading for heading in headings if not _find([heading], *known)]:
        warn(
            f"These {kind} of {where} are not used: {listing(unread)}. If they hold markers, "
            "call them `genes` or `negative_genes`."
        )


def _choose_names(
    headings: list[str], table: pd.DataFrame, columns: Columns, where: str
) -> tuple[Columns, list[str]]:
    """Check that the names are those of cell types, and give each row's cluster if it has one."""
    cluster = next(iter(_find(headings, CLUSTER_HEADING)), None)
    names = table[columns.name]
    if len(names) and {*names.str.lower()} - {""} <= {"positive", "negative", "pos", "neg"}:
        # A column called `type` may hold the kinds of the markers.
        others = ["" if place == columns.name else text for place, text in enumerate(headings)]
        if places := _find(others, *NAME_HEADINGS):
            return _choose_names(others, table, columns._replace(name=places[0]), where)
    if cluster is not None and cluster != columns.name and not _find([headings[cluster]], "source"):
        # A cluster has one name. What changes within it describes its genes.
        if names[names != ""].groupby(table[cluster]).nunique().median() > 1:
            return columns._replace(name=cluster), []
        return columns, list(table[cluster])
    is_vague = not _find([headings[columns.name]], "cell(type|name)s?") and len(headings) > 2
    if is_vague and len(names) and names.str.fullmatch(TISSUES, case=False).all():
        raise ValueError(
            f"The column {headings[columns.name]!r} of {where} seems to hold tissues, such as "
            f"{names.iloc[0]!r}. Keep only the columns cell_type and gene."
        )
    return columns, []


def _find(headings: list[str], *patterns: str) -> list[int]:
    words = [re.sub(r"[\W_]", "", heading).lower() for heading in headings]
    places = ([p for p, word in enumerate(words) if re.fullmatch(form, word)] for form in patterns)
    return next(filter(None, places), [])


def _numbers(texts: pd.Series) -> pd.Series:
    return pd.to_numeric(texts.str.replace(",", "."), errors="coerce")


def _effect_columns(headings: list[str], table: pd.DataFrame) -> list[int]:
    """Find the columns of effects. On scaled values, scanpy leaves many fold changes empty."""
    found = [place for pattern in EFFECT_HEADINGS for place in _find(headings, pattern)]
    return sorted(found, key=lambda place: _numbers(table[place]).isna().sum())


def _best_rows(
    headings: list[str], table: pd.DataFrame, names: Array, gene: int, effect: int
) -> Array:
    """Choose the markers from a table of differential expression."""
    p_columns = _find(headings, *P_HEADINGS)
    columns = {"name": names, "effect": _numbers(table[effect])}
    tests = pd.DataFrame(columns).assign(p=_numbers(table[p_columns[0]]) if p_columns else 0.0)
    higher = tests[~(tests["effect"] <= 0) & ~(tests["p"] >= MAX_P)]
    if len(unread := table[gene][higher.index[higher.isna().any(axis=1)]]):
        warn(f"Markers that lack an effect or a p-value are left out: {listing(unread)}.")
    higher = higher.dropna()
    higher = higher[~table[gene][higher.index].str.fullmatch(HIDDEN, case=False).astype(bool)]
    by_p = higher.sort_values(["p", "effect"], ascending=[True, False], kind="stable")
    by_effect = by_p.groupby("name").head(N_MOST_SIGNIFICANT).sort_values("effect", ascending=False)
    return np.sort(by_effect.groupby("name").head(N_BEST_GENES).index)


def _direction_column(headings: list[str], table: pd.DataFrame, columns: Columns) -> int | None:
    """Find the column that says which markers are negative, by its heading or by its words."""
    others = set(table.columns) - {columns.name, *columns.genes, *columns.negative}
    words = {place: set(table[place].str.lower()) - {""} for place in sorted(others)}
    by_words = [place for place, said in words.items() if said and said <= DIRECTIONS.keys()]
    return next(iter(_find(headings, DIRECTION_HEADING) + by_words), None)


def _sign(text: str, heading: str, where: str) -> int:
    if not text or text.lower() in DIRECTIONS:
        return DIRECTIONS.get(text.lower(), 1)
    try:
        return int(np.sign(float(text.replace(",", "."))))
    except ValueError:
        raise ValueError(
            f"{where} has {text!r} in the column {heading!r}. Write 'up' or 'down', or + or -."
        ) from None


def _warn_about_scope(headings: list[str], table: pd.DataFrame, where: str) -> None:
    """Say so if a database holds the markers of several tissues or species."""
    for kind, pattern in SCOPE_HEADINGS.items():
        for place in _find(headings, pattern):
            values = [text for text in table[place].value_counts().index if text]
            # PanglaoDB writes "Mm Hs" for a marker of both species.
            is_shared = any(all(value in other.split() for other in values) for value in values)
            if len(values) > 1 and not (kind == "species" and is_shared):
                warn(
                    f"{where} holds the markers of {len(values)} {kind}, and all are used: "
                    f"{listing(values, 6)}. To choose, keep only the rows that you need, as with "
                    f"`table[table[{headings[place]!r}] == {values[0]!r}]`."
                )


def read_grid(rows: Rows, find_genes: GeneFinder, where: str) -> tuple[list[Entry], str]:
    """Return the entries of a table, and say how it was read."""
    grid, has_genes = np.array(rows, dtype=object), find_fields_with_genes(rows, find_genes)
    if not has_genes.any():
        raise ValueError(
            f"{where} has none of the object's genes; it begins with {listing(rows[0], 4)}. Check "
            f"the species. {FORMS}"
        )
    body = {field.lower() for field in grid[1:, 1:].ravel()}
    if body - EMPTY_MARKS and body <= EMPTY_MARKS | SIGN_OF_MARK.keys():
        is_gene_a_row = has_genes[1:, 0].mean() >= has_genes[0, 1:].mean()
        return _from_matrix(grid if is_gene_a_row else grid.T), "a matrix of zeros and ones"

    is_numbers = np.array([_mostly(column, A_NUMBER) for column in grid[1:].T])
    if (names := _name_column(grid, has_genes, is_numbers, where)) is not None:
        return _from_rows(grid, has_genes, is_numbers, names, where)
    if is_numbers.any():
        raise _unknown_table(grid, where, "has numbers beside its genes")
    if len(rows[0]) == 1 and (has_genes[0, 0] or find_columns(["name", *rows[0]])):
        raise ValueError(f"{where} has no cell types above its genes. {FORMS}")
    if has_genes[0].all():
        warn(f"{where} has genes in its first row, but they are read as cell types. {FORMS}")
    below = [row for row in rows[1:] if row != rows[0]]
    found = [Entry(name, row[place]) for place, name in enumerate(rows[0]) for row in below]
    return found, "a column for each name"


def find_fields_with_genes(rows: Rows, find_genes: GeneFinder) -> Array:
    """Find the fields that list a gene of the object. "CD4 T" is a name, though CD4 is a gene."""
    pieces = {piece for row in rows for field in row for piece in split_genes(field)}
    words = {piece: [word.rstrip("".join(SIGNS)) for word in piece.split()] for piece in pieces}
    known = find_genes({*pieces, *itertools.chain(*words.values())} - {""})
    with_genes = {piece for piece in pieces if piece in known or known.issuperset(words[piece])}
    return np.array([[bool(with_genes & {*split_genes(cell)}) for cell in row] for row in rows])


def _mostly(fields: Array, pattern: re.Pattern[str]) -> bool:
    words = list(filter(None, fields))
    return sum(pattern.fullmatch(word) is not None for word in words) > 0.5 * len(words)


def _name_column(grid: Array, has_genes: Array, is_numbers: Array, where: str) -> int | None:
    """Find the cell types: a column that repeats beside the genes, or a first one unlike genes."""
    is_filled = grid[1:] != ""
    is_text = (has_genes[1:].sum(axis=0) <= 0.5 * is_filled.sum(axis=0)) & is_filled.any(axis=0)
    texts = np.flatnonzero(is_text & ~is_numbers).tolist() or np.flatnonzero(is_numbers).tolist()
    repeating = [p for p in texts if len(set(grid[1:, p]) - {""}) <= 0.5 * is_filled[:, p].sum()]
    if repeating and (repeating[0] == 0 or has_genes.any(axis=0).sum() == 1):
        if len([place for place in texts if not _mostly(grid[1:, place], LIKE_A_SYMBOL)]) > 1:
            raise _unknown_table(grid, where, "has several columns that could hold the cell types")
        return repeating[0]
    if texts[:1] != [0] or _mostly(grid[1:, 0], LIKE_A_SYMBOL):
        return None
    if has_genes[0, 1:].any() or not grid[0, 0] or _mostly(grid[0, 1:], A_NUMBER):
        return 0  # the first row holds no names

    # The first column holds names, or else the genes of a type that the object lacks.
    words = grid[1:, 0][is_filled[:, 0]]
    if not all(SHORT_WORD.fullmatch(word) or LIKE_A_SYMBOL.fullmatch(word) for word in words):
        return 0
    if has_genes[1:, 0].any() or any(map(LIKE_A_SYMBOL.fullmatch, words)):
        return None
    if all(field.isupper() for field in grid[has_genes]):
        return 0
    raise _unknown_table(
        grid, where, f"has {listing(words, 3)}, which could be genes or cell types"
    )


def _from_rows(
    grid: Array, has_genes: Array, is_numbers: Array, names: int, where: str
) -> tuple[list[Entry], str]:
    """Read a name and its genes from each row."""
    has_header = not has_genes[0].any() and not any(map(LIKE_A_SYMBOL.fullmatch, grid[0, 1:]))
    # Below a heading that is a word, a column without genes holds remarks.
    is_worded = np.array([has_header and bool(cell) and not cell.isdigit() for cell in grid[0]])
    is_remark = is_numbers | (is_worded & ~has_genes.any(axis=0))
    genes = [place for place in np.flatnonzero(~is_remark) if place != names]
    stems = {re.sub(r"[\W\d_]", "", grid[0, place]) for place in genes if is_worded[place]}
    if len(stems) > 1:
        raise _unknown_table(grid, where, "has several kinds of columns with genes")
    remarks = grid[int(has_header) :, is_remark & (np.arange(grid.shape[1]) != names)].ravel()
    if any(remark.startswith("-") or DIRECTIONS.get(remark.lower(), 1) < 0 for remark in remarks):
        raise _unknown_table(grid, where, "seems to say that some of its genes are lower")

    rows = grid[int(has_header) :]
    if has_header and re.search(NO_CELL_TYPES, grid[0, names], re.IGNORECASE):
        raise _unknown_table(grid, where, f"has {grid[0, names]!r} in place of cell types")
    is_unread = is_remark & ~is_numbers & (np.arange(grid.shape[1]) != names)
    warn_about_unread(list(grid[0, is_unread]), "columns", where)
    named = zip(names_below_merged_cells(list(rows[:, names])), rows, strict=True)
    found = [Entry(name, row[place]) for name, row in named for place in genes]
    return found, f"names from column {names + 1}, and genes from beside them"


def _from_matrix(grid: Array) -> list[Entry]:
    """Read a row per gene and a column per name."""
    return [
        Entry(name, gene, SIGN_OF_MARK[mark.lower()])
        for name, *marks in grid[:, 1:].T
        for gene, mark in zip(grid[1:, 0], marks, strict=True)
        if mark.lower() in SIGN_OF_MARK
    ]


def _unknown_table(grid: Array, where: str, problem: str) -> ValueError:
    return ValueError(
        f"{where} {problem}, and its first row is {listing(grid[0], 8)}. {FORMS} Negative markers "
        "go into a column negative_markers."
    )
