// How abnormal states look: each has its own shape and word, as well as a colour.

import { h, svg } from "./dom.js";

const ALARMS = {
  trip: ["Trip", 1],
  high_high: ["High high", 1],
  low_low: ["Low low", 1],
  bad_pv: ["Bad PV", 1],
  output: ["Output", 1],
  high: ["High", 2],
  low: ["Low", 2],
  no_response: ["No response", 2],
  frozen: ["Frozen", 2],
  deviation: ["Deviation", 3],
};
const SHAPES = {
  1: "2,2 20,2 20,20 2,20",
  2: "11,1 21.5,20 0.5,20",
  3: "11,0.5 21.5,11 11,21.5 0.5,11",
};

export const label = (name) => ALARMS[name]?.[0] ?? name;
export const priority = (name) => ALARMS[name]?.[1] ?? 2;
export const worst = (names) => Math.min(...names.map(priority));

export function named(bits, catalog) {
  return catalog.alarms.filter((_, bit) => (bits >> bit) & 1);
}

/** Active alarms, and those that cleared unseen, the worst first. */
export function standing(active, unacknowledged) {
  const order = Object.keys(ALARMS);
  return [...new Set([...active, ...unacknowledged])]
    .sort((a, b) => order.indexOf(a) - order.indexOf(b))
    .map((name) => ({
      name,
      active: active.includes(name),
      unseen: unacknowledged.includes(name),
    }));
}

export function symbol(level, active, unseen) {
  return svg(
    "svg",
    {
      class: `symbol priority-${level} ${active ? "" : "cleared"} ${unseen ? "unseen" : ""}`,
      viewBox: "0 0 22 22",
      role: "img",
      "aria-label": `priority ${level}`,
    },
    svg("polygon", { points: SHAPES[level] }),
    svg("text", { x: 11, y: level === 2 ? 17.5 : 15.5 }, String(level)),
  );
}

export function chip({ name, active, unseen }) {
  const note = [!active && "cleared", unseen && "unacknowledged"].filter(Boolean).join(", ");
  return h(
    "span.alarm",
    { "data-alarm": name },
    symbol(priority(name), active, unseen),
    h(unseen ? "b" : "span", null, label(name)),
    note && h("small", null, note),
  );
}

/** The mode, and whatever else has the output or spoils the PV. */
export function badges({ mode, cascade, tracking, tripped, held, quality, cycling, shelved }) {
  const word = { auto: cascade ? "CAS" : "AUTO", manual: "MAN", off: "OFF" }[mode];
  return [
    word && h(mode === "auto" ? "span.badge.mode" : "span.badge.mode.notice", null, word),
    tracking && h("span.badge.notice", null, "TRACKING"),
    tripped && h("span.badge.danger", null, "TRIPPED"),
    held && h("span.badge.notice", null, "HELD"),
    cycling && h("span.badge.caution", null, "CYCLING"),
    shelved && h("span.badge", null, "SHELVED"),
    quality && quality !== "good" && h("span.badge.invalid", null, quality.toUpperCase()),
  ];
}
