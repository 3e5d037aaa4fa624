// One block's page: its faceplate and trend, the panels below them, and its wiring.

import { Autotune } from "./autotune.js";
import { Diagram } from "./diagram.js";
import { h } from "./dom.js";
import { Journal } from "./journal.js";
import { Plate, alarmLimits } from "./plate.js";
import { Simulation } from "./simulation.js";
import { Trend } from "./trend.js";
import { Tuning } from "./tuning.js";

export class Faceplate {
  constructor(link, catalog, block) {
    this.link = link;
    this.catalog = catalog;
    this.block = block;
    this.name = block.name;
    this.diagram = new Diagram(block.name);
    this.journal = new Journal(link, catalog, block.name);
    this.element = h("div.faceplate");
    link.watch(block.name, null);
  }

  build(layout, settings) {
    const { link, block } = this;
    this.plate = new Plate(link, block, layout);
    this.trend = new Trend(link, this.catalog, block, layout.pens, settings.pid?.ti);
    this.panels = [
      block.kind === "loop" && new Tuning(link, block, layout, settings),
      block.kind === "loop" && new Autotune(link, block, layout),
      layout.disturbances.length + layout.sensors.length > 0 && new Simulation(link, layout),
    ].filter(Boolean);
    const panels = h(
      "div.panels",
      { hidden: !this.panels.length },
      this.panels.map((panel) => panel.element),
    );
    this.element.append(this.plate.element, this.trend.element, panels, this.journal.element, this.diagram.element);
  }

  update(message) {
    this.diagram.update(message);
    const values = message.block;
    if (!this.plate && message.layout) this.build(message.layout.block, values.settings);
    if (!this.plate || !values) return;
    for (const key of this.block.protected ? ["alarms", "unacknowledged"] : [])
      values.state[key] = values.state[key].filter((name) => !(name in values.shelved));
    for (const part of [this.plate, this.journal, ...this.panels]) part.update(values);
    this.trend.update(message, alarmLimits(values.settings));
  }

  close() {
    this.trend?.close();
  }
}
