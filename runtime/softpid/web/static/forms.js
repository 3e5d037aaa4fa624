// Controls that write. They show the value in force until somebody types, and say what came of it.

import { h, setText } from "./dom.js";
import { typedNumber } from "./format.js";

/** A group of controls with one line for the outcome. app.js enables it while writing is possible. */
export class Controls {
  constructor(link, target) {
    this.link = link;
    this.target = target;
    this.outcome = h("p.outcome", { role: "status" });
  }

  around(...children) {
    return h("fieldset.writes", { disabled: true }, children, this.outcome);
  }

  operate(command, done) {
    return this.report(this.link.write("operate", this.target, command), done);
  }

  send(type, value, done) {
    return this.report(this.link.write(type, this.target, value), done);
  }

  inject(path, value, done) {
    return this.report(this.link.write("inject", path, value), done);
  }

  async report(answer, done) {
    const reply = await answer;
    if (!reply.ok) this.say(`Refused: ${reply.error}`, true);
    else if (reply.warning) this.say(`Warning: ${reply.warning}.${reply.stored === false ? " A restart may undo it." : ""}`, true);
    else this.say(done, false);
    return reply.ok;
  }

  say(text, isTrouble) {
    clearTimeout(this.timer);
    setText(this.outcome, text);
    this.outcome.classList.toggle("refused", isTrouble);
    if (!isTrouble) this.timer = setTimeout(() => setText(this.outcome, ""), 5000);
  }

  /** A form whose `submit` resolves to whether the change was made. Enter submits it. */
  form(fields, action, submit, attributes) {
    const onsubmit = async (event) => {
      event.preventDefault();
      try {
        if (await submit()) fields.forEach((field) => field.settle());
      } catch (error) {
        this.say(`Not sent: ${error.message}`, true);
      }
    };
    return h(
      "form.row",
      { onsubmit },
      fields.map((field) => field.element),
      h("button", attributes, action),
    );
  }
}

export class Field {
  /** A phone's decimal keypad has no minus and no letters, so only `positive` fields get it. */
  constructor(label, unit, { positive = false, placeholder } = {}) {
    this.shown = "";
    this.isEdited = false;
    this.input = h("input", {
      type: "text",
      inputmode: positive ? "decimal" : "text",
      autocomplete: "off",
      spellcheck: "false",
      maxlength: 40,
      placeholder,
      "aria-label": label,
      oninput: () => this.mark(true),
      onfocus: () => this.input.select(),
      onkeydown: (event) => event.key === "Escape" && this.revert(),
    });
    this.unit = h("span.unit", null, unit);
    this.element = h("label.field", null, h("span.name", null, label), this.input, this.unit);
  }

  mark(isEdited) {
    this.isEdited = isEdited;
    this.input.classList.toggle("edited", isEdited);
  }

  /** `pair` is the file's value and the one in force, where they differ. */
  compare(pair) {
    this.element.classList.toggle("unsaved", Boolean(pair));
    this.element.title = pair ? `The file has ${pair[0] ?? "none"}` : "";
  }

  settle() {
    this.mark(false);
  }

  revert() {
    this.mark(false);
    this.input.value = this.shown;
  }

  show(text) {
    this.shown = text;
    if (this.isEdited || this.input.value === text) return;
    const { selectionStart: start, selectionEnd: end, value } = this.input;
    this.input.value = text;
    if (document.activeElement === this.input && end - start === value.length) this.input.select();
  }

  get text() {
    return this.input.value.trim();
  }

  get number() {
    return typedNumber(this.input.value);
  }
}

/** Enable or disable a form. A draft in a disabled one is dropped, lest it be sent later. */
export function enable(form, fields, isEnabled) {
  for (const control of form.elements) control.disabled = !isEnabled;
  if (!isEnabled) fields.forEach((field) => field.revert());
}
