// Wires the page together. Labels and names only ever pass through `textContent` and `value`.
(() => {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent);
  const { clusters, points } = data;
  const [table, panel, canvas, coloring] = ["clusters", "panel", "map", "coloring"].map(byId);
  const rows = [...table.tBodies[0].rows];
  const proposals = [...document.querySelectorAll("[data-join]")];
  const decisions = makeDecisions(data);
  const map = canvas && makeMap(canvas, points);
  const dotHeadings = data.dots ? drawDots(byId("dots"), data, Boolean(points?.genes)) : [];
  const cssColor = (role) => getComputedStyle(document.body).getPropertyValue("--" + role);
  const thousands = (n) => n.toLocaleString("en");
  // `lit` lists what stands out on the map, each with its clusters, a colour and a name.
  let [chosen, lit, cameFrom] = [null, [], null];

  // The map.

  const bins = points?.bins && unpack(points.bins, Uint16Array);
  const batchOf = points?.batches && unpack(points.batches);
  const geneLevels = points?.genes && unpack(points.genes.levels);

  function tag(color, ...content) {
    const swatch = element("i");
    swatch.style.background = color;
    return element("span", { className: "tag" }, swatch, ...content, " ");
  }

  function byMeans(levels, name, low, high) {
    const ramp = element("span", { className: "ramp" });
    ramp.style.background = `linear-gradient(to right, ${RAMP})`;
    const short = (value) => thousands(Number(value.toPrecision(3)));
    const colorOf = (point) => {
      const level = levels[bins[point]] ?? NO_LEVEL;
      return level === NO_LEVEL || shade(level) === RAMP[0] ? null : shade(level);
    };
    return [colorOf, [`${name}, mean of nearby cells: `, element("span", { className: "number" }, short(low), ramp, short(high))]];
  }

  // Give a function from a point to its colour, and the legend.
  function currentColoring(types) {
    const [kind, number] = coloring.value.split(" ");
    if (kind === "gene") {
      const nBins = geneLevels.length / data.genes.length;
      const levels = geneLevels.subarray(number * nBins, (Number(number) + 1) * nBins);
      return byMeans(levels, data.genes[number], 0, points.genes.high[number]);
    }
    if (kind === "quality") {
      const { levels, name, low, high } = points.quality[number];
      return byMeans(unpack(levels), name, low, high);
    }
    if (kind === "batch") {
      return [(point) => data.batches[batchOf[point]]?.color, data.batches.map(({ color, name }) => tag(color, name))];
    }
    const colors = [];
    let legend = [];
    if (lit.length) {
      for (const { ids, color } of lit) for (const id of ids) colors[id] = color;
      legend = lit.map(({ color, name }) => tag(color, name));
    } else if (kind === "verdict") {
      clusters.forEach(({ verdict }, id) => (colors[id] = data.colors[verdict]));
      const given = Object.entries(data.colors).filter(([verdict]) => clusters.some((c) => c.verdict === verdict));
      legend = given.map(([verdict, color]) => tag(color, verdict));
    } else {
      for (const { ids, color } of types) for (const id of ids) colors[id] = color;
    }
    return [(_, group) => colors[group], legend];
  }

  function drawMap() {
    if (!map) return;
    const types = decisions.types();
    const [colorOf, legend] = currentColoring(types);
    const labels = lit.length
      ? lit.flatMap(({ ids }) => ids.map((id) => [id, clusters[id].label]))
      : coloring.value === "verdict"
        ? clusters.map(({ label }, id) => [id, label])
        : types.map(({ ids, name }) => [ids[0], name]);
    map.draw(colorOf, labels, lit.length ? 2.5 : 0);
    byId("legend").replaceChildren(...legend);
  }

  // Choosing a cluster, a join or a gene.

  function choose(id) {
    chosen = id;
    const partner = id === null ? null : clusters[id].partner;
    rows.forEach((row, own) => {
      row.classList.toggle("own", own === id);
      row.classList.toggle("partner", own === partner);
      row.querySelector("button").setAttribute("aria-pressed", own === id);
      byId("cluster-" + own).hidden = own !== id;
    });
    byId("hint").hidden = id !== null;
    lit = [];
    if (id !== null) lit.push({ ids: [id], color: cssColor("own"), name: "cluster " + clusters[id].label });
    if (partner !== null) lit.push({ ids: [partner], color: cssColor("partner"), name: "its partner " + clusters[partner].label });
    showChoice();
  }

  function showJoin(join) {
    choose(null);
    lit = data.joins[join].sides.map((ids, side) => ({
      ids,
      color: cssColor(side ? "partner" : "own"),
      name: ids.map((id) => clusters[id].label).join(" + "),
    }));
    showChoice();
  }

  function showChoice() {
    panel.querySelector(".back").hidden = !lit.length && !cameFrom;
    drawMap();
  }

  // Only the colourings by cluster and by verdict can light up a choice.
  function colorByClusters() {
    if (coloring && coloring.value !== "verdict") coloring.value = "cluster";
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
    const back = cameFrom ?? rows[chosen]?.querySelector("button");
    cameFrom = null;
    colorByClusters();
    choose(null);
    back?.focus();
  }

  // Deciding.

  function say(message, isProblem = false) {
    byId("status").textContent = message;
    byId("status").classList.toggle("problem", isProblem);
  }

  function showDecisions() {
    rows.forEach((row, id) => {
      const { name, note, drop } = decisions.row(id);
      const [nameField, noteField, dropField] = row.querySelectorAll("input");
      // Setting the field that is being typed in would move its cursor.
      if (nameField.value !== name) nameField.value = name;
      if (noteField.value !== note) noteField.value = note;
      dropField.checked = drop;
      nameField.placeholder = decisions.isJoined(id) ? "Name for " + decisions.defaultName(id) : "Name";
      row.classList.toggle("dropped", drop);
      const outcome = drop ? "dropped" : name.trim() || decisions.isJoined(id) ? decisions.nameOf(id) : "";
      row.querySelector(".printed").textContent = [outcome, note].filter(Boolean).join("\n");
    });
    for (const proposal of proposals) {
      const answer = decisions.answerTo(proposal.dataset.join);
      for (const button of proposal.querySelectorAll("[data-answer]")) {
        button.setAttribute("aria-pressed", button.dataset.answer === answer);
      }
      proposal.querySelector(".printed").textContent = answer ?? "";
    }
    for (const heading of dotHeadings) {
      const id = Number(heading.dataset.choose);
      heading.textContent = [clusters[id].label, decisions.row(id).name.trim()].filter(Boolean).join(" ");
    }
    showTypes();
    drawMap();
  }

  function showTypes() {
    const types = decisions.types();
    const cells = (n) => element("span", { className: "quiet" }, ` (${thousands(n)})`);
    const dropped = clusters.filter((_, id) => decisions.row(id).drop).reduce((sum, c) => sum + c.cells, 0);
    byId("types").replaceChildren(
      ...types.map((type) => tag(type.color, element("b", {}, type.name), cells(type.cells))),
      ...(dropped ? [tag(FAINT, "dropped", cells(dropped))] : []),
    );
    const nOpen = proposals.filter((proposal) => !decisions.answerTo(proposal.dataset.join)).length;
    const isDecided = (_, id) => decisions.row(id).drop || decisions.row(id).name.trim();
    const progress = `${clusters.filter(isDecided).length} of ${clusters.length} clusters are named or dropped`;
    say(progress + (proposals.length ? `, and ${nOpen} of ${proposals.length} joins are open.` : "."));
  }

  function keepDecisions() {
    showDecisions();
    if (!decisions.store()) say("This browser will not keep your decisions, so save them before you leave.", true);
  }

  async function loadDecisions(file) {
    const [text, isGuessed] = csv.decode(new Uint8Array(await file.arrayBuffer()));
    try {
      decisions.fromRows(csv.read(text));
    } catch (error) {
      return say(`${file.name} was not loaded. ${error.message}`, true);
    }
    keepDecisions();
    say(`Loaded ${file.name}.` + (isGuessed ? " It is not UTF-8, so check any names with accents." : ""), isGuessed);
  }

  table.addEventListener("input", ({ target }) => {
    const value = target.type === "checkbox" ? target.checked : target.value;
    decisions.set(Number(target.closest("tr").dataset.id), target.dataset.field, value);
    keepDecisions();
  });
  table.addEventListener("focusin", ({ target }) => {
    if (target.dataset.field !== "name") return;
    const typed = new Set(clusters.map((_, id) => decisions.row(id).name.trim()).filter(Boolean));
    byId("names").replaceChildren(...[...typed].map((value) => element("option", { value })));
  });
  byId("save-decisions").addEventListener("click", () => csv.download("decisions.csv", csv.write(decisions.toRows())));
  byId("load-decisions").addEventListener("click", () => byId("decisions-file").click());
  byId("decisions-file").addEventListener("change", async ({ target }) => {
    if (target.files.length) await loadDecisions(target.files[0]);
    target.value = ""; // so that the same file can be loaded again
  });
  // The same report may be open in another tab.
  addEventListener("storage", () => {
    decisions.restore();
    showDecisions();
  });

  // Clicks and keys.

  document.addEventListener("click", (event) => {
    const { target } = event;
    const [gene, answer, jump] = ["[data-gene]", "[data-answer]", "a[href^='#']"].map((kind) => target.closest(kind));
    const join = Number(target.closest("[data-join]")?.dataset.join);
    const row = target.closest(".decision") ? null : target.closest("tr[data-id]");
    const cluster = target.closest("[data-choose]") ?? row?.querySelector("button");
    if (gene) {
      coloring.value = "gene " + gene.dataset.gene;
      drawMap();
      reveal(gene);
    } else if (answer) {
      decisions.answer(join, answer.dataset.answer);
      colorByClusters();
      choose(null);
      keepDecisions();
    } else if (target.closest("[data-show]")) {
      colorByClusters();
      showJoin(join);
      reveal(target);
    } else if (cluster) {
      colorByClusters();
      choose(Number(cluster.dataset.choose));
      reveal(cluster);
    } else if (target.closest(".back")) {
      goBack();
    } else if (jump) {
      // Within a notebook's frame, following the link would load the notebook itself.
      event.preventDefault();
      byId(jump.getAttribute("href").slice(1)).scrollIntoView();
    }
  });

  document.addEventListener("keydown", (event) => {
    const { key, target } = event;
    const row = target.closest("tr[data-id]");
    const neighbor = (step) => shownRows()[shownRows().indexOf(row) + step];
    if (target.matches("input[type=text]")) {
      if (key === "Enter" && !event.isComposing) neighbor(1)?.querySelector(`[data-field=${target.dataset.field}]`).focus();
    } else if (key === "Escape" && (lit.length || cameFrom)) {
      goBack();
    } else if (row && (key === "ArrowDown" || key === "ArrowUp")) {
      event.preventDefault();
      const next = neighbor(key === "ArrowDown" ? 1 : -1);
      if (!next) return;
      next.querySelector("button").focus();
      choose(Number(next.dataset.id));
    }
  });

  // Sorting, filtering and saving the table.

  const shownRows = () => [...table.tBodies[0].rows].filter((row) => !row.hidden);
  const headings = [...table.tHead.rows[0].cells];
  const { compare } = new Intl.Collator("en", { numeric: true });
  headings[1].setAttribute("aria-sort", "ascending");
  headings.forEach((heading, column) =>
    heading.querySelector("button")?.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      const value = ({ cells }) => cells[column].dataset.value ?? cells[column].textContent;
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      table.tBodies[0].append(...[...rows].sort((a, b) => sign * compare(value(a), value(b))));
    }),
  );

  byId("filter").addEventListener("change", ({ target: { value } }) => {
    for (const row of rows) row.hidden = value !== "" && row.dataset.verdict !== value;
  });

  byId("save").addEventListener("click", () => {
    const records = shownRows().map((row) => data.csv[Number(row.dataset.id) + 1]);
    csv.download("clusters.csv", [data.csv[0], ...records]);
  });

  if (map) {
    if (geneLevels) {
      const options = data.genes.map((name, gene) => element("option", { value: "gene " + gene }, name));
      options.sort((a, b) => compare(a.textContent, b.textContent));
      coloring.append(element("optgroup", { label: "Genes" }, ...options));
    }
    coloring.value = "cluster";
    coloring.addEventListener("change", () => (["cluster", "verdict"].includes(coloring.value) ? choose(null) : drawMap()));
    canvas.addEventListener("click", (event) => {
      const group = map.groupAt(event.offsetX, event.offsetY);
      choose(group in clusters ? group : null);
    });
    new ResizeObserver(drawMap).observe(canvas);
  }
  choose(null);
  showDecisions();
})();
