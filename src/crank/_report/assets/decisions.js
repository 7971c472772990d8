// The reader's decisions: a name, a note and a drop per row. The nearest one above a leaf decides it.
function makeDecisions(outline, key, naming) {
  const { rows, leaves, lineOf, leavesOf } = outline;
  const BLANK = { name: "", note: "", drop: false, broader: "" };
  const changes = makeChanges(liftNames(rows.map(({ decision }) => ({ ...BLANK, ...decision }))), key, naming.revision);
  let [state, outcomes] = [null, null];

  const nameIn = (fields, row) => matching.tidyName(fields[row.id].name);
  const deciderIn = (fields, row) => lineOf(row).find((above) => nameIn(fields, above) || fields[above.id].drop);
  const inheritedIn = (fields, row) => nameIn(fields, lineOf(row).find((above) => nameIn(fields, above)) ?? row);
  const nameOf = (row) => nameIn(state, row);
  const isDecided = (row) => Boolean(nameOf(row) || state[row.id].drop);
  const decider = (row) => deciderIn(state, row);
  const inherited = (row) => inheritedIn(state, row);
  const baseOf = (row) => lineOf(row).find(({ level }) => level === outline.base);
  // Cells that this page leaves open keep what an earlier clustering's decisions made of them.
  const calledNow = (row) => inherited(row) || row.earlier;

  // A segment is the cells of a leaf that all rounds treat alike. Its outcome is a name, false if it
  // is dropped, or "" if nobody decided on it. This is `derive_names` of `_names/naming.py`.
  const segments = naming.leaves.map((leaf, id) => ({ id, leaf: leaves[leaf], cells: naming.cells[id] }));
  const segmentsOf = (row) => segments.filter(({ leaf }) => leaf && row.leaves[0] <= leaf.leaves[0] && leaf.leaves[0] < row.leaves[1]);
  const groupBy = (some, keyOf) => some.reduce((found, one) => found.set(keyOf(one), [...(found.get(keyOf(one)) ?? []), one]), new Map());
  const total = (some) => some.reduce((sum, { cells }) => sum + cells, 0);
  const ownOutcome = (leaf) => (!decider(leaf) ? "" : state[decider(leaf).id].drop ? false : nameOf(decider(leaf)));

  function refresh() {
    state = changes.now();
    const own = { groups: naming.leaves, names: segments.map(({ leaf }) => (leaf ? ownOutcome(leaf) : "")) };
    outcomes = segments.map(() => "");
    for (const { groups, names } of [...naming.rounds.slice(0, naming.place), own, ...naming.rounds.slice(naming.place)]) {
      // A few dropped cells in a named group were not meant. If they are most of it, they were.
      const lead = new Map();
      for (const { id, cells } of segments) lead.set(groups[id], (lead.get(groups[id]) ?? 0) + (outcomes[id] === false ? cells : -cells));
      const isMeant = (id) => outcomes[id] !== false || groups[id] === -2 || lead.get(groups[id]) > 0;
      outcomes = outcomes.map((outcome, id) => (names[id] !== "" && isMeant(id) ? names[id] : outcome));
    }
  }

  const isDropped = (row) => segmentsOf(row).every(({ id }) => outcomes[id] === false);

  // Say which of a decided row's cells will end up otherwise.
  function exceptions(row) {
    if (!isDecided(row)) return "";
    const others = segmentsOf(row).filter(({ id }) => outcomes[id] !== ownOutcome(row));
    const below = others.filter(({ id, leaf }) => outcomes[id] === ownOutcome(leaf));
    const elsewhere = groupBy(others.filter((segment) => !below.includes(segment)), ({ id }) => outcomes[id] || "dropped");
    return [
      state[row.id].drop && below.length ? `${thousands(total(below))} cells below have names of their own, and are not dropped.` : "",
      elsewhere.size ? `By decisions elsewhere: ${[...elsewhere].map(([name, some]) => `${name} (${thousands(total(some))})`).join(", ")}.` : "",
    ].join(" ").trim();
  }

  // The cell types as `annotate` will make them, largest first.
  function types() {
    const kept = segments.filter(({ id, leaf }) => leaf && outcomes[id] !== false).sort((a, b) => b.cells - a.cells);
    const byName = groupBy(kept, ({ id, leaf }) => outcomes[id] || baseOf(leaf).label);
    const found = [...byName].map(([name, some]) => ({ name, cells: total(some), segments: some, leaves: some.map(({ leaf }) => leaf) }));
    const used = new Set();
    found.sort((a, b) => b.cells - a.cells).forEach((type, place) => {
      const [leaf] = type.leaves;
      const { color } = decider(leaf) ?? baseOf(leaf);
      type.color = used.has(color) ? `hsl(${(137.5 * place) % 360} 65% 42%)` : color;
      type.short = outcomes[type.segments[0].id] ? type.name : baseOf(leaf).short;
      used.add(color);
    });
    return found;
  }

  const count = (test) => total(segments.filter(({ id, leaf }) => leaf && test(outcomes[id])));

  // The fields as the object keeps them. It knows nothing of the unions, so their decisions go on their clusters.
  function flattened(fields) {
    return rows.map((row) => {
      const { note, drop, broader } = fields[row.id];
      if (outline.isTree) return { name: nameIn(fields, row), note, drop, broader };
      if (row.level === "union") return { ...BLANK };
      const [name, broadest] = [inheritedIn(fields, row), broader || (row.parent ? nameIn(fields, row.parent) : "")];
      return { name, note, drop: fields[(deciderIn(fields, row) ?? row).id].drop, broader: broadest === name ? "" : broadest };
    });
  }

  function records() {
    const [now, before] = [state, changes.before()].map(flattened);
    const hasAny = (row, ...fields) => fields.some((field) => now[row.id][field] || before[row.id][field]);
    const listed = outline.isTree ? rows.filter((row) => !row.isRedundant || hasAny(row, "name", "note", "drop")) : [...leaves].sort((a, b) => a.place - b.place);
    const texts = ({ name, drop, note }) => [name, drop ? "yes" : "", note];
    const broader = listed.some((row) => hasAny(row, "broader")) ? (text) => [text] : () => [];
    const level = outline.isTree ? (text) => [text] : () => [];
    return [
      ["cluster", "cells", "name", "drop", "note", ...level("tree_level"), ...broader("broader_name"), "name_before", "drop_before", "note_before", ...broader("broader_name_before")],
      ...listed.map(({ id, label, cells, level: own }) => [label, cells, ...texts(now[id]), ...level(own), ...broader(now[id].broader), ...texts(before[id]), ...broader(before[id].broader)]),
    ];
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

  // The fields that a file's writer wants other than they are, as in `_names/combining.py`.
  function wishOf(decision, now) {
    const { before } = decision;
    const isWanted = (field) => !before || (decision[field] !== before[field] && (decision[field] || now[field] === before[field]));
    const wish = Object.fromEntries(Object.keys(BLANK).filter((field) => decision[field] !== now[field] && isWanted(field)).map((field) => [field, decision[field]]));
    if (before && "note" in wish && now.note !== before.note && !wish.note.includes(now.note)) {
      wish.note = now.note.includes(wish.note) ? now.note : `${now.note} / ${wish.note}`;
    }
    return wish;
  }

  // Apply what a file has changed, or else change nothing. List what that replaces unseen.
  function load(fileName, lines) {
    const decisions = lines.map(matching.check);
    const wished = new Map(matchAny(decisions).flatMap(([group, decision]) => group.rows.map((row) => [row, decision])));
    // An earlier page's file leaves out the rows that repeat their parent and are empty.
    const isWhole = decisions.some(({ level }) => level) && rows.every((row) => row.level !== "middle" || wished.has(row));
    const [now, replaced] = [flattened(state), []];
    const called = ({ name, drop }) => (drop ? "dropped" : name ? `“${name}”` : "unnamed");
    const after = rows.map((row) => {
      const decision = wished.get(row) ?? (isWhole && !decisions[0].before ? BLANK : null);
      const [was, fields] = [now[row.id], { ...now[row.id], ...(decision && wishOf(decision, now[row.id])) }];
      if (![called(decision?.before ?? BLANK), called(BLANK), called(fields)].includes(called(was))) replaced.push(`${row.short} was ${called(was)} and is now ${called(fields)}`);
      if (!decision?.before && was.note && was.note !== fields.note) replaced.push(`${row.short} had the note “${was.note}”`);
      return fields;
    });
    const isTouched = (row) => outline.below(lineOf(row).at(-1)).some(({ id }) => JSON.stringify(after[id]) !== JSON.stringify(now[id]));
    const values = liftNames(structuredClone(after)).flatMap((fields, id) => (isTouched(rows[id]) ? Object.entries(fields).map((pair) => [id, ...pair]) : []));
    changes.set(`loading ${fileName}`, values);
    return replaced;
  }

  refresh();
  return {
    of: (row) => state[row.id],
    set: (what, values, goesOn) => changes.set(what, values.map(([row, ...rest]) => [row.id, ...rest]), goesOn),
    nCells: () => ({ all: count(() => true), dropped: count((outcome) => outcome === false), open: count((outcome) => outcome === "") }),
    changes, refresh, records, load, nameOf, isDecided, inherited, calledNow, isDropped, exceptions, baseOf, types,
  };
}
