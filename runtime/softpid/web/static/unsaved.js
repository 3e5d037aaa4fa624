// The values that differ from the config file, and the button that writes them there.

import { button, confirmed, h, redraw } from "./dom.js";
import { Controls } from "./forms.js";
import { short } from "./format.js";

const text = (value) => (typeof value === "number" ? short(value) : String(value ?? "none"));
const told = ([key, [was, now]]) => `${key.replace("pid.", "")} is ${text(now)}, not ${text(was)}. `;

export class Unsaved {
  constructor(link, name) {
    const controls = new Controls(link, name);
    this.list = h("span.note");
    const save = async () => {
      const parts = [false, true]
        .map((isGain) => this.entries.filter(([key]) => key.startsWith("pid.") === isGain))
        .filter((entries) => entries.length)
        .map((entries) => [entries, h("input", { type: "checkbox", checked: true })]);
      const choices = parts.map(([entries, box]) => h("label.row", null, box, entries.map(told)));
      if (!(await confirmed("Write these to the config file?", "Save", choices))) return;
      const chosen = parts.flatMap(([entries, box]) => (box.checked ? entries : []));
      controls.send("save", Object.fromEntries(chosen.map(([key, [, now]]) => [key, now])), "Saved to the file.");
    };
    this.row = h("div.row.apart", { hidden: true }, this.list, button("Save to file", save));
    this.element = controls.around(this.row);
  }

  update({ unsaved }) {
    this.entries = Object.entries(unsaved);
    this.row.hidden = !this.entries.length;
    redraw(this.list, this.entries, () => this.entries.map((entry) => `● ${told(entry)}`));
  }
}
