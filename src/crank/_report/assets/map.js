// The cells on their embedding. Group g is cluster g; the last one holds the unlabelled cells.
function makeMap(canvas, points, clusters) {
  const MARGIN = 14;
  const FAINT = "#dde1e6";
  const bytes = Uint8Array.from(atob(points.xy), (letter) => letter.charCodeAt(0));
  const xy = new Uint16Array(bytes.buffer);
  const starts = [0];
  for (const size of points.sizes) starts.push(starts.at(-1) + size);
  const largestFirst = [...points.sizes.keys()].sort((a, b) => points.sizes[b] - points.sizes[a]);
  const context = canvas.getContext("2d");
  const dot = Math.min(4, Math.max(1.3, 160 / Math.sqrt(points.shown)));
  let place = null;

  function fit() {
    const { clientWidth: width, clientHeight: height } = canvas;
    const sharpness = Math.max(2, devicePixelRatio);
    [canvas.width, canvas.height] = [width * sharpness, height * sharpness];
    context.scale(sharpness, sharpness);
    const [across, down] = points.extent.map((extent) => extent || 1);
    const scale = Math.min((width - 2 * MARGIN) / across, (height - 2 * MARGIN) / down);
    const [left, top] = [(width - across * scale) / 2, (height - down * scale) / 2];
    place = (x, y) => [left + x * scale, top + y * scale];
  }

  function paint(group, color, size) {
    context.fillStyle = color;
    for (let i = starts[group]; i < starts[group + 1]; i++) {
      const [x, y] = place(xy[2 * i], xy[2 * i + 1]);
      context.fillRect(x - size / 2, y - size / 2, size, size);
    }
  }

  // Names are written in the given order, and skipped where one is already.
  function name(groups) {
    Object.assign(context, { font: "600 12px system-ui, sans-serif", textAlign: "center", lineWidth: 3 });
    Object.assign(context, { strokeStyle: "#fff", fillStyle: "#1f2328", lineJoin: "round" });
    const taken = [];
    for (const group of groups.filter((group) => points.centres[group])) {
      const letters = [...clusters[group].name];
      const text = letters.length > 18 ? letters.slice(0, 17).join("") + "…" : letters.join("");
      const half = context.measureText(text).width / 2 + 2;
      let [x, y] = place(...points.centres[group]);
      x = Math.min(Math.max(x, half), canvas.clientWidth - half);
      if (points.sizes[group] < points.shown / 50) y -= 10; // or the name would hide the cells
      if (taken.some((at) => Math.abs(at.x - x) < at.half + half && Math.abs(at.y - y) < 12)) continue;
      taken.push({ x, y, half });
      context.strokeText(text, x, y + 4);
      context.fillText(text, x, y + 4);
    }
  }

  // `lit` lists [group, colour] pairs. Without any, each cluster has its verdict's colour.
  function draw(lit) {
    fit();
    for (const group of largestFirst) {
      paint(group, lit.length ? FAINT : (clusters[group]?.color ?? FAINT), dot);
    }
    for (const [group, color] of [...lit].reverse()) paint(group, color, Math.max(dot, 2.5));
    name(lit.length ? lit.map(([group]) => group) : [...clusters.keys()]);
  }

  function clusterAt(x, y) {
    let [found, least] = [null, 20];
    clusters.forEach((_, group) => {
      for (let i = starts[group]; i < starts[group + 1]; i++) {
        const at = place(xy[2 * i], xy[2 * i + 1]);
        const distance = Math.hypot(at[0] - x, at[1] - y);
        if (distance < least) [found, least] = [group, distance];
      }
    });
    return found;
  }

  return { draw, clusterAt };
}
