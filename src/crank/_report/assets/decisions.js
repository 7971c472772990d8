// The reader's decisions: a name, a note and a drop per cluster, and an answer per proposed join.
// Clusters that accepted joins link share one name.
function makeDecisions({ clusters, joins, key }) {
  const YES = ["yes", "y", "x", "drop", "true", "1", "1.0", "ja", "wahr", "oui", "vrai", "sí", "verdadero"];
  const NO = ["", "no", "n", "keep", "false", "0", "0.0", "nein", "falsch", "non", "faux", "falso"];
  const ids = [...clusters.keys()];
  const inColumnOrder = [...ids].sort((a, b) => clusters[a].place - clusters[b].place);
  const blank = () => ({ rows: ids.map(() => ({ name: "", note: "", drop: false })), answers: joins.map(() => null) });
  let state = blank();
  let linked = [];

  // Per cluster, the list of all that accepted joins link it with.
  function relink() {
    linked = ids.map((id) => [id]);
    joins.forEach(({ ends: [a, b] }, join) => {
      if (state.answers[join] !== "accepted") return;
      const union = [...linked[a], ...linked[b]].sort((x, y) => clusters[x].place - clusters[y].place);
      for (const id of union) linked[id] = union;
    });
  }

  // Browsers deny storage to some pages, such as those within a notebook. This says if it worked.
  function store() {
    try {
      localStorage.setItem(key, JSON.stringify(state));
      return true;
    } catch {
      return false;
    }
  }

  function restore() {
    try {
      const stored = JSON.parse(localStorage.getItem(key));
      if (stored.rows.length === ids.length && stored.answers.length === joins.length) state = stored;
    } catch {
      // Nothing is stored yet.
    }
    relink();
  }

  // What a cluster is called if nobody names it: its label, or those of its union.
  function defaultName(id) {
    const kept = linked[id].filter((other) => other === id || !state.rows[other].drop);
    const labels = kept.map((other) => clusters[other].label);
    return labels.join(labels.every((label) => /^[\d+]+$/.test(label)) ? "+" : " + ");
  }

  const nameOf = (id) => state.rows[id].name.trim() || defaultName(id);

  function set(id, field, value) {
    for (const other of field === "name" ? linked[id] : [id]) state.rows[other][field] = value;
  }

  // Giving the same answer again takes it back.
  function answer(join, given) {
    const { ends: [a, b], sides } = joins[join];
    const wasAccepted = state.answers[join] === "accepted";
    state.answers[join] = state.answers[join] === given ? null : given;
    if (state.answers[join] === "accepted") {
      // Its sides may be unions themselves. Their joins come along, unless they were refused.
      const within = sides.flat();
      joins.slice(0, join).forEach(({ ends }, earlier) => {
        if (within.includes(ends[0])) state.answers[earlier] ??= "accepted";
      });
      relink();
      for (const id of [a, ...within]) {
        const names = [id, ...linked[id]].map((other) => state.rows[other].name);
        set(id, "name", names.find((name) => name.trim()) ?? "");
      }
    } else {
      relink();
      const isParted = wasAccepted || state.answers[join] === "refused";
      if (isParted && state.rows[a].name === state.rows[b].name) set(b, "name", "");
    }
  }

  // The cell types as they stand, largest first, each in the colour of its largest cluster.
  function types() {
    const byName = new Map();
    for (const id of [...ids].sort((a, b) => clusters[b].cells - clusters[a].cells)) {
      if (state.rows[id].drop) continue;
      const name = nameOf(id);
      if (!byName.has(name)) byName.set(name, { name, color: clusters[id].color, cells: 0, ids: [] });
      byName.get(name).cells += clusters[id].cells;
      byName.get(name).ids.push(id);
    }
    return [...byName.values()].sort((a, b) => b.cells - a.cells);
  }

  function toRows() {
    const refusals = ids.map(() => []);
    joins.forEach(({ ends: [a, b] }, join) => {
      if (state.answers[join] === "refused") refusals[b].push(clusters[a].label);
    });
    const hasRefusals = state.answers.includes("refused");
    const rows = inColumnOrder.map((id) => {
      const { label, cells } = clusters[id];
      const { name, note, drop } = state.rows[id];
      const written = name.trim() || (linked[id].length > 1 && !drop ? defaultName(id) : "");
      // A cluster is the second side of at most one join.
      return [label, cells, written, drop ? "yes" : "", note, ...(hasRefusals ? [refusals[id].join()] : [])];
    });
    return [["cluster", "cells", "name", "drop", "note", ...(hasRefusals ? ["apart_from"] : [])], ...rows];
  }

  // Find each row's cluster. A label that a spreadsheet has changed is found by its count.
  function match(rows) {
    const cellsOf = (row) => Number(row.cells.replace(/[.,]00?$/, "").replace(/\D/g, ""));
    const free = new Set(ids);
    const claim = (row, fits) => {
      const fitting = [...free].filter((id) => clusters[id].cells === cellsOf(row) && fits(clusters[id].label));
      return fitting.length === 1 && free.delete(fitting[0]) ? fitting[0] : null;
    };
    const isUnique = (row) => rows.filter((other) => other.cluster === row.cluster && other.cells === row.cells).length === 1;
    const exact = rows.map((row) => (isUnique(row) ? claim(row, (label) => label.trim() === row.cluster) : null));
    return rows.map((row, i) => {
      const couldBe = (label) => (isNaN(label) ? /\d[-/:., ]\d|^[a-z]{3,9}-?\d+$|^(true|false)$/i.test(label) : +label === +row.cluster.replace(",", "."));
      const id = exact[i] ?? claim(row, couldBe);
      if (id !== null) return id;
      throw new Error(`No one cluster here fits “${row.cluster}” with ${row.cells} cells. Was it made for another clustering?`);
    });
  }

  // Replace all decisions by those of a file, or else change nothing.
  function fromRows(rows) {
    const loaded = blank();
    const refused = new Set();
    match(rows).forEach((id, i) => {
      const { name, note = "", drop = "", apart_from: apartFrom } = rows[i];
      if (![...YES, ...NO].includes(drop.toLowerCase())) throw new Error(`“${drop}” in the column drop is neither yes nor no.`);
      loaded.rows[id] = { name, note, drop: YES.includes(drop.toLowerCase()) };
      if (apartFrom) refused.add(id);
    });
    loaded.answers = joins.map(({ ends: [a, b] }) => {
      const isOne = loaded.rows[a].name !== "" && loaded.rows[a].name === loaded.rows[b].name;
      return isOne ? "accepted" : refused.has(b) ? "refused" : null;
    });
    state = loaded;
    relink();
    for (const id of ids) if (state.rows[id].name === defaultName(id)) state.rows[id].name = "";
  }

  restore();
  return {
    row: (id) => state.rows[id],
    answerTo: (join) => state.answers[join],
    isJoined: (id) => linked[id].length > 1,
    defaultName, nameOf, set, answer, types, store, restore, toRows, fromRows,
  };
}
