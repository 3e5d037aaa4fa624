// A relay test: start it, follow it, and accept or discard what it proposes.

import { button, card, confirmed, h, redraw } from "./dom.js";
import { curves } from "./curves.js";
import { Controls, Field } from "./forms.js";
import { duration, short } from "./format.js";
import { GAINS, gainKeys } from "./tuning.js";

export class Autotune {
  constructor(link, block, { relay }) {
    const controls = new Controls(link, block.name);
    const send = (autotune, done) => () => controls.operate({ autotune }, done);
    const amplitude = new Field("Swing ±", "%", { positive: true });
    const hysteresis = new Field("Hysteresis", block.unit, {
      positive: true,
      placeholder: "from the noise",
    });
    const timeout = new Field("Time limit", "s", { placeholder: "none" });
    const kind = h(
      "select",
      { "aria-label": "Controller" },
      ["p", "pi", "pid"].map((value) =>
        h("option", { value, selected: value === relay.kind }, value.toUpperCase()),
      ),
    );
    amplitude.show(short(relay.amplitude));
    hysteresis.show(short(relay.hysteresis));
    timeout.show(short(relay.timeout));
    this.start = controls.form([amplitude, hysteresis, timeout], "Start autotune", async () => {
      const settings = {
        amplitude: amplitude.number,
        hysteresis: hysteresis.text ? hysteresis.number : null,
        timeout: timeout.text || null,
        kind: kind.value,
      };
      const question = `The output of ${block.name} will swing by up to ±${short(settings.amplitude)} % until the test ends.`;
      return (
        (await confirmed(question, "Start")) &&
        controls.operate({ autotune: "start", ...settings }, "")
      );
    });
    this.start.prepend(h("label.field", null, h("span.name", null, "Controller"), kind));
    this.start.classList.add("stacked");
    this.abort = h("div.row.end", null, button("Abort", send("abort", "")));
    this.decide = h(
      "div.row.end",
      null,
      button("Discard", send("discard", "Proposal discarded.")),
      button("Accept", send("accept", "Proposal applied.")),
    );
    this.report = h("div.report.signs", { role: "status" });
    this.element = card(
      "Autotune",
      this.report,
      controls.around(this.start, this.abort, this.decide),
    );
  }

  update({ state, settings: { pid } }) {
    const test = state.autotune;
    this.abort.hidden = test?.state !== "testing";
    this.decide.hidden = !test?.proposal;
    this.start.hidden = !this.abort.hidden || !this.decide.hidden;
    redraw(this.report, [test ?? null, pid], () => {
      if (!test) return h("p.note", null, "A relay test finds a model of the plant, and tunes for it.");
      if (test.state === "testing")
        return h(
          "p",
          null,
          h("span.badge.notice", null, "TESTING"),
          test.waiting ? " Waiting for a steady PV" : ` Cycles measured: ${test.cycles}`,
          test.time_left > 0 && `, about ${duration(Number(test.time_left.toPrecision(2)))} left`,
          h("progress", { value: test.progress, "aria-label": "Progress" }),
        );
      if (!test.proposal)
        return h("p.outcome.refused", null, `The test ended early: ${test.reason}.`);
      return proposal(test, pid);
    });
  }
}

function inAllTerms({ kc, ti, td, action }) {
  return { kc, ti, td, action, band: 100 / kc, kp: kc, ki: ti && kc / ti, kd: kc * td };
}

function proposal(test, present) {
  const text = (value) => (typeof value === "string" ? value : short(value || null, 3) || "none");
  const proposed = inAllTerms(test.proposal);
  const rows = [...gainKeys(present), "action"].map((key) =>
    h(
      "tr",
      null,
      h("th", { scope: "row" }, GAINS[key]?.join(", ") ?? "Action"),
      h("td", null, text(present[key])),
      h("td", { "data-proposed": key }, h("b", null, text(proposed[key]))),
    ),
  );
  const head = h("tr", null, h("td"), h("th", null, "Now"), h("th", null, "Proposed"));
  return [
    h(
      "p.note",
      null,
      `Ultimate gain ${short(test.ultimate_gain, 3)}, period ${duration(test.ultimate_period)}.`,
    ),
    h("table.proposal", null, h("thead", null, head), h("tbody", null, rows)),
    h("p.note", null, `Model ${test.model}, in % of range per % of output. On it, ${margins(test)}.`),
    fitted(test.record),
    predicted(test.response),
    test.notes.map((note) => h("p.note", null, note)),
  ];
}

function margins({ ms, gain_margin: gain, phase_margin: phase }) {
  const gainText = gain ? `, gain margin ${short(gain, 2)}` : "";
  return `Ms is ${short(ms, 3)}${gainText}${phase ? `, phase margin ${short(phase, 2)}°` : ""}`;
}

function fitted({ time, pv, model }) {
  const caption = `The model (thin) over the test's PV (wide), for ${duration(time.at(-1) - time[0])}.`;
  return [curves("fitted", time, { faint: pv, model }, { label: caption }), h("p.note", null, caption)];
}

function predicted(response) {
  const { time, setpoint, present_setpoint: present } = response;
  const levels = [1, 0, ...[setpoint, present ?? []].flat()];
  const side = (title, values) => {
    const caption = values && `${title}: ${Math.max(Math.round(100 * (Math.max(...values) - 1)), 0)} % overshoot`;
    return h(
      "figure",
      null,
      values && curves("predicted", time, { pv: values }, { label: caption, levels }),
      h("figcaption.note", null, caption ?? `${title}: unstable on this model, or scheduled`),
    );
  };
  return [
    h("div.sides", null, side("Now", present), side("Proposed", setpoint)),
    h("p.note", null, `Predicted PV for ${duration(time.at(-1))} after a setpoint step.`),
  ];
}
