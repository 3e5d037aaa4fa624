// The faceplate proper: a block's state, its bars, and the controls that an operator uses most.

import { badges, priority, standing, symbol, worst } from "./alarms.js";
import { Bar } from "./bars.js";
import { blockAddress, button, confirmed, h, redraw, setText } from "./dom.js";
import { Controls, Field, enable } from "./forms.js";
import { NO_VALUE, duration, fixed, onOff, reading, short, withUnit, words } from "./format.js";
import { Standing } from "./standing.js";
import { Unsaved } from "./unsaved.js";

const LIMITS = { low_low: "LL", low: "L", high: "H", high_high: "HH" };
const linkTo = (signal) => h("a", { href: blockAddress(signal.split(".")[0]) }, signal);

export function alarmLimits(settings) {
  return Object.entries(LIMITS)
    .filter(([name]) => Number.isFinite(settings.alarms?.[name]))
    .map(([name, text]) => ({ name, text, value: settings.alarms[name] }));
}

export class Plate {
  constructor(link, block, layout) {
    this.block = block;
    this.layout = layout;
    this.isLoop = block.kind === "loop";
    this.controls = new Controls(link, block.name);
    this.parts = []; // each shows its share of an update
    const signs = h("div.badges.signs");
    this.parts.push(({ state, cycling }) => {
      const { mode, cascade, tracking, tripped, held, quality } = state;
      const flags = { mode, cascade, tracking, tripped, held, quality, cycling };
      const [first] = block.protected
        ? standing(state.alarms, state.unacknowledged).sort((a, b) => b.active - a.active)
        : [];
      redraw(signs, [flags, first], () => [
        first && symbol(priority(first.name), first.active, first.unseen),
        badges(flags),
      ]);
    });
    const drives = layout.pens.includes("out");
    this.element = h(
      "section.card.plate",
      { "aria-label": "Faceplate" },
      h("div.heading", null, h("h1", null, block.name), signs),
      h("p.note", null, block.description || (this.isLoop ? "" : words(block.kind))),
      block.protected || drives ? this.bars(drives) : this.ports(),
      layout.steps && this.steps(),
      block.kind === "external" && this.timing(),
      this.isLoop && this.terms(),
      drives && this.explanation(),
      this.controls.around(
        drives && block.protected && [this.modes(), this.setpoint()],
        this.isLoop && this.output(),
        block.kind === "value" && this.value(),
        (block.kind === "program" || layout.steps) && this.orders(),
      ),
      // Last, so that an alarm never moves a button from under a finger.
      this.with(new Unsaved(link, block.name)),
      block.protected && this.with(new Standing(link, block.name)),
    );
  }

  with(part) {
    this.parts.push((values) => part.update(values));
    return part.element;
  }

  /** Without a configured range, one that has held every value so far. */
  range(...values) {
    if (this.block.range) return this.block.range;
    const seen = [...values, ...(this.seen ?? [])].filter(Number.isFinite);
    if (!seen.length) return [0, 100];
    this.seen = [Math.min(...seen), Math.max(...seen)];
    const step = 10 ** Math.floor(Math.log10(Math.max(...this.seen.map(Math.abs)) || 1));
    return [
      (Math.ceil(this.seen[0] / step) - 1) * step,
      (Math.floor(this.seen[1] / step) + 1) * step,
    ];
  }

  bars(drives) {
    const { unit } = this.block;
    const [pv, sp, out] = [
      new Bar("pv", "PV", unit),
      new Bar("sp", "SP", unit),
      new Bar("out", "OUT", this.block.relay ? "" : (this.layout.output?.unit ?? "%")),
    ];
    const between = (limits, [low, high]) =>
      (limits ?? [])
        .map((value, end) => ({ value, text: end ? "max" : "min" }))
        .filter(({ value }) => value !== null && value > low && value < high);
    this.parts.push(({ state, settings }) => {
      const limits = alarmLimits(settings);
      const range = this.range(state.pv, state.sp, ...limits.map((limit) => limit.value));
      const sounding = limits
        .map((limit) => limit.name)
        .filter((name) => state.alarms.includes(name));
      const current = (value) => withUnit(fixed(value, 2), "mA");
      pv.show({
        value: state.pv,
        text: reading(state.pv, range),
        range,
        setpoint: state.sp,
        level: worst(sounding),
        marks: limits.map((limit) => ({
          ...limit,
          level: sounding.includes(limit.name) ? priority(limit.name) : null,
        })),
        foot: [
          this.layout.currents.pv && (state.quality === "stale" ? NO_VALUE : current(state.pv_ma)),
          state.quality && `quality ${state.quality}`,
        ].filter(Boolean),
      });
      if (!drives) return;
      const goal = settings.setpoint;
      const differs =
        Number.isFinite(goal) &&
        !state.cascade &&
        reading(goal, range) !== reading(state.sp, range);
      const band = settings.hysteresis ? `± ${short(settings.hysteresis / 2)}` : "";
      sp.show({
        value: state.sp,
        text: reading(state.sp, range),
        range,
        marks: between(settings.pid?.setpoint_limits, range),
        foot: [
          state.cascade || (this.layout.remote && !this.isLoop) ? "remote" : "local",
          differs ? `target ${reading(goal, range)}` : band,
        ],
      });
      const { valve, output } = this.layout;
      out.show({
        value: state.out,
        text: this.block.relay ? onOff(state.out) : fixed(state.out, 1),
        range: output?.range ?? [0, 100],
        marks: between(settings.pid?.limits, [0, 100]),
        foot: valve
          ? [
              this.layout.currents.out && current(state.out_ma),
              withUnit(reading(state.valve, valve.range), valve.unit),
            ].filter(Boolean)
          : [state.out_quality && `quality ${state.out_quality}`].filter(Boolean),
      });
    });
    return h("div.bars", null, pv.element, drives && [sp.element, out.element]);
  }

  terms() {
    const cells = ["p", "i", "d", "bias"].map((key) => [key, h("dd.live", { "data-value": key })]);
    this.parts.push(({ state, settings }) => {
      const isAtWork = state.quality === "good" && state.mode === "auto" && !state.tripped && !state.held;
      const terms = { ...(isAtWork ? state : {}), bias: settings.pid.bias };
      for (const [key, cell] of cells) setText(cell, withUnit(fixed(terms[key], 1), "%"));
    });
    return h(
      "dl.terms",
      { "aria-label": "Terms of the controller" },
      cells.map(([key, cell]) =>
        h("div", null, h("dt", null, key[0].toUpperCase() + key.slice(1)), cell),
      ),
    );
  }

  /** Why the output is what it is, and where the setpoint comes from. */
  explanation() {
    const { remote, secondaries = [] } = this.layout;
    const [why, source] = [h("p.why"), h("p.note")];
    this.parts.push(({ state, settings }) => {
      const safe = "safe_output" in settings ? `at the safe ${short(settings.safe_output)} %` : "off";
      const reasons = [
        [state.tripped, `Tripped: output ${safe}.`],
        [state.held && state.quality !== "good", `No good PV: output ${safe}.`],
        [state.held && state.failed, `Its code gives a number that is not finite: output ${safe}.`],
        [state.held, `Held by a permit, a blind guard, a program or a sequence: output ${safe}.`],
        [state.mode === "off", `Off: output ${safe}.`],
        [
          state.mode === "auto" && state.quality !== "good",
          `No good PV: output ${settings.on_bad_pv === "hold" ? "held" : safe}.`,
        ],
        [
          state.tracking && state.autotune?.state === "testing",
          "The autotune's relay has the output.",
        ],
        [
          state.tracking,
          secondaries.length
            ? "Cascade open: output tracks the secondary."
            : "The output tracks another signal.",
        ],
        [state.saturated, "The output is at its limit."],
      ];
      setText(why, reasons.find(([applies]) => applies)?.[1] ?? "");
      redraw(source, state.cascade ?? null, () => [
        remote && [
          state.cascade === false
            ? "Local setpoint; in CAS it comes from "
            : "The setpoint comes from ",
          linkTo(remote),
          ". ",
        ],
        secondaries.map((name) => ["The output is the setpoint of ", linkTo(name), ". "]),
      ]);
    });
    return [source, why];
  }

  modes() {
    const cascades = this.isLoop && this.layout.remote;
    const choices = [
      cascades && ["CAS", "cascade", { mode: "auto", cascade: true }],
      ["AUTO", "auto", cascades ? { mode: "auto", cascade: false } : { mode: "auto" }],
      this.isLoop && ["MAN", "manual", { mode: "manual" }],
      ["OFF", "off", { mode: "off" }],
    ].filter(Boolean);
    const question = `Turn ${this.block.name} off? Its output goes to the safe value at once.`;
    const buttons = choices.map(([text, word, command]) =>
      button(text, async () => {
        if (word !== "off" || (await confirmed(question, "Turn off")))
          this.controls.operate(command, `Mode set to ${word}.`);
      }),
    );
    this.parts.push(({ state }) => {
      const now = state.mode === "auto" && state.cascade ? "cascade" : state.mode;
      buttons.forEach((one, index) => one.setAttribute("aria-pressed", choices[index][1] === now));
    });
    return h("div.segments.wide", { role: "group", "aria-label": "Mode" }, buttons);
  }

  entry(label, unit, key, positive, present, isMeant = () => true) {
    const field = new Field(label, unit, { positive });
    const submit = async () =>
      (await isMeant(field.number)) &&
      this.controls.operate(
        { [key]: field.number },
        `${label} set to ${withUnit(short(field.number), unit)}.`,
      );
    const form = this.controls.form([field], "Set", submit, {
      "aria-label": `Set ${label.toLowerCase()}`,
    });
    this.parts.push((values) => {
      const [text, isEnabled] = present(values);
      field.show(text);
      field.compare(values.unsaved[key]);
      enable(form, [field], isEnabled);
    });
    return form;
  }

  setpoint() {
    const { unit, range } = this.block;
    let trips = [];
    const isMeant = (wanted) => {
      const trip = trips.find(({ name, value }) => (name.startsWith("high") ? wanted >= value : wanted <= value));
      if (!trip || wanted < range?.[0] || wanted > range?.[1]) return true; // or else it is refused
      const [asked, limit] = [wanted, trip.value].map((value) => withUnit(short(value), unit));
      return confirmed(`${asked} is at or beyond the trip limit of ${limit}, so ${this.block.name} will trip.`, "Set it");
    };
    const present = ({ state, settings }) => {
      trips = alarmLimits(settings).filter(({ name }) => this.layout.trips.includes(name));
      const isRemote = this.layout.remote && state.cascade !== false;
      return [
        isRemote ? reading(state.sp, range) : short(settings.setpoint ?? state.sp),
        !isRemote,
      ];
    };
    return this.entry("Setpoint", unit, "setpoint", range?.[0] >= 0, present, isMeant);
  }

  output() {
    return this.entry("Output", "%", "manual", true, ({ state }) => [
      fixed(state.out, 1),
      state.mode === "manual" && state.autotune?.state !== "testing",
    ]);
  }

  /** Two buttons, for false and for true. */
  toggle(label, texts, key, present) {
    const buttons = texts.map((text, i) =>
      button(text, () => this.controls.operate({ [key]: i === 1 }, "")),
    );
    this.parts.push(({ state }) =>
      buttons.forEach((one, i) => one.setAttribute("aria-pressed", (i === 1) === present(state))),
    );
    return h("div.segments.wide", { role: "group", "aria-label": label }, buttons);
  }

  orders() {
    const { name } = this.block;
    const questions = {
      skip: `Skip the rest of the present step of ${name}?`,
      restart: `Start ${name} again from its beginning?`,
    };
    let isOver = false;
    const buttons = ["Start", "Hold", "Skip", "Abort", "Restart"].map((text) => {
      const command = text.toLowerCase();
      return button(text, async () => {
        const question = questions[isOver && command === "start" ? "restart" : command];
        if (!question || (await confirmed(question, text))) this.controls.operate({ command }, "");
      });
    });
    const why = h("p.why");
    this.parts.push(({ state, settings }) => {
      isOver = state.done || state.failed || state.aborted || state.state === "aborted";
      buttons[0].setAttribute("aria-pressed", !isOver && !state.paused);
      buttons[1].setAttribute("aria-pressed", !isOver && state.paused);
      const isCut = !isOver && (state.state === "interrupted" || settings.interrupted);
      setText(why, isCut ? "All that it drives is at the safe output until Start." : "");
    });
    return [h("div.segments.wide", { role: "group", "aria-label": "Commands" }, buttons), why];
  }

  steps() {
    const items = this.layout.steps.map((name) => h("li", null, name));
    this.parts.push(({ state }) =>
      items.forEach((item, i) => item.setAttribute("aria-current", i + 1 === state.step && "step")),
    );
    return h("ol.steps", { "aria-label": "Steps" }, items);
  }

  value() {
    const { unit, range } = this.block;
    if (this.layout.momentary) return button("Press", () => this.controls.operate({ value: true }, ""));
    if (this.layout.switch) return this.toggle("Switch", ["Off", "On"], "value", (s) => s.out);
    return this.entry("Value", unit, "value", range?.[0] >= 0, ({ settings }) => [
      short(settings.value),
      true,
    ]);
  }

  timing() {
    const note = h("p.note");
    this.parts.push(({ state }) => {
      const known = Object.entries(state.timing ?? {}).filter(([, seconds]) => seconds !== null);
      const texts = known.map(([key, seconds]) => `${words(key)} ${duration(seconds)}`);
      setText(note, texts.length ? `Measured: ${texts.join(", ")}.` : "");
    });
    return note;
  }

  ports() {
    const { ports } = this.layout;
    const cells = ports.map(() => h("td.live"));
    this.parts.push((values) => {
      ports.forEach(({ port, unit, range }, index) => {
        const word = this.block.relay && port === "out" ? onOff(values.ports[index]) : values.state[port];
        const number = values.ports[index];
        const isWord = typeof word === "string" || (typeof word === "boolean" && number !== null);
        const text = !range && Number.isInteger(number) ? String(number) : reading(number, range);
        setText(
          cells[index],
          isWord ? ({ true: "yes", false: "no" }[word] ?? word) : withUnit(text, unit),
        );
      });
    });
    const rows = ports.map(({ port, meaning }, i) =>
      h(
        "tr",
        null,
        h("th", { scope: "row" }, port || "reading", h("small", null, meaning)),
        cells[i],
      ),
    );
    return h("table.ports", null, h("tbody", null, rows));
  }

  update(values) {
    for (const part of this.parts) part(values);
  }
}
