"""Read JSON, YAML and GMT as plain text, lists and mappings."""

import json
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from crank._messages import listing
from crank._text.spreadsheet import LINE_END


def read_structured(text: str, path: Path) -> Any:
    """Read JSON or YAML. Every value stays text, or the gene NO would become False."""
    import yaml

    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if repeated := [key for key, n in Counter(key for key, _ in pairs).items() if n > 1]:
            raise ValueError(f"{path} has {listing(repeated)} more than once. Keep one of each.")
        return dict(pairs)

    def plain(node: Any) -> Any:
        if isinstance(node, yaml.MappingNode):
            return mapping([(str(key.value), plain(value)) for key, value in node.value])
        return list(map(plain, node.value)) if isinstance(node, yaml.SequenceNode) else node.value

    with suppress(json.JSONDecodeError):
        return json.loads(text, object_pairs_hook=mapping)
    try:
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        line = getattr(getattr(error, "problem_mark", None), "line", 0) + 1
        raise ValueError(
            f"{path}, line {line}: this is neither JSON nor YAML. Check its brackets and indents."
        ) from error
    return None if root is None else plain(root)


def read_gmt(text: str, path: Path) -> dict[str, list[str]]:
    """Give each set's members. A line has its name, a description and those, between tabs."""
    sets: dict[str, list[str]] = {}
    for number, line in enumerate(LINE_END.split(text), 1):
        name, *fields = (field.strip().strip('"') for field in line.split("\t"))
        if (not name and not any(fields)) or name.startswith("#"):
            continue
        if not any(fields[1:]):
            raise ValueError(
                f"{path}, line {number}: a line of a GMT file needs a name, a description and "
                "members, with tabs between them."
            )
        # Enrichr writes a weight after each gene.
        members = [re.sub(r",\d+\.\d+$", "", field) for field in fields[1:] if field]
        sets[name] = list(dict.fromkeys([*sets.get(name, []), *members]))
    return sets
