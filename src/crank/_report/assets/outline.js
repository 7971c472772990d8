// The rows as a tree, and which of them are open. The rows without children are the leaves.
function makeOutline({ rows, base }) {
  const DEPTHS = { coarse: 0, union: 0, middle: 1, fine: 2, cluster: 3 };
  rows.forEach((row, id) => {
    Object.assign(row, { id, parent: rows[row.parent] ?? null, children: [], isOpen: false });
    row.parent?.children.push(row);
  });
  const top = rows.filter((row) => !row.parent);
  const leaves = rows.filter((row) => !row.children.length);
  const leavesOf = (row) => leaves.slice(...row.leaves);
  const lineOf = (row) => (row ? [row, ...lineOf(row.parent)] : []);
  const below = (row) => [row, ...row.children.flatMap(below)];

  function openTo(level) {
    for (const row of rows) row.isOpen = DEPTHS[row.level] < DEPTHS[level];
  }

  // A redundant row has the cells of its parent, and is passed over unless `isKept` says otherwise.
  function shown(isKept = () => false, some = top) {
    return some.flatMap((row) => [
      ...(row.isRedundant && !isKept(row) ? [] : [row]),
      ...(row.isOpen || row.isRedundant ? shown(isKept, row.children) : []),
    ]);
  }

  // The rows that are shown with none below them. Together they hold every cell once.
  function frontier() {
    const all = shown();
    return all.filter((row, place) => !lineOf(all[place + 1]).includes(row));
  }

  function sort(compare) {
    for (const siblings of [top, ...rows.map((row) => row.children)]) siblings.sort(compare);
  }

  openTo(base);
  return { rows, base, isTree: base === "middle", leaves, leavesOf, lineOf, below, openTo, shown, frontier, sort };
}
