// What has happened: the list that all views share, and its table.

import { label, priority, symbol } from "./alarms.js";
import { blockAddress, card, h, redraw } from "./dom.js";
import { clock, day, reading, withUnit } from "./format.js";

const MOST = 1000;
export const journal = { entries: [], version: 0 };

export function takeNews({ whole, entries }) {
  journal.entries = [...(whole ? [] : journal.entries), ...entries].slice(-MOST);
  journal.version++;
}

export const describe = ({ kind, change }) =>
  kind === "command" ? change : `${label(kind)} ${change}`;

function row(entry, blocks, isNamed) {
  const block = blocks.get(entry.block);
  const isAlarm = entry.kind !== "command";
  const value = entry.value !== null && withUnit(reading(entry.value, block?.range), block?.unit);
  return h(
    "li",
    { "data-kind": entry.kind },
    h("time", null, `${day(entry.time)} ${clock(entry.time)}`),
    isNamed &&
      (block ? h("a", { href: blockAddress(entry.block) }, entry.block) : h("span", null, entry.block)),
    h(
      "span.what",
      null,
      isAlarm && symbol(priority(entry.kind), !["cleared", "acknowledged"].includes(entry.change), false),
      describe(entry),
      h("small", null, isAlarm ? value && `PV ${entry.note} ${value}` : entry.note),
    ),
  );
}

export class Journal {
  /** The whole of it or, on a faceplate, the last few entries of one block. */
  constructor(link, catalog, block) {
    this.block = block;
    this.name = "Journal";
    this.blocks = new Map(catalog.blocks.map((one) => [one.name, one]));
    this.list = h(block ? "ol.journal.short" : "ol.journal");
    this.search = h("input", { type: "search", id: "search", placeholder: "Search  /", "aria-label": "Search", oninput: () => this.update() });
    this.element = card("Journal", !block && this.search, this.list);
    if (!block) link.watch("", null);
    this.update();
  }

  update() {
    const terms = this.search.value.toLowerCase().split(/\s+/);
    redraw(this.list, [journal.version, terms], () => {
      const text = (entry) => `${entry.block} ${describe(entry)} ${entry.note}`.toLowerCase();
      const found = journal.entries
        .filter((entry) => !this.block || entry.block === this.block)
        .filter((entry) => terms.every((term) => text(entry).includes(term)))
        .slice(this.block ? -6 : -300)
        .reverse();
      if (!found.length) return h("li.note", null, terms[0] ? "Nothing matches." : "Nothing has happened yet.");
      return found.map((entry) => row(entry, this.blocks, !this.block));
    });
  }

  close() {}
}
