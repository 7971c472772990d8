// A dot plot: a row per gene, and a column per row of the table. `blocks` each have genes, and may have a name.
function drawDots(container, blocks, allColumns, genes, titleOf) {
  const [WIDTH, HEIGHT, PRINT_WIDTH, MAX_COLUMNS] = [22, 18, 560, 200];
  const columns = allColumns.slice(0, MAX_COLUMNS);

  function svg(name, attributes) {
    const made = document.createElementNS("http://www.w3.org/2000/svg", name);
    for (const [attribute, value] of Object.entries(attributes)) made.setAttribute(attribute, value);
    return made;
  }

  // One path per shade, since there can be a hundred thousand dots.
  function drawRow(gene) {
    const paths = new Map();
    const inMost = [];
    columns.forEach((row, column) => {
      const { share = 0, mean } = genes.valueOf(gene, row) ?? {};
      if (share < 0.02) return;
      const r = (8 * Math.sqrt(share)).toFixed(1);
      const fill = shade(Math.max(254 * mean, 32));
      paths.set(fill, (paths.get(fill) ?? "") + `M${(column + 0.5) * WIDTH - r} ${HEIGHT / 2}a${r} ${r} 0 1 0 0-.01z`);
      if (share > 0.5) inMost.push(row.label);
    });
    const label = inMost.length ? "In most cells of " + inMost.join(", ") : "In fewer than half the cells of every group";
    const picture = svg("svg", { width: columns.length * WIDTH, height: HEIGHT, role: "img", "aria-label": label });
    for (const [fill, d] of paths) picture.append(svg("path", { fill, d }));
    return picture;
  }

  const headings = columns.map((row) => {
    const button = element("button", { type: "button", title: row.title }, element("span", {}, titleOf(row)));
    button.dataset.choose = row.id;
    return button;
  });
  const rows = blocks.flatMap(({ name, genes: own }) =>
    own.map((gene, place) => {
      const button = element("button", { type: "button", className: "gene" }, genes.names[gene]);
      button.dataset.gene = gene;
      const heading = element("th", { scope: "row" }, ...(name && !place ? [element("b", {}, name)] : []), button);
      return element("tr", { className: place ? "" : "first" }, heading, element("td", {}, drawRow(gene)));
    }),
  );
  const head = element("tr", {}, element("td"), element("th", {}, element("div", { className: "columns" }, ...headings)));
  container.style.setProperty("--print-zoom", Math.min(1, PRINT_WIDTH / (columns.length * WIDTH)));
  container.dataset.leftOut = allColumns.length - columns.length;
  container.replaceChildren(element("table", {}, element("thead", {}, head), element("tbody", {}, ...rows)));
  sayWhatScrolls(container);
}

// Many browsers hide their scroll bars.
function sayWhatScrolls(container) {
  const ways = [
    ...(container.scrollHeight > container.clientHeight + 1 ? ["down ↓ for more genes"] : []),
    ...(container.scrollWidth > container.clientWidth + 1 ? ["right → for more groups"] : []),
  ];
  const leftOut = Number(container.dataset.leftOut) ? ` The last ${container.dataset.leftOut} groups are left out.` : "";
  const textContent = (ways.length ? `Scroll ${ways.join(", and ")}.` : "") + leftOut;
  Object.assign(container.parentElement.querySelector(".more"), { textContent, hidden: !textContent });
  container.classList.toggle("scrolls", ways.length > 0);
}
