// Wires the page together. Labels and names only ever pass through `textContent` and `value`.
(() => {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent);
  const [panel, canvas, coloring, search] = ["panel", "map", "coloring", "gene"].map(byId);
  const outline = makeOutline(data);
  const { rows, leavesOf, lineOf } = outline;
  const decisions = makeDecisions(outline, data.key, data.naming);
  const table = makeTable(byId("clusters"), outline, decisions);
  const genes = data.genes && makeGenes(data.genes, outline);
  const colorings = canvas && makeColorings(data, outline, genes);
  const map = canvas && makeMap(canvas, data.points, chooseLeaf);
  const cssColor = (role) => getComputedStyle(document.body).getPropertyValue("--" + role);
  const titleOf = (row) => [row.short, decisions.calledNow(row)].filter((text, place) => text && (!place || text !== row.shown)).join(" ");
  const largestLeaf = (leaves) => leaves.reduce((a, b) => (b.cells > a.cells ? b : a)).leaves[0];
  let [chosen, gene, cameFrom, typedIn] = [null, null, null, null];

  // The map and the dot plots.

  const asGroup = (row, color = row.color) => ({ leaves: leavesOf(row), color, name: decisions.calledNow(row) || row.short });

  function litGroups() {
    const own = { ...asGroup(chosen, cssColor("own")), name: `${chosen.noun} ${chosen.title}` };
    const partner = rows[chosen.partner];
    if (partner) return [own, { ...asGroup(partner, cssColor("partner")), name: "its partner " + partner.label }];
    const parent = lineOf(chosen).find((row) => row.cells > chosen.cells);
    if (!parent) return [own];
    const rest = leavesOf(parent).filter((leaf) => !own.leaves.includes(leaf));
    return [own, { leaves: rest, color: cssColor("sibling"), name: "its siblings" }];
  }

  function verdictGroups() {
    const withVerdict = (name) => outline.leaves.filter((leaf) => decisions.baseOf(leaf).verdict === name);
    return Object.entries(data.colors).map(([name, color]) => ({ leaves: withVerdict(name), color, name })).filter(({ leaves }) => leaves.length);
  }

  function drawMap() {
    if (!map) return;
    const [kind, number] = coloring.value.split(" ");
    const labelled = kind === "name" ? decisions.types() : outline.frontier().map((row) => asGroup(row));
    const isLit = chosen && ["cluster", "name", "verdict"].includes(kind);
    const ways = {
      cluster: () => colorings.groups(labelled, false),
      name: () => colorings.types(labelled, data.naming.leaves),
      verdict: () => colorings.groups(verdictGroups(), true),
      batch: () => colorings.samples("batches"),
      condition: () => colorings.samples("conditions"),
      quality: () => colorings.quality(data.points.quality[number]),
      list: () => colorings.list(data.lists[number]),
      gene: () => colorings.gene(gene),
    };
    const [colorOf, legend] = isLit ? colorings.groups(litGroups(), true) : ways[kind]();
    const bySize = [...labelled].sort((a, b) => b.leaves[0].cells - a.leaves[0].cells);
    const labels = [...(isLit ? [asGroup(chosen)] : []), ...bySize].map(({ leaves, segments, short, name }) => [(segments && colorings.centreOf(segments)) ?? largestLeaf(leaves), short ?? name]);
    map.draw(colorOf, labels, isLit ? 2.5 : 0, chosen?.leaves);
    byId("legend").replaceChildren(...legend);
  }

  function drawDotPlots() {
    if (!genes) return;
    const columns = outline.frontier();
    const taken = new Set();
    // A row that nothing tells from its siblings has the genes of the type that it is in.
    const best = (row) => [...(decisions.baseOf(row)?.genes ?? []), ...row.genes].filter((own) => !taken.has(own) && taken.add(own));
    drawDots(byId("dots"), columns.slice(0, 200).map((row) => ({ genes: best(row) })), columns, genes, titleOf);
    if (data.lists.length) drawDots(byId("list-dots"), data.lists, columns, genes, titleOf);
  }

  function showRows() {
    table.layOut();
    drawDotPlots();
    showPanel();
  }

  // Choosing a row or a gene.

  function showGene() {
    const line = (row) => {
      const value = genes.valueOf(gene, row);
      const share = element("td", { className: "share" }, value ? `${Math.round(100 * value.share)}%` : "too few cells");
      share.style.setProperty("--share", `${100 * (value?.share ?? 0)}%`);
      const button = element("button", { type: "button", className: "cluster" }, titleOf(row));
      button.dataset.choose = row.id;
      const lowest = genes.lowest[gene] ?? 0;
      const mean = value ? (lowest + value.mean * (genes.highest[gene] - lowest)).toFixed(2) : "";
      return element("tr", {}, element("td", {}, button), share, element("td", { className: "number" }, mean));
    };
    const shareIn = (row) => genes.valueOf(gene, row)?.share ?? -1;
    const lines = outline.frontier().sort((a, b) => shareIn(b) - shareIn(a)).map(line);
    const head = element("tr", {}, element("th", {}, "Group"), element("th", {}, "Cells that have it"), element("th", { className: "number" }, "Mean"));
    byId("found").replaceChildren(element("h2", {}, element("i", {}, genes.names[gene])), element("table", {}, head, ...lines));
  }

  function showPanel() {
    const described = lineOf(chosen).find((row) => !row.isRedundant);
    for (const row of rows) {
      table.elementOf(row).classList.toggle("own", row === chosen);
      table.elementOf(row).classList.toggle("partner", row.id === chosen?.partner);
      table.elementOf(row).querySelector(".cluster").setAttribute("aria-pressed", row === chosen);
      if (!row.isRedundant) byId("row-" + row.id).hidden = row !== described;
    }
    byId("found").hidden = Boolean(chosen) || gene === null;
    if (!byId("found").hidden) showGene();
    byId("hint").hidden = Boolean(chosen) || gene !== null;
    panel.querySelector(".back").hidden = !chosen && gene === null && !cameFrom;
    drawMap();
  }

  // Only the colourings by group can light up a choice.
  function choose(row) {
    [chosen, gene] = [row, null];
    if (coloring && !["name", "verdict"].includes(coloring.value)) coloring.value = "cluster";
    if (search && document.activeElement !== search) search.value = "";
    const folded = lineOf(row?.parent).filter((above) => !above.isOpen && !above.isRedundant);
    for (const above of folded) above.isOpen = true;
    if (folded.length) showRows();
    else showPanel();
    byId("details").scrollTop = 0;
    if (row) map?.moveTo(largestLeaf(leavesOf(row)));
  }

  function chooseLeaf(leaf) {
    choose(outline.frontier().find(({ leaves }) => leaf !== null && leaves[0] <= leaf && leaf < leaves[1]) ?? null);
    if (chosen && getComputedStyle(panel).position === "sticky") table.elementOf(chosen).scrollIntoView({ block: "nearest" });
  }

  // A gene in a row's evidence colours the map, and leaves that evidence open.
  function chooseGene(own, keepsRow) {
    [gene, chosen] = [own, keepsRow ? chosen : null];
    if (coloring) Object.assign(coloring.querySelector("[value=gene]"), { textContent: genes.names[gene], selected: true });
    showPanel();
  }

  // The map is beside the lists on a wide screen, and has to be brought into view elsewhere.
  function reveal(from) {
    const isBeside = getComputedStyle(panel).position === "sticky" && from.closest(".explorer");
    if (isBeside) return;
    if (!panel.contains(from)) cameFrom = from;
    panel.querySelector(".back").hidden = false;
    panel.focus({ preventScroll: true });
    panel.scrollIntoView();
  }

  function goBack() {
    const back = cameFrom ?? (chosen && table.elementOf(chosen).querySelector(".cluster"));
    cameFrom = null;
    if (search) search.value = "";
    choose(null);
    back?.focus();
  }

  function fold(row, isOpen = !row.isOpen) {
    row.isOpen = isOpen;
    for (const button of document.querySelectorAll("[data-level]")) button.setAttribute("aria-pressed", false);
    showRows();
  }

  function openTo(level) {
    outline.openTo(level);
    for (const button of document.querySelectorAll("[data-level]")) button.setAttribute("aria-pressed", button.dataset.level === level);
    showRows();
  }

  // Deciding.

  function say(message, isProblem = false) {
    byId("status").textContent = message;
    byId("status").classList.toggle("problem", isProblem);
  }

  function showDecisions() {
    decisions.refresh();
    table.showDecisions();
    for (const heading of document.querySelectorAll(".dots [data-choose]")) heading.firstChild.textContent = titleOf(rows[heading.dataset.choose]);
    const { all, dropped, open } = decisions.nCells();
    const cells = (n) => element("span", { className: "quiet" }, ` (${thousands(n)})`);
    byId("types").replaceChildren(
      ...decisions.types().map((type) => tag(type.color, element("b", {}, type.short), cells(type.cells))),
      ...(dropped ? [tag(FAINT, "dropped", cells(dropped))] : []),
    );
    decisions.changes.steps().forEach((what, place) => {
      const verb = ["Undo", "Redo"][place];
      Object.assign(byId(verb.toLowerCase()), { hidden: !what, textContent: `${verb} ${what}` });
    });
    const nConflicts = decisions.nConflicts();
    byId("conflicts").textContent = nConflicts ? `${nConflicts} ${nConflicts > 1 ? "conflicts are" : "conflict is"} not settled yet.` : "";
    const nUnsaved = decisions.changes.nUnsaved();
    byId("unsaved").textContent = nUnsaved ? `${nUnsaved} ${nUnsaved > 1 ? "changes are" : "change is"} not saved yet.` : "";
    say(`${thousands(all - open)} of ${thousands(all)} cells are named or dropped.`);
    if (nUnsaved && !decisions.changes.isStored()) say("This browser will not keep your decisions, so save them before you leave.", true);
    drawMap();
  }

  function decide(row, field, value, goesOn = false) {
    decisions.set(`the ${field} of ${row.short}`, [[row, field, value]], goesOn);
    showDecisions();
  }

  // No name that the reader did not type just now stays out of sight.
  function unfoldDecided() {
    for (const row of rows.filter(decisions.hasWork)) for (const above of lineOf(row.parent)) above.isOpen = true;
    showRows();
  }

  function showDecided() {
    decisions.refresh();
    unfoldDecided();
    showDecisions();
  }

  function takeSuggestions() {
    // Where no one name does for a row, its parts may each have one.
    const isSettled = (row) => lineOf(row).some((own) => (own.level === "coarse" ? decisions.of(own).drop : decisions.isDecided(own)));
    const isOffered = (row) => row.suggestion !== null && !row.isRedundant && !decisions.isDecided(row);
    const suggested = (row) => (isSettled(row) ? [] : isOffered(row) ? [row] : row.children.flatMap(suggested));
    const taken = outline.frontier().flatMap(suggested).filter((row) => row.suggestion !== decisions.inherited(row));
    decisions.set("taking all suggestions", taken.map((row) => [row, "name", row.suggestion]));
    showDecided();
    if (!taken.length) say("No row without a name has a suggestion.");
  }

  // Accepting a union names it after its parts. Taking that back never erases a name that was typed.
  function toggleUnion(row) {
    const own = decisions.of(row);
    if (own.name.trim() && own.name !== row.label) return say("This union has a name. To undo it, name its clusters, or clear that name.");
    decide(row, "name", own.name.trim() ? "" : row.label);
  }

  async function loadDecisions(file) {
    const bytes = new Uint8Array(await file.arrayBuffer());
    try {
      const [text, isGuessed] = csv.decode(bytes);
      const replaced = decisions.load(file.name, csv.read(text));
      showDecided();
      const doubts = (replaced.length ? ` It has replaced decisions that its writer had not seen: ${replaced.join("; ")}.` : "") + (isGuessed ? " It is not UTF-8, so check any names with accents." : "");
      say(`Loaded ${file.name}.${doubts}`, Boolean(doubts));
    } catch (error) {
      say(`${file.name} was not loaded. ${error.message}`, true);
    }
  }

  byId("clusters").addEventListener("input", ({ target }) => {
    const isText = target.type !== "checkbox";
    decide(table.rowAt(target), target.dataset.field, isText ? target.value : target.checked, isText && typedIn === target);
    typedIn = target;
  });
  byId("clusters").addEventListener("focusin", ({ target }) => {
    typedIn = null;
    if (target.dataset.field !== "name") return;
    const known = new Set([...rows.map(decisions.nameOf), ...data.lists.map(({ name }) => name)].filter(Boolean));
    byId("names").replaceChildren(...[...known].map((value) => element("option", { value })));
  });
  byId("take-all")?.addEventListener("click", takeSuggestions);
  byId("save-decisions").addEventListener("click", () => {
    csv.download("decisions.csv", csv.write(decisions.records()));
    decisions.changes.markSaved();
    showDecisions();
  });
  for (const step of ["undo", "redo"]) {
    byId(step).addEventListener("click", () => {
      decisions.changes[step]();
      showDecided();
    });
  }
  byId("load-decisions").addEventListener("click", () => byId("decisions-file").click());
  byId("decisions-file").addEventListener("change", async ({ target }) => {
    if (target.files.length) await loadDecisions(target.files[0]);
    target.value = ""; // so that the same file can be loaded again
  });
  // The same report may be open in another tab.
  addEventListener("storage", () => {
    decisions.changes.read();
    showDecided();
  });

  // Clicks and keys.

  const CLICKS = {
    "[data-gene]": (button) => {
      chooseGene(Number(button.dataset.gene), Boolean(button.closest("article")));
      reveal(button);
    },
    "button.fold": (button) => fold(table.rowAt(button)),
    "[data-level]": (button) => openTo(button.dataset.level),
    "[data-zoom]": (button) => map.zoom(Number(button.dataset.zoom), chosen && largestLeaf(leavesOf(chosen))),
    "[data-join]": (button) => toggleUnion(table.rowAt(button)),
    "[data-settle]": (button) => {
      button.closest("td").querySelector("input").focus();
      decide(table.rowAt(button), "conflict", "");
    },
    "[data-take]": (button) => {
      button.parentElement.querySelector("input").focus();
      decide(table.rowAt(button), "name", button.dataset.take);
    },
    "[data-choose]": (button) => {
      const isInPanel = panel.contains(button);
      choose(rows[button.dataset.choose]);
      reveal(isInPanel ? panel : button);
    },
    ".back": goBack,
    // Within a notebook's frame, following the link would load the notebook itself.
    "a[href^='#']": (link, event) => {
      event.preventDefault();
      byId(link.getAttribute("href").slice(1)).scrollIntoView();
    },
    ".decision": () => {},
    "tr[data-id]": (line) => line.querySelector(".cluster").click(),
  };
  document.addEventListener("click", (event) => {
    const kind = Object.keys(CLICKS).find((own) => event.target.closest(own));
    if (kind) CLICKS[kind](event.target.closest(kind), event);
  });

  document.addEventListener("keydown", (event) => {
    const { key, target } = event;
    const row = table.rowAt(target);
    const after = (step) => (step > 0 ? table.shown() : table.shown().reverse()).filter((_, place, all) => place > all.indexOf(row));
    if (target.matches("input[type=text]")) {
      if (key !== "Enter" || event.isComposing) return;
      const fields = after(1).map((next) => table.elementOf(next).querySelector(`[data-field=${target.dataset.field}]`));
      fields.find((field) => field?.offsetParent)?.focus();
    } else if (key === "Escape" && (chosen || gene !== null || cameFrom)) {
      goBack();
    } else if (key === "/" && search && target !== search) {
      event.preventDefault();
      search.focus();
    } else if (row && (key === "ArrowRight" || key === "ArrowLeft")) {
      fold(row, key === "ArrowRight");
    } else if (row && (key === "ArrowDown" || key === "ArrowUp")) {
      event.preventDefault();
      const [next] = after(key === "ArrowDown" ? 1 : -1);
      if (!next) return;
      table.elementOf(next).querySelector(".cluster").focus();
      choose(next);
    }
  });

  byId("filter").addEventListener("change", ({ target }) => {
    table.filter(target.value);
    table.layOut();
  });

  byId("save").addEventListener("click", () => {
    const listed = new Set(table.shown().flatMap((row) => (byId("filter").value ? [row] : outline.below(row))));
    const line = (start, fields) => `${start},${csv.write([fields])}`;
    const decided = (row) => [decisions.calledNow(row), decisions.isDropped(row) ? "yes" : "", decisions.of(row).note];
    const lines = [...listed].filter(({ id }) => data.csv.records[id]).map((row) => line(data.csv.records[row.id], decided(row)));
    csv.download("clusters.csv", [line(data.csv.header, ["name", "dropped", "note"]), ...lines]);
  });

  if (genes) {
    search.addEventListener("input", () => {
      const offered = search.value.trim() ? genes.startingWith(search.value).slice(0, 12) : [];
      byId("gene-names").replaceChildren(...offered.map((value) => element("option", { value })));
      const typed = search.value;
      if (genes.find(typed) >= 0) return chooseGene(genes.find(typed), false);
      choose(null);
      if (!typed.trim()) return;
      byId("found").replaceChildren(element("p", {}, `“${typed.trim()}” is not among the genes, or is in under a tenth of the cells of every group.`));
      [byId("found").hidden, byId("hint").hidden] = [false, true];
    });
    for (const plot of document.querySelectorAll(".dots")) new ResizeObserver(() => sayWhatScrolls(plot)).observe(plot);
  }
  if (map) {
    coloring.value = "cluster";
    coloring.addEventListener("change", () => {
      [gene, chosen] = [null, ["cluster", "name", "verdict"].includes(coloring.value) ? null : chosen];
      if (search) search.value = "";
      showPanel();
    });
    new ResizeObserver(drawMap).observe(canvas);
  }
  openTo(outline.base);
  unfoldDecided();
  showDecisions();
})();
