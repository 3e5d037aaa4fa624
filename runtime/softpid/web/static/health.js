// The strip at the foot of the page: how the scan and the links to devices are doing.

import { h, redraw } from "./dom.js";
import { NO_VALUE, duration, elapsed } from "./format.js";

const micros = (value) => (value === null ? NO_VALUE : duration(value / 1e6));

export function showHealth(element, { t, health }, catalog) {
  const { lateness_us: lateness, scan_us: scan, broker } = health;
  const items = [
    ["Run time", elapsed(Math.floor(t))],
    ["Tick", duration(catalog.tick)],
    [
      "Lateness",
      `median ${micros(lateness.p50)}, p99 ${micros(lateness.p99)}, worst ${micros(lateness.max)}`,
    ],
    ["Scan", micros(scan.p50)],
    [
      "Missed ticks",
      `${health.missed.toLocaleString("en")} of ${(health.ticks + health.missed).toLocaleString("en")}`,
      health.missed_lately,
    ],
    ["Broker", broker === "off" ? "not used" : broker, broker !== "off" && broker !== "connected"],
    ...Object.entries(health.links ?? {}).map(([name, state]) => [
      name,
      state,
      state !== "connected" && state !== "listening",
    ]),
  ];
  while (element.children.length < items.length) element.append(h("div"));
  items.forEach(([name, value, isAbnormal], index) => {
    const item = element.children[index];
    item.classList.toggle("abnormal", Boolean(isAbnormal));
    redraw(item, [value, isAbnormal], () => [
      h("dt", null, isAbnormal ? `! ${name}` : name),
      h("dd.live", null, value),
    ]);
  });
}
