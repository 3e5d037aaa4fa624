// A block's trend: which stretch of time it shows, its buttons, its legend and its download.

import { Charts, penStyle } from "./charts.js";
import { button, h, setText } from "./dom.js";
import { clamp, clock, day, duration, elapsed, fixed, onOff, reading, withUnit } from "./format.js";
import { describe, journal } from "./journal.js";

const SPANS = [0.1, 0.5, 2, 5, 10, 30]
  .concat([1, 2, 5, 10, 20, 30].map((minutes) => minutes * 60))
  .concat([1, 2, 4, 8, 12, 24, 72, 168, 720].map((hours) => hours * 3600));

export class Trend {
  constructor(link, catalog, block, pens, integralTime) {
    Object.assign(this, { link, catalog, block, pens });
    this.spans = SPANS.filter((span) => span >= Math.min(10 * catalog.tick, SPANS.at(-1)));
    const natural = Math.max(5 * (integralTime ?? 0), 120 * catalog.tick, 10 * catalog.speed);
    this.span = this.spans.find((span) => span >= natural) ?? this.spans.at(-1);
    this.end = null; // follows the present
    this.now = 0;
    this.epoch = null;
    this.limits = [];
    this.fullScale = false;
    this.pointed = null;
    this.columns = [[], ...pens.map(() => [])];
    const plots = h("div.plots", {
      tabindex: 0,
      role: "img",
      "aria-label": `Trend of ${block.name}`,
      onkeydown: (event) => this.key(event),
    });
    this.outcome = h("p.outcome.refused", { role: "status" });
    this.element = h(
      "section.card.trend",
      { "aria-label": "Trend" },
      this.toolbar(),
      this.outcome,
      this.legend(),
      plots,
    );
    this.charts = new Charts(plots, this, pens, block);
    this.ask();
  }

  toolbar() {
    const named = (label) => ({ "aria-label": label, title: label });
    this.spanLabel = h("span.span");
    this.pause = button("Pause", () => this.togglePause(), { class: "pause" });
    this.later = button("▶", () => this.move(0.5), named("Later"));
    const scale = button(
      "Full scale",
      () => {
        this.fullScale = !this.fullScale;
        scale.setAttribute("aria-pressed", this.fullScale);
        this.draw();
      },
      { "aria-pressed": "false" },
    );
    return h(
      "div.toolbar",
      null,
      h(
        "div.segments",
        null,
        button("−", () => this.zoom(1), named("Zoom out")),
        this.spanLabel,
        button("+", () => this.zoom(-1), named("Zoom in")),
      ),
      h(
        "div.segments",
        null,
        button("◀", () => this.move(-0.5), named("Earlier")),
        this.pause,
        this.later,
      ),
      scale,
      button("CSV", () => this.download(), named("Download CSV")),
    );
  }

  legend() {
    this.readouts = this.pens.map(() => h("b.live"));
    this.moment = h("span.moment");
    const entries = this.pens.map((pen, index) => {
      const swatch = h("i");
      const { label, dash, stroke } = penStyle(pen, this.pens);
      swatch.style.borderTop = `2px ${dash ? "dashed" : "solid"} ${stroke}`;
      return h(
        "span",
        null,
        swatch,
        this.pens.length > 1 || this.block.groups ? label : this.block.name,
        this.readouts[index],
      );
    });
    return h("div.legend", null, entries, this.moment);
  }

  key(event) {
    const actions = {
      ArrowLeft: () => this.move(-0.5),
      ArrowRight: () => this.move(0.5),
      "+": () => this.zoom(-1),
      "-": () => this.zoom(1),
      " ": () => this.togglePause(),
    };
    if (!actions[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    actions[event.key]();
  }

  get bounds() {
    const end = this.end ?? this.now;
    // A young run grows from the left, unless there is something older to show.
    const start =
      end >= 0 && !(this.columns[0][0] < 0) ? Math.max(end - this.span, 0) : end - this.span;
    return [start, start + this.span];
  }

  /** The journal's alarms and commands for the blocks on show. */
  get marks() {
    const names = this.block.groups ? this.pens.map((pen) => pen.split(".")[0]) : [this.block.name];
    return journal.entries.filter(
      ({ block, kind, change }) => names.includes(block) && (kind === "command" || change === "raised"),
    );
  }

  togglePause() {
    this.end = this.end === null ? this.now : null;
    this.ask();
  }

  move(share) {
    const end = (this.end ?? this.now) + share * this.span;
    this.end = end >= this.now && share > 0 ? null : end;
    this.ask();
  }

  zoom(direction) {
    const wider = this.spans.find((span) => span > this.span * 1.01);
    const span =
      (direction > 0 ? wider : this.spans.findLast((one) => one < this.span * 0.99)) ?? this.span;
    if (this.end !== null) {
      const middle = (this.bounds[0] + this.end) / 2;
      this.end = Math.min(middle + span / 2, this.now);
    }
    this.span = span;
    this.ask();
  }

  zoomTo(start, end) {
    this.span = Math.max(end - start, 4 * this.catalog.tick);
    this.end = end;
    this.ask();
  }

  pointAt(index) {
    this.pointed = index;
    this.showLegend();
  }

  ask() {
    const points = clamp(Math.round(innerWidth * 0.7), 300, 2000);
    this.link.watch(this.block.name, { span: this.span, end: this.end, points });
    this.isNew = true;
    this.draw();
  }

  async download() {
    const [from, to] = [this.bounds[0], this.end ?? this.now];
    try {
      const response = await this.link.fetch(
        `trend.csv?${new URLSearchParams({ block: this.block.name, from, to })}`,
      );
      if (!response.ok) throw new Error(await response.text());
      const href = URL.createObjectURL(await response.blob());
      h("a", { href, download: `${this.catalog.name}-${this.block.groups ? "trend" : this.block.name}.csv` }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60000);
      setText(this.outcome, "");
    } catch (error) {
      setText(this.outcome, `No download: ${error.message}`);
    }
  }

  update({ t, epoch, trend }, limits) {
    this.now = t;
    this.epoch = this.catalog.speed === 1 ? epoch : null;
    this.limits = limits;
    if (!trend) return;
    const [times] = this.columns;
    const first = this.isNew
      ? times.length
      : Math.max(times.findIndex((time) => time >= t - this.span) - 2, 0);
    const last = times.findLastIndex((time) => time < trend.since) + 1;
    this.columns = [trend.t, ...trend.pens].map((fresh, index) =>
      this.columns[index].slice(first, last).concat(fresh),
    );
    this.isNew = false;
    this.draw();
  }

  draw() {
    const isPaused = this.end !== null;
    setText(this.spanLabel, duration(this.span));
    setText(this.pause, isPaused ? "Go live" : "Pause");
    this.later.disabled = !isPaused;
    this.element.classList.toggle("paused", isPaused);
    if (!document.hidden) this.charts.show(this.columns);
    this.showLegend();
  }

  showLegend() {
    const [times, ...pens] = this.columns;
    const last =
      this.end === null ? times.length - 1 : times.findLastIndex((time) => time <= this.end);
    const index = this.pointed ?? last;
    this.pens.forEach((pen, column) => {
      const value = pens[column][index];
      const { range, unit } = this.block.scales?.get(pen) ?? this.block;
      let text = pen === "out" ? withUnit(fixed(value, 1), "%") : withUnit(reading(value, range), unit);
      if (this.block.relay && pen === this.pens.at(-1)) text = onOff(value);
      setText(this.readouts[column], text);
    });
    const [t, decimals] = [times[index], this.span < 30 && this.catalog.tick < 1 ? 3 : 0];
    let moment = "no data";
    if (t !== undefined)
      moment =
        this.epoch === null
          ? `run time ${elapsed(t, decimals)}`
          : `${day(this.epoch + t)} ${clock(this.epoch + t, decimals)}`;
    const isNear = (mark) => Math.abs(mark.t - t) < this.span / 100;
    if (this.pointed !== null) moment = [...this.marks.filter(isNear).slice(-2).map(describe), moment].join(" · ");
    setText(this.moment, this.end === null ? moment : `PAUSED · ${moment}`);
  }

  close() {
    this.charts.close();
  }
}
