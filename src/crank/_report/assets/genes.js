// Every gene's values in the rows. Each has a byte for the share of cells, and one for the mean.
function makeGenes({ names, rows: ids, lowest, highest, values }, outline) {
  const bytes = unpack(values);
  const groups = ids.map((id, column) => ({ ...outline.rows[id], column }));
  const lower = names.map((name) => name.toLowerCase());
  const groupsWithin = new Map();

  // The share of a row's cells that have a gene, and its mean beside the highest group's; or null if unknown.
  function valueOf(gene, row) {
    const [first, end] = row.leaves;
    if (!groupsWithin.has(row)) groupsWithin.set(row, groups.filter(({ leaves }) => first <= leaves[0] && leaves[1] <= end));
    let [cells, share, mean] = [0, 0, 0];
    for (const group of groupsWithin.get(row)) {
      const at = 2 * (gene * groups.length + group.column);
      cells += group.cells;
      share += (group.cells * bytes[at]) / 255;
      mean += (group.cells * bytes[at + 1]) / 255;
    }
    return cells > row.cells / 2 ? { share: share / cells, mean: mean / cells } : null;
  }

  function find(text) {
    const exact = names.indexOf(text.trim());
    return exact >= 0 ? exact : lower.indexOf(text.trim().toLowerCase());
  }

  function startingWith(text) {
    const start = text.trim().toLowerCase();
    return names.filter((_, gene) => lower[gene].startsWith(start)).sort((a, b) => a.length - b.length || a.localeCompare(b));
  }

  return { names, lowest, highest, valueOf, find, startingWith };
}
