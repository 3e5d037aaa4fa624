// A faceplate's alarms: those that stand, those on the shelf, and what can be done about them.

import { chip, label, standing } from "./alarms.js";
import { button, confirmed, h, redraw } from "./dom.js";
import { Controls } from "./forms.js";
import { duration } from "./format.js";

const TIMES = [900, 3600, 8 * 3600, 24 * 3600];

export class Standing {
  constructor(link, name) {
    this.name = name;
    this.controls = new Controls(link, name);
    this.list = h("div.list.signs", { "aria-live": "polite" });
    this.shelf = h("div.list");
    this.acknowledge = button("Acknowledge", () => this.controls.operate({ acknowledge: true }, ""));
    this.reset = button("Reset trip", () => this.controls.operate({ reset_trip: true }, ""));
    this.shelve = button("Shelve", () => this.ask());
    const row = h("div.toolbar", null, this.acknowledge, this.reset, this.shelve);
    this.element = h("div.standing", null, this.list, this.controls.around(this.shelf, row));
  }

  async ask() {
    const choice = (name, options) =>
      h("select", { "aria-label": name }, options.map(([value, text]) => h("option", { value }, text)));
    const alarm = choice("Alarm", this.shelvable.map((name) => [name, label(name)]));
    const time = choice("For", TIMES.map((seconds) => [seconds, duration(seconds)]));
    const question = `Hide an alarm of ${this.name} on every page for a time. Its trip, if it has one, still acts.`;
    if (await confirmed(question, "Shelve it", h("div.row", null, alarm, time)))
      this.controls.send("shelve", [alarm.value, Number(time.value)], "");
  }

  update({ state, shelved }) {
    const alarms = standing(state.alarms, state.unacknowledged);
    redraw(this.list, alarms, () =>
      alarms.length ? alarms.map(chip) : h("span.note", null, Object.keys(shelved).length ? "No other alarms" : "No alarms"),
    );
    const left = Object.entries(shelved).map(([name, seconds]) => [name, Math.ceil(seconds / 60) * 60]);
    this.shelf.hidden = !left.length;
    redraw(this.shelf, left, () =>
      left.map(([name, seconds]) =>
        h(
          "div.row.apart",
          null,
          `${label(name)} is shelved for ${duration(seconds)}`,
          button("Unshelve", () => this.controls.send("shelve", [name, 0], "")),
        ),
      ),
    );
    this.shelvable = alarms.map(({ name }) => name).filter((name) => name !== "trip");
    this.acknowledge.disabled = !state.unacknowledged.length;
    this.reset.hidden = !state.alarms.includes("trip");
    this.shelve.hidden = !this.shelvable.length;
  }
}
