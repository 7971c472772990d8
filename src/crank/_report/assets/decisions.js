// The reader's decisions: a name, a note and a drop per row. The nearest one above a leaf decides it.
function makeDecisions(outline, key) {
  const { rows, leaves, lineOf, leavesOf } = outline;
  const blank = () => rows.map(() => ({ name: "", note: "", drop: false, broader: "" }));
  // What the object had when the page was made; what was last saved or loaded; and what Undo brings back.
  const given = liftNames(blank().map((empty, id) => ({ ...empty, ...rows[id].decision })));
  let [state, saved, previous] = [structuredClone(given), given, null];

  const nameOf = (row) => state[row.id].name.trim();
  const isDecided = (row) => Boolean(nameOf(row) || state[row.id].drop);
  const decider = (row) => lineOf(row).find(isDecided);
  const inherited = (row) => nameOf(lineOf(row).find(nameOf) ?? row);
  const baseOf = (row) => lineOf(row).find(({ level }) => level === outline.base);
  // Cells that this page leaves open keep what another clustering's decisions made of them.
  const calledNow = (row) => inherited(row) || (row.earlier?.name ?? "");
  const isDropped = (leaf) => (decider(leaf) ? state[decider(leaf).id].drop : Boolean(leaf.earlier?.drop));
  const sparedBy = (row) => (state[row.id].drop ? leavesOf(row).filter((leaf) => !isDropped(leaf)) : []);

  // Browsers deny storage to some pages, such as those within a notebook. This says if it worked.
  function store() {
    try {
      localStorage.setItem(key, JSON.stringify({ given, state, saved, previous }));
      return true;
    } catch {
      return false;
    }
  }

  function restore() {
    try {
      const found = JSON.parse(localStorage.getItem(key));
      const stored = Array.isArray(found) ? { given: blank(), state: found, saved: blank() } : found;
      if (stored.state.length !== rows.length) return;
      const isSame = (first, second) => JSON.stringify(first) === JSON.stringify(second);
      if (isSame(stored.given, given)) return ({ state, saved, previous = null } = stored);
      // The object has new names since. They hold, except where work here was never saved.
      state = stored.state.map((own, id) => (isSame(own, stored.saved[id]) ? { ...given[id] } : own));
      previous = isSame(state, stored.state) ? null : stored.state;
    } catch {
      // Nothing is stored yet.
    }
  }

  const markSaved = () => (saved = structuredClone(state));
  const remember = () => (previous = structuredClone(state));
  const undo = () => ([state, previous] = [previous, state]);

  // The cell types as they stand, largest first, each in the colour of the row of its largest leaf.
  function types() {
    const byName = new Map();
    for (const leaf of [...leaves].sort((a, b) => b.cells - a.cells)) {
      const row = decider(leaf);
      if (isDropped(leaf)) continue;
      const name = calledNow(leaf) || baseOf(leaf).label;
      if (!byName.has(name)) byName.set(name, { name, color: (row ?? baseOf(leaf)).color, cells: 0, leaves: [] });
      byName.get(name).cells += leaf.cells;
      byName.get(name).leaves.push(leaf);
    }
    return [...byName.values()].sort((a, b) => b.cells - a.cells);
  }

  function treeRecords() {
    const listed = rows.filter((row) => !row.isRedundant || isDecided(row) || state[row.id].note);
    const record = (row) => [row.label, row.cells, nameOf(row), state[row.id].drop ? "yes" : "", state[row.id].note, row.level];
    return [["cluster", "cells", "name", "drop", "note", "tree_level"], ...listed.map(record)];
  }

  // The object knows nothing of the unions, so their decisions are written on their clusters.
  function clusterRecords() {
    const records = [...leaves].sort((a, b) => a.place - b.place).map((row) => {
      const broadest = state[row.id].broader || (row.parent ? nameOf(row.parent) : "");
      const { drop } = state[(decider(row) ?? row).id];
      return [row.label, row.cells, inherited(row), drop ? "yes" : "", state[row.id].note, broadest === inherited(row) ? "" : broadest];
    });
    const width = records.some((record) => record.at(-1)) ? 6 : 5;
    return [["cluster", "cells", "name", "drop", "note", "broader_name"], ...records].map((record) => record.slice(0, width));
  }

  // The clusterings that a file without levels may be about, each as groups of rows.
  function clusterings() {
    const of = (level) => rows.filter((row) => row.level === level).map((row) => ({ label: row.label, cells: row.cells, rows: [row] }));
    const clusters = new Map();
    for (const row of rows.filter(({ level }) => level === "cluster")) {
      if (!clusters.has(row.shown)) clusters.set(row.shown, { label: row.shown, cells: 0, rows: [] });
      clusters.get(row.shown).cells += row.cells;
      clusters.get(row.shown).rows.push(row);
    }
    return { of, all: outline.isTree ? [[...clusters.values()], of("middle"), of("coarse"), of("fine")] : [of("cluster")] };
  }

  function matchAny(decisions) {
    const { of, all } = clusterings();
    if (decisions.some(({ level }) => level)) {
      if (!outline.isTree) throw new Error("It is about the levels of a refined clustering, which this page is not.");
      const ofLevel = (own) => decisions.filter(({ level }) => (level || "middle") === own);
      return ["coarse", "middle", "fine", "cluster"].flatMap((level) => [...matching.match(ofLevel(level), of(level))]);
    }
    const errors = [];
    for (const groups of all) {
      try {
        return [...matching.match(decisions, groups)];
      } catch (error) {
        errors.push(error);
      }
    }
    throw errors[0];
  }

  // A name that all of a union's clusters have is the union's.
  function liftNames(loaded) {
    for (const union of rows.filter(({ level }) => level === "union")) {
      const own = leavesOf(union).map(({ id }) => loaded[id]);
      const [name, ...others] = new Set(own.map(({ name, broader }) => broader || name));
      if (others.length) continue;
      loaded[union.id].name = name;
      for (const row of own) Object.assign(row, { broader: "", name: row.name === name ? "" : row.name });
    }
    return loaded;
  }

  // Replace all decisions by those of a file, or else change nothing.
  function load(records) {
    const loaded = blank();
    for (const [group, { name, note, drop, broader }] of matchAny(records.map(matching.check))) {
      for (const { id } of group.rows) loaded[id] = { name: name || broader, note, drop, broader };
    }
    remember();
    state = liftNames(loaded);
    markSaved();
  }

  restore();
  return {
    of: (row) => state[row.id],
    records: () => (outline.isTree ? treeRecords() : clusterRecords()),
    canUndo: () => previous !== null,
    nameOf, isDecided, decider, inherited, calledNow, isDropped, sparedBy, baseOf, types,
    store, restore, load, markSaved, remember, undo,
  };
}
