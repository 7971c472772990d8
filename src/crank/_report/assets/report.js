// Choosing, sorting, filtering and saving. Labels only ever pass through `textContent`.
(() => {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent);
  const [table, panel, canvas] = ["clusters", "panel", "map"].map(byId);
  const rows = [...table.tBodies[0].rows];
  const clusters = rows.map((row) => ({
    name: row.cells[0].textContent,
    color: data.colors[row.dataset.verdict],
    partner: row.dataset.partner === "" ? null : Number(row.dataset.partner),
  }));
  const map = canvas && makeMap(canvas, data.points, clusters);
  const color = (role) => getComputedStyle(document.body).getPropertyValue("--" + role);
  let [lit, cameFrom] = [[], null];

  function choose(chosen) {
    const partner = chosen === null ? null : clusters[chosen].partner;
    rows.forEach((row, id) => {
      row.classList.toggle("own", id === chosen);
      row.classList.toggle("partner", id === partner);
      row.querySelector("button").setAttribute("aria-pressed", id === chosen);
      byId("cluster-" + id).hidden = id !== chosen;
    });
    byId("hint").hidden = chosen !== null;
    lit = [[chosen, color("own")], [partner, color("partner")]].filter(([id]) => id !== null);
    if (!map) return;
    map.draw(lit);
    [byId("legend").hidden, byId("lit").hidden] = [lit.length > 0, lit.length === 0];
    byId("lit").replaceChildren(...lit.map(legendEntry));
  }

  function legendEntry([id, background], isPartner) {
    const [tag, swatch] = ["span", "i"].map((name) => document.createElement(name));
    [tag.className, swatch.style.background] = ["tag", background];
    tag.append(swatch, (isPartner ? "its partner " : "cluster ") + clusters[id].name);
    return tag;
  }

  // The evidence is beside the table on a wide screen, and has to be brought into view elsewhere.
  function reveal(from) {
    const beside = getComputedStyle(panel).position === "sticky" && table.contains(from);
    if (beside) return;
    if (!panel.contains(from)) cameFrom = from;
    panel.focus({ preventScroll: true });
    panel.scrollIntoView();
  }

  function goBack() {
    const back = cameFrom ?? rows[lit[0]?.[0]]?.querySelector("button");
    choose(null);
    cameFrom = null;
    back?.focus();
  }

  document.addEventListener("click", (event) => {
    const { target } = event;
    const button = target.closest("[data-choose]") ?? target.closest("tr[data-id]")?.querySelector("button");
    const jump = target.closest("a[href^='#']");
    if (button) {
      choose(Number(button.dataset.choose));
      reveal(button);
    } else if (target.closest(".back")) {
      goBack();
    } else if (jump) {
      // Within a notebook's frame, following the link would load the notebook itself.
      event.preventDefault();
      byId(jump.getAttribute("href").slice(1)).scrollIntoView();
    }
  });

  document.addEventListener("keydown", (event) => {
    if (event.key === "Escape" && lit.length) goBack();
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    const row = event.target.closest("tr[data-id]");
    if (!step || !row) return;
    event.preventDefault();
    const next = shownRows()[shownRows().indexOf(row) + step];
    if (!next) return;
    next.querySelector("button").focus();
    choose(Number(next.dataset.id));
  });

  const shownRows = () => [...table.tBodies[0].rows].filter((row) => !row.hidden);
  const headings = [...table.tHead.rows[0].cells];
  const { compare } = new Intl.Collator("en", { numeric: true });
  headings[1].setAttribute("aria-sort", "ascending");
  headings.forEach((heading, column) =>
    heading.querySelector("button").addEventListener("click", () => {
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
    // Excel needs a byte-order mark to read UTF-8.
    const file = new Blob(["\ufeff", data.csv[0], ...records], { type: "text/csv" });
    const link = Object.assign(document.createElement("a"), { download: "clusters.csv" });
    link.href = URL.createObjectURL(file);
    link.click();
  });

  if (map) {
    canvas.addEventListener("click", (event) => choose(map.clusterAt(event.offsetX, event.offsetY)));
    new ResizeObserver(() => map.draw(lit)).observe(canvas);
  }
  choose(null);
})();
