// The reader's changes, field by field, on top of what the object had when the page was written.
// Every copy of the page shares them through the browser's storage, so each step reads it anew.
function makeChanges(base, key, revision) {
  const MAX_STEPS = 500;
  // An entry has its `value`, the `revision` of the object that it was typed on, and the values that its
  // writer had `seen` there. It may have been `exported` in a file, and `appliedAt` a later revision.
  // `newest` is the latest state of the object that any copy of the page has shown.
  let kept = { entries: {}, past: [], future: [] };
  let isStored = true;
  const place = (id, field) => `${id} ${field}`;
  const baseAt = (at, fields = base) => fields[at.split(" ")[0]][at.split(" ")[1]];

  function valueAt(at) {
    const [entry, given] = [kept.entries[at], baseAt(at)];
    if (!entry || entry.appliedAt <= revision) return given;
    if (entry.revision > revision || entry.seen.includes(given)) return entry.value;
    // The object has got something else since. That holds, unless this was typed and is in no file.
    return entry.value && !entry.seen.includes(entry.value) && !entry.isSaved ? entry.value : given;
  }

  // Version 0.4 kept whole states, under the key itself.
  function earlierEntries() {
    const found = JSON.parse(localStorage.getItem(key)) ?? [];
    const { state, given = [], saved = [] } = Array.isArray(found) ? { state: found } : found;
    const entries = state.flatMap((fields, id) =>
      Object.entries(fields).map(([field, value]) => {
        const seen = given[id]?.[field] ?? (field === "drop" ? false : "");
        return [place(id, field), { value, seen: [seen], revision: 0, isSaved: saved[id]?.[field] === value }];
      }),
    );
    return Object.fromEntries(entries.filter(([, { value, seen }]) => value !== seen[0]));
  }

  // Browsers deny storage to some pages, such as those within a notebook. Those keep all in memory.
  function read() {
    try {
      if (isStored) kept = JSON.parse(localStorage.getItem(key + ":changes")) ?? { entries: earlierEntries(), past: [], future: [] };
    } catch {
      isStored = false;
    }
  }

  function update(change) {
    read();
    change();
    try {
      localStorage.setItem(key + ":changes", JSON.stringify(kept));
    } catch {
      isStored = false;
    }
  }

  // What a file once had is remembered through all steps, so that the next file can take it back.
  function put(at, value) {
    const { exported, seen = [], isSaved, value: last } = kept.entries[at] ?? {};
    const known = new Set([...seen, baseAt(at), ...(isSaved ? [last] : []), ...(exported === undefined ? [] : [exported])]);
    kept.entries[at] = { value, revision, seen: [...known], exported, isSaved: false };
  }

  // Set some [id, field, value] as one step. Typing on in one field stays one step.
  function set(what, values, goesOn = false) {
    update(() => {
      const changed = values.map(([id, field, value]) => [place(id, field), value]).filter(([at, value]) => value !== valueAt(at));
      if (!changed.length) return;
      const step = { what, before: changed.map(([at]) => [at, valueAt(at)]), after: changed };
      if (goesOn && kept.past.at(-1)?.what === what) step.before = kept.past.pop().before;
      for (const [at, value] of changed) put(at, value);
      Object.assign(kept, { past: [...kept.past, step].slice(-MAX_STEPS), future: [] });
    });
  }

  function move(from, to, side) {
    update(() => {
      const step = kept[from].pop();
      if (!step) return;
      for (const [at, value] of step[side]) put(at, value);
      kept[to].push(step);
    });
  }

  const fieldsBy = (valueOf) => base.map((fields, id) => Object.fromEntries(Object.keys(fields).map((field) => [field, valueOf(place(id, field))])));

  // What a file sets a field against: whatever else the object may have by now, from here or from an earlier file.
  function beforeAt(at) {
    const [entry, value] = [kept.entries[at], valueAt(at)];
    if (entry?.value !== value || entry.appliedAt <= revision) return value;
    const newest = kept.newest?.revision > revision ? baseAt(at, kept.newest.base) : undefined;
    return [newest, baseAt(at), entry.exported].find((other) => other !== undefined && other !== value) ?? value;
  }

  // The other texts that the object may have in a changed field, and that the writer means to replace.
  function alsoSeenAt(at) {
    const [entry, value, before] = [kept.entries[at], valueAt(at), beforeAt(at)];
    return before === value ? [] : [...new Set([...entry.seen, baseAt(at)])].filter((text) => text && text !== value && text !== before);
  }

  // The mark of a conflict is for this page alone, and goes into no file.
  const isUnsaved = (at) => !at.endsWith(" conflict") && beforeAt(at) !== valueAt(at) && !kept.entries[at].isSaved;

  update(() => {
    if (!(kept.newest?.revision > revision)) kept.newest = { revision, base };
    for (const [at, entry] of Object.entries(kept.entries)) {
      if (entry.isSaved && entry.value === baseAt(at) && entry.revision < revision) entry.appliedAt ??= revision;
    }
  });
  return {
    set, read,
    now: () => fieldsBy(valueAt),
    before: () => fieldsBy(beforeAt),
    alsoSeen: () => fieldsBy(alsoSeenAt),
    isUntouched: (id) => Object.keys(base[id]).every((field) => !kept.entries[place(id, field)]),
    undo: () => move("past", "future", "before"),
    redo: () => move("future", "past", "after"),
    steps: () => [kept.past.at(-1)?.what, kept.future.at(-1)?.what],
    nUnsaved: () => Object.keys(kept.entries).filter(isUnsaved).length,
    isStored: () => isStored,
    markSaved: () =>
      update(() => {
        for (const [at, entry] of Object.entries(kept.entries)) {
          if (entry.value !== valueAt(at)) continue;
          entry.isSaved = true;
          if (entry.value && beforeAt(at) !== entry.value) entry.exported = entry.value;
        }
      }),
  };
}
