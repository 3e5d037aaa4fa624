// The values that differ from the config file, and the button that writes them there.

import { button, confirmed, h, redraw } from "./dom.js";
import { Controls } from "./forms.js";
import { short } from "./format.js";

const text = (value) => (typeof value === "number" ? short(value) : String(value ?? "none"));

export class Unsaved {
  constructor(link, name) {
    const controls = new Controls(link, name);
    this.list = h("span.note");
    const save = async () => {
      if (await confirmed(`Write this to the config file? ${this.list.textContent}`, "Save"))
        controls.send("save", undefined, "Saved to the file.");
    };
    this.row = h("div.row.apart", { hidden: true }, this.list, button("Save to file", save));
    this.element = controls.around(this.row);
  }

  update({ unsaved }) {
    const entries = Object.entries(unsaved);
    this.row.hidden = !entries.length;
    redraw(this.list, entries, () =>
      entries.map(([key, [was, now]]) => `● ${key.replace("pid.", "")} is ${text(now)}, not ${text(was)}. `),
    );
  }
}
