// Small drawings of a few curves, without axes.

import { svg } from "./dom.js";

/** `curves` maps a class name to values; null is a gap. `levels` are kept in view, and the first is ruled. */
export function curves(name, times, curves, { label, levels = [], least = 0, height = 60 }) {
  const all = [...Object.values(curves).flat(), ...levels].filter(Number.isFinite);
  const middle = (Math.min(...all) + Math.max(...all)) / 2;
  const span = Math.max(Math.max(...all) - Math.min(...all), least) || 1;
  const x = (i) => ((200 * (times[i] - times[0])) / (times.at(-1) - times[0] || 1)).toFixed(1);
  const y = (value) => (height / 2 - ((height - 4) * (value - middle)) / span).toFixed(1);
  const path = (values) =>
    values
      .map((value, i) => (value === null ? "" : `${Number.isFinite(values[i - 1]) ? "L" : "M"}${x(i)},${y(value)}`))
      .join("");
  return svg(
    "svg",
    { class: `curves ${name}`, viewBox: `0 0 200 ${height}`, preserveAspectRatio: "none", role: "img", "aria-label": label },
    levels.length > 0 && svg("line", { x2: 200, y1: y(levels[0]), y2: y(levels[0]) }),
    Object.entries(curves).map(([kind, values]) => svg("path", { class: kind, d: path(values) })),
  );
}
