// Every loop in one table, alarms first. Only one page of rows is ever drawn.

import { badges, chip, named, standing, worst } from "./alarms.js";
import { curves } from "./curves.js";
import { Diagram } from "./diagram.js";
import { blockAddress, button, h, redraw, setText } from "./dom.js";
import { Controls } from "./forms.js";
import { clamp, fixed, onOff, reading, words } from "./format.js";

const PAGE = 50;
const NORMAL = 9;
const chosen = { search: "", filter: null }; // kept while a faceplate is open
const isLoop = (block) => block.protected || block.controls;

class Row {
  constructor(block) {
    this.block = block;
    this.cells = Object.fromEntries(["pv", "sp", "out"].map((key) => [key, h("span.live")]));
    this.pointer = h("i.pointer");
    this.target = h("i.target");
    this.spark = h("td.spark.signs");
    this.badges = h("td.badges.signs");
    this.alarms = h("td.alarms.signs");
    const drives = block.controls;
    const isRelay = (key) => block.relay && key === (drives ? "out" : "pv");
    this.isRelay = isRelay;
    const cell = (key, unit) =>
      h(
        `td.number.${key}`,
        { "data-label": key.toUpperCase() },
        (key === "pv" || drives) && [this.cells[key], h("small", null, isRelay(key) ? "" : unit)],
      );
    const note = block.description || (block.kind === "loop" ? "" : words(block.kind));
    this.element = h(
      "tr",
      { "data-block": block.name },
      h(
        "th",
        { scope: "row" },
        h("a", { href: blockAddress(block.name) }, block.name),
        note && h("small", null, note),
      ),
      cell("pv", block.unit),
      h(
        "td.gauge",
        { "aria-hidden": "true" },
        block.range && h("div.track", null, this.pointer, this.target),
      ),
      this.spark,
      cell("sp", block.unit),
      cell("out", "%"),
      this.badges,
      this.alarms,
    );
  }

  /** Never less than a twentieth of the range high, or noise would look like an upset. */
  draw(values) {
    const { name, range } = this.block;
    const least = range ? (range[1] - range[0]) / 20 : Math.max(...values.map(Math.abs)) / 20;
    const options = { label: `Recent values of ${name}`, least, height: 24 };
    this.spark.replaceChildren(curves("sparkline", [...values.keys()], { pv: values }, options));
  }

  show(state) {
    const { range } = this.block;
    setText(this.cells.pv, this.isRelay("pv") ? onOff(state.pv) : reading(state.pv, range));
    setText(this.cells.sp, reading(state.sp, range));
    setText(this.cells.out, this.isRelay("out") ? onOff(state.out) : fixed(state.out, 1));
    for (const [mark, value] of range
      ? [
          [this.pointer, state.pv],
          [this.target, state.sp],
        ]
      : []) {
      mark.hidden = !Number.isFinite(value);
      mark.style.setProperty(
        "--at",
        `${clamp((100 * (value - range[0])) / (range[1] - range[0]), 0, 100).toFixed(1)}%`,
      );
    }
    const { pv, sp, out, alarms, ...flags } = state;
    redraw(this.badges, flags, () => badges(flags));
    redraw(this.alarms, alarms, () => alarms.map(chip));
  }
}

export class Overview {
  constructor(link, catalog, unknownName) {
    this.link = link;
    this.catalog = catalog;
    this.column = Object.fromEntries(catalog.fields.map((field, index) => [field, index]));
    this.texts = catalog.blocks.map((block) => `${block.name} ${block.description}`.toLowerCase());
    this.rows = new Map();
    this.shown = [];
    this.page = 0;
    this.controls = new Controls(link);
    this.diagram = new Diagram();
    chosen.filter ??= catalog.blocks.some(isLoop) ? "Loops" : "All blocks";
    this.element = h(
      "div.overview",
      null,
      unknownName && h("p.outcome.refused", null, `There is no block called ${unknownName}.`),
      h("section.card", { "aria-label": "Loops" }, this.toolbar(), this.table(), this.pager()),
      this.diagram.element,
    );
    link.watch(null, null);
  }

  toolbar() {
    const choose = (change) => {
      Object.assign(chosen, change);
      this.turnTo(0);
    };
    const search = h("input", {
      id: "search",
      type: "search",
      placeholder: "Search  /",
      "aria-label": "Search",
      value: chosen.search,
      oninput: () => choose({ search: search.value }),
      onkeydown: (event) => event.key === "Enter" && this.body.querySelector("a")?.click(),
    });
    this.filters = ["Loops", "Abnormal", "All blocks"].map((filter) =>
      button(filter, () => choose({ filter })),
    );
    this.acknowledge = button("Acknowledge page", () => this.acknowledgePage());
    const filters = h("div.segments", { role: "group", "aria-label": "Show" }, this.filters);
    return h("div.toolbar", null, search, filters, this.controls.around(this.acknowledge));
  }

  table() {
    this.body = h("tbody");
    const heads = [
      ["Name"],
      ["PV", "number"],
      ["", "gauge"],
      ["", "spark"],
      ["Setpoint", "number"],
      ["Output", "number"],
      ["State", "badges"],
      ["Alarms", "alarms"],
    ];
    const head = h(
      "tr",
      null,
      heads.map(([text, kind]) => h(text ? "th" : "td", { class: kind }, text)),
    );
    return h("table.loops", null, h("thead", null, head), this.body);
  }

  pager() {
    this.count = h("span.count");
    this.previous = button("Previous", () => this.turnTo(this.page - 1));
    this.next = button("Next", () => this.turnTo(this.page + 1));
    return h("div.pager", null, this.count, this.previous, this.next);
  }

  turnTo(page) {
    this.page = page;
    this.draw();
  }

  /** Only what is on the screen: nobody should acknowledge an alarm that they have not seen. */
  async acknowledgePage() {
    for (const index of this.shown.filter((row) => this.value(row, "unacknowledged"))) {
      this.controls.target = this.catalog.blocks[index].name;
      if (!(await this.controls.operate({ acknowledge: true }, ""))) return;
    }
  }

  value(index, field) {
    return this.values[index * this.catalog.fields.length + this.column[field]];
  }

  state(index) {
    const value = (field) => this.value(index, field);
    const [active, unseen] = ["alarms", "unacknowledged"].map((field) =>
      named(value(field), this.catalog),
    );
    return {
      ...Object.fromEntries(["pv", "sp", "out"].map((field) => [field, value(field)])),
      ...Object.fromEntries(
        ["cascade", "tracking", "tripped", "held", "cycling", "shelved"].map((field) => [field, value(field) > 0]),
      ),
      mode: this.catalog.modes[value("mode")],
      quality: this.catalog.qualities[value("quality")],
      alarms: standing(active, unseen),
    };
  }

  /** Lower comes first: alarms by priority, unseen ones ahead; then whatever else is unusual. */
  urgency(index) {
    const value = (field) => this.value(index, field);
    if (value("alarms"))
      return 2 * worst(named(value("alarms"), this.catalog)) - (value("unacknowledged") ? 2 : 1);
    if (value("unacknowledged")) return 6;
    if (value("quality") || value("tripped") || value("cycling")) return 7;
    return value("mode") || value("tracking") || value("held") || value("shelved") ? 8 : NORMAL;
  }

  matches() {
    const terms = chosen.search.toLowerCase().split(/\s+/).filter(Boolean);
    const byUrgency = Array.from({ length: NORMAL + 1 }, () => []);
    this.catalog.blocks.forEach((block, index) => {
      if (chosen.filter === "Loops" && !isLoop(block)) return;
      if (terms.every((term) => this.texts[index].includes(term)))
        byUrgency[this.urgency(index)].push(index);
    });
    return byUrgency.slice(0, chosen.filter === "Abnormal" ? NORMAL : undefined).flat();
  }

  draw() {
    for (const one of this.filters)
      one.setAttribute("aria-pressed", one.textContent === chosen.filter);
    if (!this.values) return;
    const matches = this.matches();
    const pages = Math.max(Math.ceil(matches.length / PAGE), 1);
    this.page = clamp(this.page, 0, pages - 1);
    const first = this.page * PAGE;
    const shown = matches.slice(first, first + PAGE);
    if (shown.join() !== this.shown.join()) {
      const focused = document.activeElement;
      this.rows = new Map(
        shown.map((i) => [i, this.rows.get(i) ?? new Row(this.catalog.blocks[i])]),
      );
      this.body.replaceChildren(...[...this.rows.values()].map((row) => row.element));
      if (this.body.contains(focused)) focused.focus({ preventScroll: true });
      const sparks = shown.toSorted((a, b) => a - b);
      if (sparks.join() !== this.sparks?.join()) this.link.watch(null, null, (this.sparks = sparks));
    }
    this.shown = shown;
    for (const [index, row] of this.rows) row.show(this.state(index));
    const nothing =
      chosen.filter === "Abnormal" && !chosen.search ? "Nothing is abnormal." : "Nothing matches.";
    const range =
      pages > 1
        ? `${first + 1} to ${first + shown.length} of ${matches.length.toLocaleString("en")}`
        : "";
    setText(this.count, matches.length ? range : nothing);
    this.previous.hidden = this.next.hidden = pages === 1;
    this.previous.disabled = this.page === 0;
    this.next.disabled = this.page === pages - 1;
    this.acknowledge.disabled = !shown.some((index) => this.value(index, "unacknowledged"));
  }

  update(message) {
    this.diagram.update(message);
    if (!message.board) return;
    const text = atob(message.board);
    const bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    this.values = new Float32Array(bytes.buffer);
    this.draw();
    for (const [row, values] of Object.entries(message.sparks)) this.rows.get(Number(row))?.draw(values);
  }

  close() {}
}
