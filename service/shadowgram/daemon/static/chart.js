// A pair of axes in SVG. Dragging zooms, a double click goes back, and the pointer reads values off.

const MARGIN = { left: 58, right: 16, top: 8 };
const LEAST_DRAG_PX = 6;
const charts = new WeakMap();
const resizer = new ResizeObserver((changes) => changes.forEach(({ target }) => render(target)));

function add(parent, tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

// Maps a range of values onto one of pixels, and back.
function scale([low, high], [from, to]) {
  const toPixel = (value) => from + ((value - low) / (high - low)) * (to - from);
  return Object.assign(toPixel, { range: [low, high], invert: (pixel) => low + ((pixel - from) / (to - from)) * (high - low) });
}

// About `count` round values in a range, each with its label.
function ticks(range, count) {
  const [low, high] = [Math.min(...range), Math.max(...range)];
  const rough = (high - low) / Math.max(count, 1.5);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= 0.75 * rough);
  const decimals = Math.min(12, Math.max(0, -Math.floor(Math.log10(step) + 1e-9)));
  const first = Math.ceil(low / step);
  const values = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
  return values.map((value) => [value, value.toFixed(decimals).replace("-", "−")]);
}

// Widens one range, so that a unit is as long across as it is up.
function squared(ranges, sizes) {
  const perPixel = Math.max(...ranges.map(([low, high], axis) => Math.abs(high - low) / sizes[axis]));
  return ranges.map(([low, high], axis) => {
    const half = (Math.sign(high - low) * perPixel * sizes[axis]) / 2;
    return [(low + high) / 2 - half, (low + high) / 2 + half];
  });
}

function drawAxes(svg, { x, y, width, height }, { xTitle, yTitle, hasGrid = true }) {
  const axes = add(svg, "g", { class: "axes", transform: `translate(${MARGIN.left} ${MARGIN.top})` });
  for (const [value, label] of ticks(x.range, width / 100)) {
    if (hasGrid) add(axes, "line", { x1: x(value), x2: x(value), y2: height });
    add(axes, "text", { class: "x", x: x(value), y: height + 14 }, label);
  }
  for (const [value, label] of ticks(y.range, height / 45)) {
    if (hasGrid) add(axes, "line", { y1: y(value), y2: y(value), x2: width });
    add(axes, "text", { class: "y", x: -5, y: y(value) }, label);
  }
  if (xTitle) add(axes, "text", { x: width / 2, y: height + 31 }, xTitle);
  if (yTitle) add(axes, "text", { transform: `translate(${11 - MARGIN.left} ${height / 2}) rotate(-90)` }, yTitle);
}

function render(element) {
  const chart = charts.get(element);
  const { spec } = chart;
  const width = element.clientWidth - MARGIN.left - MARGIN.right;
  const height = element.clientHeight - MARGIN.top - (spec.xTitle ? 36 : 18);
  if (width <= 0 || height <= 0) return;
  const wanted = chart.zoom ?? spec.ranges;
  const [across, up] = spec.isSquare ? squared(wanted, [width, height]) : wanted;
  chart.frame = { x: scale(across, [0, width]), y: scale(up, [height, 0]), width, height };
  chart.drawing.replaceChildren();
  drawAxes(chart.drawing, chart.frame, spec);
  const data = add(chart.drawing, "svg", { class: "data", x: MARGIN.left, y: MARGIN.top, width, height });
  spec.paint({ ...chart.frame, add: (...what) => add(data, ...what) });
}

function create(element) {
  const svg = add(element, "svg", { width: "100%", height: "100%" });
  const chart = { drawing: add(svg, "g", {}), zoom: null };
  const box = add(svg, "path", { class: "selection", transform: `translate(${MARGIN.left} ${MARGIN.top})` });
  const readout = add(svg, "text", { class: "readout", x: MARGIN.left + 6, y: MARGIN.top + 13 });
  const place = (event) => {
    const { left, top } = svg.getBoundingClientRect();
    return [event.clientX - left - MARGIN.left, event.clientY - top - MARGIN.top];
  };
  let start = null;
  svg.onpointerdown = (event) => {
    start = place(event);
    svg.setPointerCapture(event.pointerId);
  };
  svg.onpointermove = (event) => {
    const [across, down] = place(event);
    readout.textContent = chart.spec.describe(chart.frame.x.invert(across), chart.frame.y.invert(down)) ?? "";
    if (start) box.setAttribute("d", `M${start}H${across}V${down}H${start[0]}Z`);
  };
  svg.onpointerleave = () => (readout.textContent = "");
  svg.onpointerup = svg.onpointercancel = (event) => {
    const [from, to] = [start, place(event)];
    start = null;
    box.removeAttribute("d");
    if (!from || event.type === "pointercancel") return;
    // An axis along which the pointer has hardly moved keeps its range.
    const moved = [0, 1].map((axis) => Math.abs(to[axis] - from[axis]) > LEAST_DRAG_PX);
    if (!moved.includes(true)) return;
    chart.zoom = [chart.frame.x, chart.frame.y].map((along, axis) => {
      const pixels = [from[axis], to[axis]].sort((a, b) => (axis ? b - a : a - b));
      return moved[axis] ? pixels.map(along.invert) : along.range;
    });
    render(element);
  };
  svg.ondblclick = () => {
    chart.zoom = chart.zoom ? null : (chart.spec.everything ?? null);
    render(element);
  };
  charts.set(element, chart);
  resizer.observe(element);
  return chart;
}

// `spec` has `ranges` (across and up), `paint` and `describe`. The user's zoom lasts until `subject` changes.
export function draw(element, spec) {
  const chart = charts.get(element) ?? create(element);
  if (chart.spec?.subject !== spec.subject) chart.zoom = null;
  chart.spec = spec;
  render(element);
}
