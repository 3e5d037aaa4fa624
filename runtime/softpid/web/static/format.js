// Numbers and times, as shown and as typed.

export const NO_VALUE = "– – –";

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** A reading. With a range its decimals stay put, at a thousandth of the span or finer. */
export function reading(value, range) {
  if (!Number.isFinite(value)) return NO_VALUE;
  const size = range ? range[1] - range[0] : Math.abs(value);
  if (size < 1e-12) return "0"; // what rounding leaves of a zero
  if (size < 1e-4 || Math.abs(value) >= 1e9) return value.toExponential(3);
  return fixed(value, clamp(3 - Math.floor(Math.log10(size) + 1e-9), 0, 8));
}

export function fixed(value, decimals) {
  if (!Number.isFinite(value)) return NO_VALUE;
  return value.toFixed(decimals).replace(/^-(?=[0.]+$)/, "");
}

export const short = (value, digits = 6) =>
  Number.isFinite(value) ? String(Number(value.toPrecision(digits))) : "";

export const withUnit = (text, unit) => (unit && text !== NO_VALUE ? `${text} ${unit}` : text);

export function duration(seconds) {
  const units = [
    ["d", 86400, 172800],
    ["h", 3600, 3600],
    ["min", 60, 60],
    ["s", 1, 1],
    ["ms", 1e-3, 1e-3],
  ];
  const [unit, size] = units.find(([, , least]) => seconds >= least) ?? ["µs", 1e-6];
  return `${short(seconds / size, 3)} ${unit}`;
}

const two = (number) => String(number).padStart(2, "0");

/** The time since the start of the run, as 1:02:03 or 2:03. */
export function elapsed(seconds, decimals = 0) {
  const [whole, fraction] = Math.abs(seconds).toFixed(decimals).split(".");
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  const start = hours ? `${hours}:${two(minutes)}` : minutes;
  return `${seconds < 0 ? "-" : ""}${start}:${two(whole % 60)}${fraction ? `.${fraction}` : ""}`;
}

/** The local time of day, for seconds since 1970. */
export function clock(seconds, decimals = 0) {
  const date = new Date(Math.round(seconds * 1000));
  const fraction = decimals
    ? `.${String(date.getMilliseconds()).padStart(3, "0").slice(0, decimals)}`
    : "";
  return [date.getHours(), date.getMinutes(), date.getSeconds()].map(two).join(":") + fraction;
}

export const day = (seconds) =>
  new Date(seconds * 1000).toLocaleDateString(undefined, { day: "numeric", month: "short" });

export const onOff = (value) => (Number.isFinite(value) ? (value > 0 ? "ON" : "OFF") : NO_VALUE);

export const words = (key) => key.replaceAll("_", " ");

/** What somebody typed, with a point or a comma. Throws an Error that says how to mend it. */
export function typedNumber(typed) {
  const text = typed.trim().replace("−", "-");
  if (/^[-+]?[1-9]\d{0,2},\d{3}$/.test(text)) {
    throw new Error(`the comma in ${text} could mark decimals or thousands; use a point`);
  }
  const value = Number(text.replace(",", "."));
  if (!/^[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?$/i.test(text) || !Number.isFinite(value)) {
    throw new Error(text ? `"${text}" is not a number` : "type a number first");
  }
  return value;
}
