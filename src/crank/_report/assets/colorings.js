// The ways to colour the map. Each gives a function from a point and its leaf to a colour, and a legend.
function element(name, properties = {}, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children);
  return made;
}

function tag(color, ...content) {
  const swatch = element("i");
  swatch.style.background = color;
  return element("span", { className: "tag" }, swatch, ...content, " ");
}

function makeColorings(data, outline, genes) {
  const { points } = data;
  const bins = points.bins && unpack(points.bins, Uint16Array);
  const geneLevels = points.genes && unpack(points.genes.levels);
  const segmentOf = points.segments && unpack(points.segments, Uint32Array);
  const xy = segmentOf && unpack(points.xy, Uint16Array);
  const nMapped = points.genes?.high.length ?? 0;

  function byLevels(levelOf, title, low, high) {
    const ramp = element("span", { className: "ramp" });
    ramp.style.background = `linear-gradient(to right, ${RAMP})`;
    const short = (value) => thousands(Number(value.toPrecision(3)));
    const colorOf = (point, leaf) => {
      const level = levelOf(point, leaf) ?? NO_LEVEL;
      return level === NO_LEVEL || shade(level) === RAMP[0] ? null : shade(level);
    };
    return [colorOf, [`${title}: `, element("span", { className: "number" }, short(low), ramp, short(high))]];
  }

  // The genes that the page names have means over small patches, and all others those of their groups.
  function levelsOf(gene) {
    if (gene < nMapped) {
      const nBins = geneLevels.length / nMapped;
      return (point) => (bins[point] < nBins ? geneLevels[gene * nBins + bins[point]] : 0);
    }
    const nearest = (leaf) => outline.lineOf(leaf).map((row) => genes.valueOf(gene, row)).find(Boolean);
    const ofLeaves = outline.leaves.map((leaf) => 254 * (nearest(leaf)?.mean ?? 0));
    return (_, leaf) => ofLeaves[leaf] ?? 0;
  }

  return {
    gene(gene) {
      const [over, low, high] =
        gene < nMapped ? ["nearby cells", points.genes.low[gene], points.genes.high[gene]] : ["each group", genes.lowest[gene] ?? 0, genes.highest[gene]];
      return byLevels(levelsOf(gene), `${genes.names[gene]}, mean of ${over}`, low, high);
    },
    list({ name, genes: own }) {
      const levels = own.map(levelsOf);
      const mean = (point, leaf) => levels.reduce((sum, levelOf) => sum + levelOf(point, leaf), 0) / levels.length;
      return byLevels(mean, `${name}, its genes beside their highest`, 0, 1);
    },
    quality({ levels, name, low, high }) {
      const ofBins = unpack(levels);
      return byLevels((point) => ofBins[bins[point]], `${name}, mean of nearby cells`, low, high);
    },
    samples(kind) {
      const ofPoints = unpack(points[kind]);
      return [(point) => data[kind][ofPoints[point]]?.color, data[kind].map(({ color, name }) => tag(color, name))];
    },
    // Other rounds may have divided a leaf. If not, the leaves say which segment a point is in.
    types(types, leafOfSegment) {
      const colors = [];
      for (const { segments, color } of types) for (const { id } of segments) colors[segmentOf ? id : leafOfSegment[id]] = color;
      return [(point, leaf) => colors[segmentOf ? segmentOf[point] : leaf], []];
    },
    // The median place of the points of the largest of some segments.
    centreOf([{ id }]) {
      if (!segmentOf) return null;
      const own = [...segmentOf.keys()].filter((point) => segmentOf[point] === id);
      return own.length ? [0, 1].map((axis) => own.map((point) => xy[2 * point + axis]).sort((a, b) => a - b)[own.length >> 1]) : null;
    },
    // `groups` each have some leaves, a colour and a name.
    groups(groups, hasLegend) {
      const colors = [];
      for (const { leaves, color } of groups) for (const leaf of leaves) colors[leaf.leaves[0]] = color;
      return [(_, leaf) => colors[leaf], hasLegend ? groups.map(({ color, name }) => tag(color, name)) : []];
    },
  };
}
