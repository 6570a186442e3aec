// One branch's estimate inside its bounds. A point is [trials, estimate, low, high, warned].

import { shape } from "./dom.js";

const HEIGHT = 120;
const MARGIN = { left: 34, right: 6, top: 9, bottom: 16 };

// The axis fits the later points, since the first few swing from 0 to 1.
function ceiling(points, specified) {
  const later = points.slice(Math.floor(points.length / 4));
  const highest = Math.max(specified.at(-1) * 1.3, ...later.flatMap((p) => [p[1], p[3] < 1 ? p[3] : 0]));
  return [0.02, 0.05, 0.1, 0.2, 0.5].find((step) => points.length && highest <= step) ?? 1;
}

export function chart(points, specified, width) {
  const top = ceiling(points, specified);
  const first = points[0]?.[0] ?? 1;
  const last = Math.max(points.at(-1)?.[0] ?? 0, first + 9);
  const right = width - MARGIN.right;
  const bottom = HEIGHT - MARGIN.bottom;
  const x = (trials) => MARGIN.left + ((trials - first) / (last - first)) * (right - MARGIN.left);
  const y = (value) => bottom - Math.min(Math.max(value / top, 0), 1) * (bottom - MARGIN.top);
  const path = (column) => points.map((p) => `${x(p[0]).toFixed(1)},${y(p[column]).toFixed(1)}`);
  const level = (kind, value) =>
    shape("line", kind, { x1: MARGIN.left, x2: right, y1: y(value), y2: y(value) });

  const svg = shape("svg", "", { role: "img", "aria-label": "the estimate inside its bounds" });
  for (const value of [0, top / 2, top]) {
    const place = { x: MARGIN.left - 5, y: y(value) + 3, "text-anchor": "end" };
    svg.append(level("grid", value), shape("text", "", place, `${+(value * 100).toFixed(1)}%`));
  }
  let from = null;
  points.forEach((point, index) => {
    if (point[4]) from ??= x(point[0]);
    if (from !== null && (!point[4] || index === points.length - 1)) {
      // A strip above the plot, since a wash over the bounds would give a third colour.
      const size = { width: Math.max(x(point[0]) - from, 3), height: MARGIN.top - 3 };
      svg.append(shape("rect", "warned", { x: from, y: 0, ...size }));
      from = null;
    }
  });
  svg.append(
    shape("polygon", "band", { points: [...path(3), ...path(2).reverse()].join(" ") }),
    ...specified.map((value) => level("specified", value)),
    shape("polyline", "estimate", { points: path(1).join(" ") }),
    shape("text", "", { x: MARGIN.left, y: HEIGHT - 3 }, `visit ${first.toLocaleString("en")}`),
    shape("text", "", { x: right, y: HEIGHT - 3, "text-anchor": "end" }, last.toLocaleString("en")),
  );
  const latest = points.at(-1);
  if (latest) svg.append(shape("circle", "", { cx: x(latest[0]), cy: y(latest[1]), r: 3 }));
  return svg;
}
