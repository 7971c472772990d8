// The cells on their embedding. Group g is leaf g; the last one holds the unlabelled cells.
const FAINT = "#dde1e6";
const NO_LEVEL = 255;
const RAMP = ["#e3e7eb", "#c4e4c0", "#8ed0bb", "#55b7c4", "#2b95c2", "#2370b0", "#244b9d", "#1a2a78"];
const shade = (level) => RAMP[Math.min(RAMP.length - 1, Math.floor((level / 254) * RAMP.length))];
const thousands = (n) => n.toLocaleString("en");
const unpack = (text, Type = Uint8Array) => new Type(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);

function makeMap(canvas, points, onChoice) {
  const [MARGIN, MAX_ZOOM] = [14, 32];
  const xy = unpack(points.xy, Uint16Array);
  const groupOf = Uint16Array.from(points.sizes.flatMap((size, group) => Array(size).fill(group)));
  const context = canvas.getContext("2d");
  const dot = Math.min(4, Math.max(1.3, 160 / Math.sqrt(points.shown)));
  // Drawn in a scattered order, so that no cluster or batch hides another.
  const scattered = [...groupOf.keys()].sort((a, b) => ((a * 0.618034) % 1) - ((b * 0.618034) % 1));
  const [across, down] = points.extent.map((extent) => extent || 1);
  const view = { zoom: 1, x: across / 2, y: down / 2 };
  let [place, scale, last] = [null, 1, null];

  function fit() {
    const { clientWidth: width, clientHeight: height } = canvas;
    const sharpness = Math.max(2, devicePixelRatio);
    [canvas.width, canvas.height] = [width * sharpness, height * sharpness];
    context.scale(sharpness, sharpness);
    scale = view.zoom * Math.min((width - 2 * MARGIN) / across, (height - 2 * MARGIN) / down);
    place = (x, y) => [width / 2 + (x - view.x) * scale, height / 2 + (y - view.y) * scale];
  }

  // Names are written in the given order, and skipped where one is already.
  function write(labels) {
    Object.assign(context, { font: "600 12px system-ui, sans-serif", textAlign: "center", lineWidth: 3 });
    Object.assign(context, { strokeStyle: "#fff", fillStyle: "#1f2328", lineJoin: "round" });
    const taken = [];
    const centreOf = (group) => (Array.isArray(group) ? group : points.centres[group]);
    for (const [group, name] of labels.filter(([group]) => centreOf(group))) {
      const letters = [...name];
      const text = letters.length > 18 ? letters.slice(0, 17).join("") + "…" : name;
      const half = context.measureText(text).width / 2 + 2;
      let [x, y] = place(...centreOf(group));
      if (x < 0 || x > canvas.clientWidth) continue;
      x = Math.min(Math.max(x, half), canvas.clientWidth - half);
      if (points.sizes[group] < points.shown / 50) y -= 10; // or the name would hide the cells
      if (taken.some((at) => Math.abs(at.x - x) < at.half + half && Math.abs(at.y - y) < 12)) continue;
      taken.push({ x, y, half });
      context.strokeText(text, x, y + 4);
      context.fillText(text, x, y + 4);
    }
  }

  // `colorOf(point, group)` gives a colour, or nothing for the background. `labels` has pairs of a group or a place, and a name.
  // The points of the `chosen` groups, a range, are drawn last.
  function draw(colorOf, labels, minDot, chosen) {
    last = [colorOf, labels, minDot, chosen];
    fit();
    const colors = scattered.map((point) => colorOf(point, groupOf[point]));
    const isChosen = (point) => chosen && chosen[0] <= groupOf[point] && groupOf[point] < chosen[1];
    const layers = scattered.map((point, i) => (isChosen(point) ? 2 : 0) + (colors[i] ? 1 : 0));
    for (const layer of [0, 1, 2, 3]) {
      const size = Math.sqrt(view.zoom) * (layer ? Math.max(dot, minDot) : dot);
      scattered.forEach((point, i) => {
        if (layers[i] !== layer) return;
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

  // Zoom by a factor, and move the middle of the view by some pixels.
  function move(factor, right = 0, below = 0) {
    const within = (value, low, high) => Math.min(Math.max(value, low), high);
    view.zoom = within(view.zoom * factor, 1, MAX_ZOOM);
    const centre = (value, extent) => (view.zoom > 1 ? within(value, 0, extent) : extent / 2);
    Object.assign(view, { x: centre(view.x + right / scale, across), y: centre(view.y + below / scale, down) });
    canvas.classList.toggle("zoomed", view.zoom > 1);
    draw(...last);
  }

  function zoomAt(factor, [x, y] = [canvas.clientWidth / 2, canvas.clientHeight / 2], share = 1) {
    move(factor, share * (x - canvas.clientWidth / 2), share * (y - canvas.clientHeight / 2));
  }

  let [pressed, dragged] = [null, 0];
  canvas.addEventListener("pointerdown", ({ clientX, clientY }) => ([pressed, dragged] = [[clientX, clientY], 0]));
  addEventListener("pointerup", () => (pressed = null));
  canvas.addEventListener("pointermove", ({ clientX, clientY }) => {
    if (!pressed || view.zoom === 1) return;
    dragged += Math.hypot(pressed[0] - clientX, pressed[1] - clientY);
    move(1, pressed[0] - clientX, pressed[1] - clientY);
    pressed = [clientX, clientY];
  });
  canvas.addEventListener("click", ({ offsetX, offsetY }) => dragged < 5 && onChoice(groupAt(offsetX, offsetY)));
  // A plain wheel scrolls the page. A pinch on a touchpad comes with the control key.
  canvas.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    const factor = event.deltaY < 0 ? 1.2 : 1 / 1.2;
    zoomAt(factor, [event.offsetX, event.offsetY], 1 - 1 / factor);
  }, { passive: false });
  canvas.addEventListener("keydown", (event) => {
    const steps = { "+": [2], "=": [2], "-": [0.5], ArrowLeft: [1, -40], ArrowRight: [1, 40], ArrowUp: [1, 0, -40], ArrowDown: [1, 0, 40] };
    if (!steps[event.key] || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    move(...steps[event.key]);
  });

  // Zoom on a group, or else on the middle of the view.
  const zoom = (factor, group) => zoomAt(factor, points.centres[group] ? place(...points.centres[group]) : undefined);
  const moveTo = (group) => view.zoom > 1 && zoom(1, group);
  return { draw, zoom, moveTo };
}
