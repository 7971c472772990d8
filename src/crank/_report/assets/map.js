// The cells on their embedding. Group g is cluster g; the last one holds the unlabelled cells.
const FAINT = "#dde1e6";
const NO_LEVEL = 255;
const RAMP = ["#e3e7eb", "#c4e4c0", "#8ed0bb", "#55b7c4", "#2b95c2", "#2370b0", "#244b9d", "#1a2a78"];
const shade = (level) => RAMP[Math.min(RAMP.length - 1, Math.floor((level / 254) * RAMP.length))];
const unpack = (text, Type = Uint8Array) => new Type(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);

function makeMap(canvas, points) {
  const MARGIN = 14;
  const xy = unpack(points.xy, Uint16Array);
  const groupOf = Uint16Array.from(points.sizes.flatMap((size, group) => Array(size).fill(group)));
  const context = canvas.getContext("2d");
  const dot = Math.min(4, Math.max(1.3, 160 / Math.sqrt(points.shown)));
  // Drawn in a scattered order, so that no cluster or batch hides another.
  const scattered = [...groupOf.keys()].sort((a, b) => ((a * 0.618034) % 1) - ((b * 0.618034) % 1));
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

  // Names are written in the given order, and skipped where one is already.
  function write(labels) {
    Object.assign(context, { font: "600 12px system-ui, sans-serif", textAlign: "center", lineWidth: 3 });
    Object.assign(context, { strokeStyle: "#fff", fillStyle: "#1f2328", lineJoin: "round" });
    const taken = [];
    for (const [group, name] of labels.filter(([group]) => points.centres[group])) {
      const letters = [...name];
      const text = letters.length > 18 ? letters.slice(0, 17).join("") + "…" : name;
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

  // `colorOf(point, group)` gives a colour, or nothing for the background. `labels` has [group, name] pairs.
  function draw(colorOf, labels, minDot = 0) {
    fit();
    const colors = scattered.map((point) => colorOf(point, groupOf[point]));
    for (const isBackground of [true, false]) {
      const size = isBackground ? dot : Math.max(dot, minDot);
      scattered.forEach((point, i) => {
        if (!colors[i] !== isBackground) return;
        const [x, y] = place(xy[2 * point], xy[2 * point + 1]);
        context.fillStyle = colors[i] || FAINT;
        context.fillRect(x - size / 2, y - size / 2, size, size);
      });
    }
    write(labels);
  }

  function groupAt(x, y) {
    let [found, least] = [null, 20];
    groupOf.forEach((group, point) => {
      const at = place(xy[2 * point], xy[2 * point + 1]);
      const distance = Math.hypot(at[0] - x, at[1] - y);
      if (distance < least) [found, least] = [group, distance];
    });
    return found;
  }

  return { draw, groupAt };
}
