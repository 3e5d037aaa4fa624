// A trend of several chosen signals, with a plot for each unit.

import { button, card, h, setText } from "./dom.js";
import { Trend } from "./trend.js";

const MOST = 8;
export const compareAddress = (signals) => `#/trend/${signals.map(encodeURIComponent).join(",")}`;

export class Compare {
  constructor(link, catalog, wanted) {
    this.name = "Trend";
    const known = new Map();
    for (const block of catalog.blocks)
      for (const [pen, signal] of Object.entries(block.signals))
        if (!known.has(signal) || signal.split(".")[0] === block.name)
          known.set(signal, pen === "out" ? { unit: "%", range: [0, 100] } : block);
    const chosen = [...new Set(wanted)].filter((signal) => known.has(signal)).slice(0, MOST);
    const show = (signals) => (location.hash = compareAddress(signals));
    const input = h("input", { list: "signals", "aria-label": "Signal", placeholder: "Signal", autocomplete: "off" });
    const outcome = h("p.outcome.refused", { role: "status" });
    const onsubmit = (event) => {
      event.preventDefault();
      const typed = input.value.trim().toLowerCase();
      const signal = [...known.keys()].find((name) => name.toLowerCase() === typed);
      if (!signal) setText(outcome, "Choose one of the signals in the list.");
      else if (chosen.length === MOST) setText(outcome, `A trend has up to ${MOST} signals.`);
      else show([...chosen, signal]);
    };
    const remove = (signal) =>
      button(`${signal} ×`, () => show(chosen.filter((other) => other !== signal)), { "aria-label": `Remove ${signal}` });
    const form = h("form.toolbar", { onsubmit }, input, h("button", null, "Add"), chosen.map(remove));
    const options = h("datalist", { id: "signals" }, [...known.keys()].map((value) => h("option", { value })));
    const units = [...new Set(chosen.map((signal) => known.get(signal).unit))];
    const groups = units.map((unit) => chosen.filter((signal) => known.get(signal).unit === unit));
    if (chosen.length) {
      const name = groups.flat().map((signal) => `${signal},`).join("");
      this.trend = new Trend(link, catalog, { name, groups, scales: known }, groups.flat());
    } else link.watch("", null);
    this.element = h("div.compare", null, card("Signals", form, options, outcome), this.trend?.element);
  }

  update(message) {
    this.trend?.update(message, []);
  }

  close() {
    this.trend?.close();
  }
}
