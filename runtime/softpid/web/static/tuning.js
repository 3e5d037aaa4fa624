// The controller's gains, spelled as its config spells them.

import { card, h, setText } from "./dom.js";
import { Controls, Field } from "./forms.js";
import { short, words } from "./format.js";

export const GAINS = {
  kc: ["Gain Kc", "%/%"],
  band: ["Band", "%"],
  ti: ["Integral Ti", "s"],
  td: ["Derivative Td", "s"],
  kp: ["Kp", "%/%"],
  ki: ["Ki", "1/s"],
  kd: ["Kd", "s"],
};
const isTime = (key) => key === "ti" || key === "td";

export function gainKeys(pid) {
  const isParallel = ["kp", "ki", "kd"].some((key) => key in pid);
  return isParallel ? ["kp", "ki", "kd"] : ["band" in pid ? "band" : "kc", "ti", "td"];
}

export class Tuning {
  constructor(link, block, layout, { pid }) {
    this.scheduled = layout.scheduled;
    this.fields = gainKeys(pid).map((key) => [
      key,
      new Field(...GAINS[key], {
        positive: !isTime(key),
        placeholder: this.scheduled.includes(key) ? "scheduled" : "none",
      }),
    ]);
    for (const [key, field] of this.fields) field.input.disabled = this.scheduled.includes(key);
    const controls = new Controls(link, block.name);
    const form = controls.form(
      this.fields.map(([, field]) => field),
      "Apply tuning",
      () => controls.operate(this.changes(), "Tuning applied."),
    );
    form.classList.add("stacked");
    this.note = h("p.note");
    this.element = card("Tuning", this.note, controls.around(form));
  }

  /** Only what was typed in, so that rounding on the screen never changes another gain. */
  changes() {
    const edited = this.fields.filter(([, field]) => field.isEdited);
    if (!edited.length) throw new Error("nothing was changed");
    const time = (field) => (["", "none"].includes(field.text.toLowerCase()) ? null : field.text);
    const gain = (key, field) => (["ki", "kd"].includes(key) && !time(field) ? 0 : field.number);
    return Object.fromEntries(
      edited.map(([key, field]) => [key, isTime(key) ? time(field) : gain(key, field)]),
    );
  }

  update({ settings: { pid }, unsaved }) {
    for (const [key, field] of this.fields) {
      field.show(this.scheduled.includes(key) ? "" : short(pid[key] || null, 5));
      field.compare(unsaved[`pid.${key}`]);
    }
    const form = this.fields[0][0] === "kp" ? "parallel" : pid.form;
    setText(
      this.note,
      `${form[0].toUpperCase()}${form.slice(1)} form, ${pid.action} action, anti-windup ${words(pid.anti_windup)}.`,
    );
  }
}
