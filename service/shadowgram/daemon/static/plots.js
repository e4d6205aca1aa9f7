// The three plots. Plotly reads markup in its labels, so no name from a file or a stream may reach it.

const style = getComputedStyle(document.documentElement);
const colour = (name) => style.getPropertyValue(`--${name}`).trim();
const RADIAN = Math.PI / 180;
const resizer = new ResizeObserver((changes) => {
  for (const { target } of changes) if (target.offsetWidth) Plotly.Plots.resize(target);
});

function draw(element, traces, { xaxis, yaxis, ...layout }) {
  const axis = { gridcolor: colour("line"), zeroline: false, automargin: true, ticklabelstandoff: 4 };
  const frame = {
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { color: colour("muted"), family: "Inter, system-ui, sans-serif", size: 11 },
    hoverlabel: { bgcolor: colour("page"), bordercolor: colour("line"), font: { color: colour("text") } },
    margin: { l: 8, r: 4, t: 6, b: 8 },
    showlegend: false,
    uirevision: "keep the user's zoom",
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, ...yaxis },
  };
  Plotly.react(element, traces, { ...frame, ...layout }, { displayModeBar: false, showTips: false });
  resizer.observe(element);
}

const title = (text) => ({ text, standoff: 8, font: { size: 11 } });

export function drawCurve(element, { time, rate_hz, background_hz }, triggers) {
  // A second's rate is drawn as a step, which needs a point at the end of the last one.
  const end = time.length ? time.at(-1) + 1 : 0;
  const steps = (rates, line) => ({
    x: [...time, end],
    y: [...rates, rates.at(-1)],
    mode: "lines",
    line: { shape: "hv", ...line },
    hovertemplate: "%{y:,.0f} counts/s<extra></extra>",
  });
  const shown = triggers.filter((trigger) => trigger.time >= time[0] && trigger.time <= end + 1);
  const marks = {
    x: shown.map((trigger) => trigger.time),
    y: shown.map(() => 0.97),
    yaxis: "y2",
    cliponaxis: false,
    mode: "markers",
    marker: { symbol: "triangle-down", size: 10, color: shown.map((trigger) => colour(trigger.topic)) },
    hovertemplate: "trigger at %{x:.3f} s<extra></extra>",
  };
  const highest = Math.max(1, ...rate_hz, ...background_hz);
  const traces = [
    steps(rate_hz, { color: colour("rate"), width: 1.5 }),
    steps(background_hz.map((hz) => hz || null), { color: colour("background"), width: 1, dash: "dot" }),
    marks,
  ];
  draw(element, traces, {
    xaxis: { title: title("stream time (s)"), tickformat: "d", range: [time[0] ?? 0, time.length ? end : 60] },
    yaxis: { title: title("counts/s"), range: [0, 1.15 * highest] },
    yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
  });
}

export const isStrip = ({ counts }) => counts.length === 1 || counts[0].length === 1;

export function drawCamera(element, camera) {
  const { counts, step, masked } = camera;
  const crosses = (x, y) => ({
    x,
    y,
    mode: "markers",
    marker: { symbol: "x-thin", size: 7, line: { color: colour("bad"), width: 2 } },
    hovertemplate: "masked<extra></extra>",
    cliponaxis: false,
  });
  if (isStrip(camera)) {
    const axis = counts.length === 1 ? 0 : 1;
    const bars = {
      type: "bar",
      y: counts.flat(),
      dx: step[axis],
      marker: { color: colour("rate"), opacity: 0.7, line: { width: 0 } },
      hovertemplate: "bin %{x}: %{y:,.0f}<extra></extra>",
    };
    const layout = { bargap: 0.2, xaxis: { showgrid: false }, yaxis: { rangemode: "nonnegative", nticks: 4 } };
    return draw(element, [bars, crosses(masked[axis], masked[axis].map(() => 0))], layout);
  }
  const sorted = Float64Array.from(counts.flat()).sort();
  const image = {
    type: "heatmap",
    z: counts,
    zmin: 0,
    zmax: Math.max(1, sorted[Math.floor(0.999 * sorted.length)]), // a few hot bins would leave the rest dark
    dx: step[0],
    dy: step[1],
    colorscale: [[0, colour("page")], [0.5, "#23618f"], [1, "#bfeaff"]],
    colorbar: { thickness: 8, outlinewidth: 0 },
    hoverongaps: false,
    hovertemplate: "bin (%{x}, %{y}): %{z:,.0f}<extra></extra>",
  };
  const extent = (blocks, size) => ({ showgrid: false, constrain: "domain", range: [-size / 2, (blocks - 0.5) * size] });
  draw(element, [image, crosses(...masked)], {
    xaxis: extent(counts[0].length, step[0]),
    yaxis: { ...extent(counts.length, step[1]), scaleanchor: "x" },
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
  const flat = ([theta, phi]) => [theta * Math.cos(phi * RADIAN), theta * Math.sin(phi * RADIAN)];
  const centre = flat([alert.instrument_theta, alert.instrument_phi]);
  const place = (point) => flat(point).map((value, axis) => value - centre[axis]);
  return alert.regions.map((region) => region.instrument_rings.map((ring) => ring.map(place)));
}

export function drawRegions(element, alert) {
  const inDegrees = outlines(alert);
  const reach = (rings) => rings.flat(2).reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  // Faint islands far away must not shrink the peak to a dot. A double click shows them all.
  const half = 1.15 * Math.min(reach(inDegrees.at(-1)), 4 * reach(inDegrees[0]));
  const [scale, unit] = half > 2 ? [1, "deg"] : half > 1 / 30 ? [60, "arcmin"] : [3600, "arcsec"];
  const regions = inDegrees.map((rings) => rings.map((ring) => ring.map(([x, y]) => [x * scale, y * scale])));

  const fills = regions.map((rings, level) => ({
    type: "path",
    path: rings.map((ring) => `M${ring.map((point) => point.map((value) => value.toFixed(5))).join("L")}Z`).join(""),
    fillrule: "evenodd",
    fillcolor: colour("alert"),
    opacity: [0.6, 0.25, 0.13][level],
    line: { width: 0 },
    layer: "between",
  }));
  const edges = regions.map((rings, level) => {
    const points = rings.flatMap((ring) => [...ring, [null, null]]);
    return {
      x: points.map(([x]) => x),
      y: points.map(([, y]) => y),
      mode: "lines",
      line: { color: colour("alert"), width: 1 },
      opacity: [1, 0.7, 0.45][level],
      hoverinfo: "skip",
    };
  });
  const peak = { x: [0], y: [0], hoverinfo: "skip", marker: { symbol: "cross-thin", size: 9, line: { color: "white", width: 1.5 } } };
  const [across, up, side] = "ra" in alert ? ["east", "north", -1] : ["instrument x", "instrument y", 1];
  draw(element, [...edges, peak], {
    shapes: fills,
    uirevision: alert.sequence,
    xaxis: { title: title(`${across} (${unit})`), range: [-side * half * scale, side * half * scale] },
    yaxis: { title: title(`${up} (${unit})`), range: [-half * scale, half * scale], scaleanchor: "x" },
  });
}
