// The reader's decisions: a name, a note and a drop per row. The nearest one above a leaf decides it.
function makeDecisions(outline, key, naming) {
  const { rows, leaves, lineOf, leavesOf } = outline;
  const BLANK = { name: "", note: "", drop: false, broader: "" };
  const MIN_SHARE = 0.1;
  const changes = makeChanges(liftNames(rows.map(({ decision }) => ({ ...BLANK, conflict: "", ...decision }))), key, naming.revision);
  let [state, outcomes] = [null, null];

  const nameIn = (fields, row) => matching.tidyName(fields[row.id].name);
  const deciderIn = (fields, row) => lineOf(row).find((above) => nameIn(fields, above) || fields[above.id].drop);
  const inheritedIn = (fields, row) => nameIn(fields, lineOf(row).find((above) => nameIn(fields, above)) ?? row);
  const nameOf = (row) => nameIn(state, row);
  const isDecided = (row) => Boolean(nameOf(row) || state[row.id].drop);
  const decider = (row) => deciderIn(state, row);
  const inherited = (row) => inheritedIn(state, row);
  const baseOf = (row) => lineOf(row).find(({ level }) => level === outline.base);

  // A segment is the cells of a leaf that all rounds treat alike. Its outcome is a name, false if it
  // is dropped, or "" if nobody decided on it. This is `derive_names` of `_names/rounds.py`.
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

  // What a row's cells are called, with any names from other clusterings, subsets or edits of the column.
  function calledNow(row) {
    const own = inherited(row) || row.earlier;
    if (own && ["coarse", "union"].includes(row.level)) return own;
    const kept = segmentsOf(row).filter(({ id }) => outcomes[id] !== false);
    const nameFor = ({ id, leaf }) => (outcomes[id] === ownOutcome(leaf) ? inherited(row) : outcomes[id]);
    const named = [...groupBy(kept, nameFor)].filter(([name, some]) => name && total(some) >= MIN_SHARE * total(kept));
    if (total(named.flatMap(([, some]) => some)) <= total(kept) / 2) return own;
    return named.sort((a, b) => total(b[1]) - total(a[1])).map(([name]) => name).join(" / ");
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
      const ofUnion = row.parent ? nameIn(fields, row.parent) : "";
      return { name: inheritedIn(fields, row), note, drop: fields[(deciderIn(fields, row) ?? row).id].drop, broader: broader || ofUnion };
    });
  }

  function alsoSeenText(row, seen) {
    const ofUnion = row.parent?.level === "union" ? seen[row.parent.id].name : [];
    const texts = { name: seen[row.id].name.map(matching.tidyName), note: seen[row.id].note.map((note) => note.trim()), broader_name: [...seen[row.id].broader, ...ofUnion.map(matching.tidyName)] };
    const filled = Object.entries(texts).filter(([, some]) => some.length);
    return filled.length ? JSON.stringify(Object.fromEntries(filled)) : "";
  }

  function records() {
    const [now, before] = [state, changes.before()].map(flattened);
    const seen = changes.alsoSeen();
    const hasAny = (row, ...fields) => fields.some((field) => now[row.id][field] || before[row.id][field]);
    const listed = outline.isTree ? rows.filter((row) => !row.isRedundant || hasAny(row, "name", "note", "drop")) : [...leaves].sort((a, b) => a.place - b.place);
    const hasBroader = listed.some((row) => hasAny(row, "broader"));
    const ofFields = (fields, end) => [
      ["name" + end, ({ id }) => fields[id].name],
      ["drop" + end, ({ id }) => (fields[id].drop ? "yes" : "")],
      ["note" + end, ({ id }) => fields[id].note],
    ];
    const columns = [
      ["cluster", ({ label }) => label],
      ["cells", ({ cells }) => cells],
      ...ofFields(now, ""),
      outline.isTree && ["tree_level", ({ level }) => level],
      hasBroader && ["broader_name", ({ id }) => now[id].broader],
      ...ofFields(before, "_before"),
      hasBroader && ["broader_name_before", ({ id }) => before[id].broader],
      listed.some((row) => alsoSeenText(row, seen)) && ["also_seen", (row) => alsoSeenText(row, seen)],
    ].filter(Boolean);
    return [columns.map(([heading]) => heading), ...listed.map((row) => columns.map(([, valueOf]) => valueOf(row)))];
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

  // Apply what a file has changed, or else change nothing. Mark and list what that replaces unseen.
  function load(fileName, lines) {
    const decisions = lines.map(matching.check);
    const wished = new Map(matchAny(decisions).flatMap(([group, decision]) => group.rows.map((row) => [row, decision])));
    // An earlier page's file leaves out the rows that repeat their parent and are empty.
    const isWhole = decisions.some(({ level }) => level) && rows.every((row) => row.level !== "middle" || wished.has(row));
    const [now, replaced, conflicts] = [flattened(state), [], []];
    const after = rows.map((row) => {
      const decision = wished.get(row) ?? (isWhole && !decisions[0].before ? BLANK : null);
      if (!decision) return now[row.id];
      const isFresh = !row.decision && changes.isUntouched(row.id) && !Object.values(now[row.id]).some(Boolean);
      const { fields, conflict } = mergeDecision(decision, now[row.id], isFresh);
      if (conflict) {
        replaced.push(`${row.short} ${conflict}`);
        conflicts.push([row.id, "conflict", `Conflict with ${fileName}: it ${conflict}.`]);
      }
      return fields;
    });
    const isTouched = (row) => outline.below(lineOf(row).at(-1)).some(({ id }) => Object.keys(BLANK).some((field) => after[id][field] !== now[id][field]));
    const values = liftNames(structuredClone(after)).flatMap((fields, id) => (isTouched(rows[id]) ? Object.entries(fields).map((pair) => [id, ...pair]) : []));
    changes.set(`loading ${fileName}`, [...values, ...conflicts]);
    return replaced;
  }

  // A new name or drop settles the row's conflict, and a union's those of its clusters.
  function set(what, values, goesOn) {
    const settled = values.flatMap(([row, field]) => (field === "note" ? [] : row.level === "union" ? outline.below(row) : [row]));
    changes.set(what, [...values, ...settled.map((row) => [row, "conflict", ""])].map(([row, ...rest]) => [row.id, ...rest]), goesOn);
  }

  refresh();
  return {
    of: (row) => state[row.id],
    hasWork: (row) => Boolean(isDecided(row) || state[row.id].note || state[row.id].conflict),
    nConflicts: () => state.filter(({ conflict }) => conflict).length,
    nCells: () => ({ all: count(() => true), dropped: count((outcome) => outcome === false), open: count((outcome) => outcome === "") }),
    changes, set, refresh, records, load, nameOf, isDecided, inherited, calledNow, isDropped, exceptions, baseOf, types,
  };
}
