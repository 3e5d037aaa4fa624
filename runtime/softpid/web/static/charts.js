// The plots of a trend, on one time axis: PV and setpoint above and the output below, or one for each unit.

/* global uPlot */
import { priority } from "./alarms.js";
import { clock, day, elapsed, short } from "./format.js";

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const PENS = { pv: { width: 2 }, sp: { width: 1.5, dash: [7, 4] }, out: { width: 1.5 } };

/** For one of a block's own pens, or one of several signals. */
export function penStyle(pen, pens) {
  if (pens.every((one) => Object.hasOwn(PENS, one)))
    return { ...PENS[pen], label: pen.toUpperCase(), stroke: colour(`pen-${pen}`) };
  const index = pens.indexOf(pen);
  return { label: pen, width: 1.75, dash: index > 3 ? [7, 4] : undefined, stroke: colour(`pen-${index % 4}`) };
}

const FONT = "12px system-ui, sans-serif";
const axis = () => ({
  stroke: colour("muted"),
  font: FONT,
  grid: { stroke: colour("faint"), width: 1 },
  ticks: { show: false },
});
const STEPS = [0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30]
  .concat([1, 2, 5, 10, 15, 30].map((minutes) => minutes * 60))
  .concat([1, 2, 3, 6, 12, 24, 48, 120, 240, 720, 2400, 8760].map((hours) => hours * 3600));

export class Charts {
  /** `owner` has `bounds`, `epoch` (null for run time), `limits`, `fullScale`, `zoomTo`, `pointAt`. */
  constructor(element, owner, pens, block) {
    this.element = element;
    this.owner = owner;
    this.block = block;
    const own = [pens.filter((pen) => pen !== "out"), pens.filter((pen) => pen === "out")];
    this.groups = block.groups ?? own.filter((group) => group.length);
    this.plots = this.groups.map((group, index) => {
      const data = [[], ...group.map(() => [])];
      return new uPlot(this.options(group, index === this.groups.length - 1), data, element);
    });
    this.observer = new ResizeObserver(() => this.fit());
    this.observer.observe(element);
  }

  options(group, isLowest) {
    const { owner } = this;
    const isOutput = group[0] === "out";
    const held = uPlot.paths.stepped({ align: 1 });
    const select = (plot) => {
      const { left, width } = plot.select;
      if (width > 8 && plot === this.dragged)
        owner.zoomTo(plot.posToVal(left, "x"), plot.posToVal(left + width, "x"));
      plot.setSelect({ left: 0, width: 0 }, false);
    };
    return {
      width: 300,
      height: 100,
      legend: { show: false },
      padding: [10, 30, isLowest ? 0 : 8, 0],
      cursor: {
        y: false,
        points: { show: false },
        drag: { x: true, y: false, setScale: false },
        sync: { key: "trend", setSeries: false },
      },
      scales: {
        x: { time: false, range: () => owner.bounds },
        y: { range: (_, low, high) => this.height(low, high, group[0]) },
      },
      series: [
        {},
        ...group.map((pen) => ({
          ...penStyle(pen, owner.pens),
          points: { show: false },
          ...(/(^|\.)(sp|out)$/.test(pen) ? { paths: held } : {}),
        })),
      ],
      axes: [
        {
          ...axis(),
          size: isLowest ? 26 : 0,
          splits: (plot) => this.times(plot),
          values: (_, times) => times.map((t) => (isLowest ? this.label(t) : "")),
        },
        {
          ...axis(),
          size: 56,
          ...(this.block.groups && { label: this.block.scales.get(group[0]).unit || " ", labelSize: 20, labelFont: FONT }),
          space: 26,
          values: (_, values) => values.map((value) => short(value, 7)),
        },
      ],
      hooks: {
        init: [(plot) => plot.over.addEventListener("mousedown", () => (this.dragged = plot))],
        setSelect: [select],
        setCursor: [(plot) => owner.pointAt(plot.cursor.left >= 0 ? plot.cursor.idx : null)],
        drawAxes: [(plot) => !isOutput && !this.block.groups && this.annotate(plot)],
        draw: [(plot) => group === this.groups[0] && this.mark(plot)],
      },
    };
  }

  /** Never less than a fiftieth of the range, or a steady loop's last digit would look like an upset. */
  height(low, high, pen) {
    const isOutput = pen === "out";
    const range = isOutput ? [0, 100] : (this.block.scales?.get(pen) ?? this.block).range;
    const isSwitch = isOutput && this.block.kind === "on_off";
    const span = range ? range[1] - range[0] : Math.max(Math.abs(low), Math.abs(high)) || 1;
    if (!Number.isFinite(low) || (range && this.owner.fullScale) || isSwitch)
      [low, high] = range ?? [0, 1];
    const half = Math.max(0.56 * (high - low), span / (isOutput ? 20 : 100));
    const ends = [(low + high) / 2 - half, (low + high) / 2 + half];
    return range
      ? [
          Math.max(ends[0], Math.min(low, range[0]) - half / 12),
          Math.min(ends[1], Math.max(high, range[1]) + half / 12),
        ]
      : ends;
  }

  /** Round times: of the local clock where there is one, else of the run. */
  times(plot) {
    const [start, end] = this.owner.bounds;
    const { epoch } = this.owner;
    const least = ((end - start) * (end - start < 10 ? 110 : 80)) / Math.max(plot.width - 80, 100);
    const step = STEPS.find((one) => one >= least) ?? least;
    const shift =
      epoch === null ? 0 : epoch - 60 * new Date((epoch + end) * 1000).getTimezoneOffset();
    const first = Math.ceil((start + shift) / step);
    const count = Math.floor((end + shift) / step) - first + 1;
    this.step = step;
    return Array.from({ length: count }, (_, index) => (first + index) * step - shift);
  }

  label(t) {
    const { epoch } = this.owner;
    const decimals = Math.max(Math.ceil(-Math.log10(this.step) - 1e-9), 0);
    if (epoch === null) return elapsed(t, decimals);
    const time = clock(epoch + t, decimals);
    if (this.step >= 86400 || (this.step >= 3600 && time.startsWith("00"))) return day(epoch + t);
    return this.step >= 60 ? time.slice(0, 5) : time;
  }

  /** Alarm limits, and a band wherever there was no good PV. */
  annotate(plot) {
    const { ctx, bbox, data } = plot;
    const [times, pv] = data;
    const x = (index) => plot.valToPos(times[Math.min(index, times.length - 1)], "x", true);
    const pixel = devicePixelRatio;
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    ctx.clip();
    Object.assign(ctx, {
      font: FONT.replace("12", 11 * pixel),
      textAlign: "left",
      textBaseline: "bottom",
      lineWidth: pixel,
    });
    for (let start = pv.indexOf(null), end; start >= 0; start = pv.indexOf(null, end)) {
      for (end = start; pv[end] === null;) end++;
      const left = Math.max(x(start), bbox.left);
      const wasStopped = data[2]?.[start] === null; // not even a setpoint
      ctx.fillStyle = wasStopped ? "rgb(128 128 128 / 0.15)" : "rgb(190 60 180 / 0.14)";
      ctx.fillRect(left, bbox.top, Math.max(x(end) - left, pixel), bbox.height);
      ctx.fillStyle = colour(wasStopped ? "muted" : "invalid-ink");
      if (x(end) - left > 48 * pixel)
        ctx.fillText(wasStopped ? "no data" : "no PV", left + 4 * pixel, bbox.top + 16 * pixel);
    }
    ctx.strokeStyle = ctx.fillStyle = colour("muted");
    ctx.setLineDash([2 * pixel, 3 * pixel]);
    for (const { value, text } of this.owner.limits) {
      const y = plot.valToPos(value, "y", true);
      ctx.beginPath();
      ctx.moveTo(bbox.left, y);
      ctx.lineTo(bbox.left + bbox.width, y);
      ctx.stroke();
      ctx.fillText(`${text} ${short(value)}`, bbox.left + 4 * pixel, y - pixel);
    }
    ctx.restore();
  }

  /** A triangle for each alarm, and a dot for each command, at the head of a line. */
  mark(plot) {
    const { ctx, bbox } = plot;
    const [start, end] = this.owner.bounds;
    const marks = this.owner.marks.filter(({ t }) => t >= start && t <= end).slice(-100);
    const [size, top] = [5 * devicePixelRatio, bbox.top];
    const colours = [0, 1, 2, 3].map((level) => colour(level ? `priority-${level}` : "muted"));
    this.element.dataset.marks = marks.length;
    ctx.save();
    ctx.setLineDash([]);
    for (const { t, kind } of marks) {
      const x = plot.valToPos(t, "x", true);
      ctx.fillStyle = colours[kind === "command" ? 0 : priority(kind)];
      ctx.globalAlpha = 0.4;
      ctx.fillRect(x, top, devicePixelRatio, bbox.height);
      ctx.globalAlpha = 1;
      ctx.beginPath();
      if (kind === "command") ctx.arc(x, top, 0.7 * size, 0, 2 * Math.PI);
      else for (const side of [-1, 1, 0]) ctx.lineTo(x + side * size, top + (side ? -size : size));
      ctx.fill();
    }
    ctx.restore();
  }

  fit() {
    const { clientWidth: width, clientHeight: height } = this.element;
    const count = this.plots.length;
    const shares = count === 2 && !this.block.groups ? [0.63, 0.37] : Array(count).fill(1 / count);
    if (width)
      this.plots.forEach((plot, index) =>
        plot.setSize({ width, height: Math.floor(height * shares[index]) }),
      );
  }

  /** `columns` holds the times, and then a column for each pen. */
  show([times, ...columns]) {
    this.plots.forEach((plot, index) =>
      plot.setData([times, ...columns.splice(0, this.groups[index].length)]),
    );
  }

  close() {
    this.observer.disconnect();
    for (const plot of this.plots) plot.destroy();
  }
}
