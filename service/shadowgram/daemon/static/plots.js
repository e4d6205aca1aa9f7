// The plots.

import { draw } from "./chart.js";

const RADIAN = Math.PI / 180;
const SHADES = [[11, 15, 23], [35, 97, 143], [191, 234, 255]];

const whole = (value) => Math.round(value).toLocaleString("en");
const cross = (x, y) => `M${x - 3},${y - 3}l6,6m0,-6l-6,6`;
const flat = ([theta, phi]) => [theta * Math.cos(phi * RADIAN), theta * Math.sin(phi * RADIAN)];

// Beyond 90 degrees, which tilted cameras reach, a record has fields of other names.
export const thetaOf = (alert) => alert.instrument_theta ?? alert.wide_instrument_theta;
export const ringsOf = (region) => region.wide_instrument_rings ?? region.instrument_rings;
export const nameOf = (source) => source.name ?? "uncatalogued";

export function drawCurve(element, { time, rate_hz, background_hz }, triggers) {
  const end = time.length ? time.at(-1) + 1 : 60;
  const shown = triggers.filter((trigger) => trigger.time >= time[0] && trigger.time <= end + 1);
  const background = background_hz.map((hz) => hz || null);
  draw(element, {
    ranges: [[time[0] ?? 0, end], [0, 1.15 * Math.max(1, ...rate_hz, ...background_hz)]],
    xTitle: "stream time (s)",
    yTitle: "counts/s",
    paint({ add, x, y }) {
      // Each second is a step, and dead time is a gap.
      const step = (hz, i, rates) => {
        const follows = time[i - 1] === time[i] - 1 && rates[i - 1] !== null;
        return hz === null ? "" : `${follows ? "L" : "M"}${x(time[i])},${y(hz)}H${x(time[i] + 1)}`;
      };
      add("path", { class: "rate", d: rate_hz.map(step).join("") });
      add("path", { class: "background", d: background.map(step).join("") });
      for (const trigger of shown) add("path", { class: trigger.topic, d: `M${x(trigger.time)},11l-5,-9h10Z` });
    },
    describe(at) {
      const i = time.indexOf(Math.floor(at));
      if (i < 0 || rate_hz[i] === null) return null;
      const marks = shown.filter((trigger) => Math.abs(trigger.time - at) < 2);
      const parts = [`${time[i]} s: ${whole(rate_hz[i])} counts/s`, background[i] && `background ${whole(background[i])}`];
      return [...parts, ...marks.map((trigger) => `trigger at ${trigger.time.toFixed(3)} s`)].filter(Boolean).join(", ");
    },
  });
}

// A burst's own rate with its errors, over its pulses.
export function drawBurst(element, alert, curve) {
  const zero = alert.trigger_stream_time;
  const bins = curve.start_s.map((start, i) => {
    return { from: start - zero, to: start - zero + curve.width_s[i], hz: curve.rate_hz[i], error: curve.error_hz[i] };
  });
  const pulses = alert.pulses.map((pulse) => ({ from: pulse.start_stream_time - zero, to: pulse.start_stream_time - zero + pulse.duration }));
  const times = [...bins, ...pulses].flatMap(({ from, to }) => [from, to]);
  const rates = [0, 1, ...bins.flatMap(({ hz, error }) => [hz - error, hz + error])];
  const [first, last] = [Math.min(...times), Math.max(...times)];
  draw(element, {
    subject: `${alert.journal_id} ${alert.sequence}`,
    ranges: [[first - 0.03 * (last - first), last + 0.03 * (last - first)], [Math.min(...rates), 1.05 * Math.max(...rates)]],
    xTitle: "since the trigger (s)",
    yTitle: "counts/s",
    paint({ add, x, y, height }) {
      for (const { from, to } of pulses) add("rect", { class: "pulse", x: x(from), width: Math.max(x(to) - x(from), 1), height });
      const step = ({ from, to, hz }, i) => `${from - bins[i - 1]?.to < 1e-4 ? "L" : "M"}${x(from)},${y(hz)}H${x(to)}`;
      const bar = ({ from, to, hz, error }) => `M${x((from + to) / 2)},${y(hz - error)}V${y(hz + error)}`;
      add("path", { class: "error", d: bins.map(bar).join("") });
      add("path", { class: "rate", d: bins.map(step).join("") });
    },
    describe(at) {
      const bin = bins.find(({ from, to }) => from <= at && at < to);
      return bin && `${bin.from.toFixed(3)} s: ${whole(bin.hz)} ± ${whole(bin.error)} counts/s`;
    },
  });
}

// The cameras' fields and the sources in them. A direction lies theta from the middle, toward phi.
export function drawField(element, fields, sources) {
  const reach = 1.03 * Math.max(1, ...fields.flat().flatMap(flat).map(Math.abs));
  const places = sources.map((source) => flat([source.theta_deg, source.phi_deg]));
  const brightest = Math.max(1, ...sources.map((source) => source.rate_hz));
  draw(element, {
    ranges: [[-reach, reach], [-reach, reach]],
    isSquare: true,
    xTitle: "θ toward x (deg)",
    yTitle: "θ toward y (deg)",
    paint({ add, x, y }) {
      for (const ring of fields) add("path", { class: "outline", d: `M${ring.map(flat).map(([a, b]) => [x(a), y(b)]).join("L")}` });
      places.forEach(([a, b], i) => add("circle", { class: "source", cx: x(a), cy: y(b), r: 1.5 + 6 * Math.sqrt(sources[i].rate_hz / brightest) }));
    },
    describe(...point) {
      const distances = places.map(([a, b]) => Math.hypot(a - point[0], b - point[1]));
      const least = Math.min(...distances);
      const source = least < reach / 10 && sources[distances.indexOf(least)];
      return source ? `${nameOf(source)}: ${whole(source.rate_hz)} counts/s` : null;
    },
  });
}

export const isStrip = ({ counts }) => counts.length === 1 || counts[0].length === 1;

// The values that `count` blocks of `size` bins cover, where each bin is centred on its number.
const extent = (count, size) => [-0.5, count * size - 0.5];
const block = (bin, size) => Math.floor((bin + 0.5) / size);
const middle = (firstBin, size) => firstBin + (size - 1) / 2;

function drawStrip(element, { counts, step, masked }) {
  const axis = counts.length === 1 ? 0 : 1;
  const [values, size] = [counts.flat(), step[axis]];
  draw(element, {
    ranges: [extent(values.length, size), [0, 1.05 * Math.max(1, ...values)]],
    paint({ add, x, y }) {
      const bar = (value, i) => `M${x((i + 0.1) * size - 0.5)},${y(0)}V${y(value ?? 0)}H${x((i + 0.9) * size - 0.5)}V${y(0)}Z`;
      add("path", { class: "bars", d: values.map(bar).join("") });
      for (const bin of masked[axis]) add("path", { class: "masked", d: cross(x(middle(bin, size)), y(0) - 4) });
    },
    describe(bin) {
      const value = values[block(bin, size)];
      return value === undefined ? null : `bin ${Math.round(bin)}: ${value === null ? "not in use" : whole(value)}`;
    },
  });
}

function shaded(counts, brightest) {
  const canvas = Object.assign(document.createElement("canvas"), { width: counts[0].length, height: counts.length });
  const image = new ImageData(canvas.width, canvas.height);
  counts.toReversed().flat().forEach((value, i) => {
    if (value === null) return;
    const level = 2 * Math.min(Math.max(value / brightest, 0), 0.9999);
    const [dark, light] = SHADES.slice(Math.floor(level));
    image.data.set([...dark.map((part, k) => part + (level % 1) * (light[k] - part)), 255], 4 * i);
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas.toDataURL();
}

export function drawCamera(element, camera) {
  if (isStrip(camera)) return drawStrip(element, camera);
  const { counts, step, masked } = camera;
  const sorted = Float64Array.from(counts.flat()).sort();
  const brightest = Math.max(1, sorted[Math.floor(0.999 * sorted.length)]); // a few hot bins would leave the rest dark
  const href = shaded(counts, brightest);
  const [across, up] = [extent(counts[0].length, step[0]), extent(counts.length, step[1])];
  draw(element, {
    ranges: [across, up],
    isSquare: true,
    hasGrid: false,
    xTitle: `from 0 (dark) to ${whole(brightest)} counts`,
    paint({ add, x, y }) {
      const [left, top] = [x(across[0]), y(up[1])];
      add("image", { href, x: left, y: top, width: x(across[1]) - left, height: y(up[0]) - top, preserveAspectRatio: "none" });
      const marks = masked[0].map((bin, i) => cross(x(middle(bin, step[0])), y(middle(masked[1][i], step[1]))));
      add("path", { class: "masked", d: marks.join("") });
    },
    describe(binX, binY) {
      const value = counts[block(binY, step[1])]?.[block(binX, step[0])];
      const name = `bin (${Math.round(binX)}, ${Math.round(binY)})`;
      return value === undefined ? null : `${name}: ${value === null ? "not in use" : whole(value)}`;
    },
  });
}

// Degrees east and north of a centre, true in distance and bearing, across RA 0 and at the poles alike.
function offset([ra, dec], [centreRa, centreDec]) {
  const [turn, to, from] = [ra - centreRa, dec, centreDec].map((angle) => angle * RADIAN);
  const east = Math.cos(to) * Math.sin(turn);
  const north = Math.cos(from) * Math.sin(to) - Math.sin(from) * Math.cos(to) * Math.cos(turn);
  const ahead = Math.sin(from) * Math.sin(to) + Math.cos(from) * Math.cos(to) * Math.cos(turn);
  const aside = Math.hypot(east, north);
  const scale = aside && Math.atan2(aside, ahead) / aside / RADIAN;
  return [east * scale, north * scale];
}

// The rings of each region in degrees from the maximum: on the sky or, with no attitude, in the instrument.
function outlines(alert) {
  if ("ra" in alert) {
    const place = (point) => offset(point, [alert.ra, alert.dec]);
    return alert.regions.map((region) => region.sky_rings.map((ring) => ring.map(place)));
  }
  // East is then along phi and north against theta. They are turned to x and y as those lie at the boresight.
  const [cosine, sine] = flat([1, alert.instrument_phi]);
  const place = ([theta, phi]) => {
    const [east, north] = offset([phi, 90 - theta], [alert.instrument_phi, 90 - thetaOf(alert)]);
    return [-north * cosine - east * sine, east * cosine - north * sine];
  };
  return alert.regions.map((region) => ringsOf(region).map((ring) => ring.map(place)));
}

export function drawRegions(element, alert) {
  const inDegrees = outlines(alert);
  const reach = (rings) => rings.flat(2).reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  // Faint islands far away must not shrink the peak to a dot. A double click shows them all.
  const half = 1.15 * Math.min(reach(inDegrees.at(-1)), 4 * reach(inDegrees[0]));
  const [scale, unit] = half > 2 ? [1, "deg"] : half > 1 / 30 ? [60, "arcmin"] : [3600, "arcsec"];
  const regions = inDegrees.map((rings) => rings.map((ring) => ring.map(([x, y]) => [x * scale, y * scale])));
  const [across, up, side] = "ra" in alert ? ["east", "north", -1] : ["instrument x", "instrument y", 1];
  const within = (deg) => [[-side * deg * scale, side * deg * scale], [-deg * scale, deg * scale]];
  draw(element, {
    subject: `${alert.journal_id} ${alert.sequence}`,
    ranges: within(half),
    everything: within(1.05 * reach(inDegrees.at(-1))),
    isSquare: true,
    xTitle: `${across} (${unit})`,
    yTitle: `${up} (${unit})`,
    paint({ add, x, y }) {
      const outline = (ring) => `M${ring.map((point) => [x(point[0]).toFixed(2), y(point[1]).toFixed(2)]).join("L")}Z`;
      regions.forEach((rings, level) => add("path", { class: `region level-${level}`, d: rings.map(outline).join("") }));
      add("path", { class: "peak", d: `M${x(0) - 5},${y(0)}h10m-5,-5v10` });
    },
    describe: (...point) => `${point.map((value) => value.toFixed(2)).join(", ")} ${unit}`,
  });
}
