// The dot plot: a row per gene, and a column per cluster.
function element(name, properties = {}, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children);
  return made;
}

function drawDots(container, { dots, genes, clusters }, canChooseGenes) {
  const [WIDTH, HEIGHT, PRINT_WIDTH] = [22, 18, 600];
  const [means, shares] = [unpack(dots.means), unpack(dots.shares)];
  const nColumns = dots.clusters.length;

  function svg(name, attributes) {
    const made = document.createElementNS("http://www.w3.org/2000/svg", name);
    for (const [attribute, value] of Object.entries(attributes)) made.setAttribute(attribute, value);
    return made;
  }

  // One path per shade, since there can be a hundred thousand dots.
  function drawRow(row) {
    const paths = new Map();
    const inMost = [];
    for (let column = 0; column < nColumns; column++) {
      const [mean, share] = [means[row * nColumns + column], shares[row * nColumns + column]];
      if (share === NO_LEVEL || share < 5) continue;
      const r = (8 * Math.sqrt(share / 254)).toFixed(1);
      const circle = `M${(column + 0.5) * WIDTH - r} ${HEIGHT / 2}a${r} ${r} 0 1 0 0-.01z`;
      const fill = shade(Math.max(mean, 32));
      paths.set(fill, (paths.get(fill) ?? "") + circle);
      if (share > 127) inMost.push(clusters[dots.clusters[column]].label);
    }
    const label = inMost.length ? "In most cells of " + inMost.join(", ") : "In fewer than half the cells of every cluster";
    const picture = svg("svg", { width: nColumns * WIDTH, height: HEIGHT, role: "img", "aria-label": label });
    for (const [fill, d] of paths) picture.append(svg("path", { fill, d }));
    return picture;
  }

  const headings = dots.clusters.map((id) => {
    const button = element("button", { type: "button", title: clusters[id].label }, clusters[id].label);
    button.dataset.choose = id;
    return button;
  });
  const rows = dots.genes.map((gene, row) => {
    const name = element(canChooseGenes ? "button" : "span", { className: "gene" }, genes[gene]);
    if (canChooseGenes) name.dataset.gene = gene;
    const className = dots.owners[row] === dots.owners[row - 1] ? "" : "first";
    return element("tr", { className }, element("th", { scope: "row" }, name), element("td", {}, drawRow(row)));
  });
  const head = element("tr", {}, element("th"), element("th", {}, element("div", { className: "columns" }, ...headings)));
  container.style.setProperty("--print-zoom", Math.min(1, PRINT_WIDTH / (nColumns * WIDTH)));
  container.append(element("table", {}, element("thead", {}, head), element("tbody", {}, ...rows)));
  return headings;
}
