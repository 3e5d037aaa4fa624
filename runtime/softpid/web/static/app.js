// The page as a whole: the address, the header, and whether what is shown is live.

import { named, symbol, worst } from "./alarms.js";
import { Compare, compareAddress } from "./compare.js";
import { h, redraw, setText } from "./dom.js";
import { Faceplate } from "./faceplate.js";
import { clock } from "./format.js";
import { showHealth } from "./health.js";
import { Journal, takeNews } from "./journal.js";
import { Link } from "./link.js";
import { Overview } from "./overview.js";
import { makeSound } from "./sound.js";

const element = (id) => document.getElementById(id);
const OPEN_ADDRESS = "Open the address that softpid printed when it started.";

let catalog = null;
let view = null;
let scan = "starting";
let scanSeen = null;
let unacknowledged = 0;

const link = new Link({
  catalog(message) {
    catalog = message;
    showView();
  },
  update(message, isWatched) {
    scan = message.scan;
    if (scan === "running") scanSeen = Date.now();
    unacknowledged = message.alarms.unacknowledged;
    if (message.journal) takeNews(message.journal);
    showSummary(message.alarms);
    showHealth(element("health"), message, catalog);
    if (isWatched) view?.update(message);
  },
  changed: showLiveness,
});

function showLiveness() {
  const isLive = link.state === "live" && scan === "running";
  const since = scanSeen
    ? ` Nothing here is live: the values are from ${clock(scanSeen / 1000)}.`
    : "";
  const notices = {
    lost: [
      "DISCONNECTED",
      `${link.reason ? `${link.reason}.` : "No answer from softpid."}${since} Reconnecting…`,
    ],
    refused: ["TOKEN NEEDED", OPEN_ADDRESS + since],
    stalled: ["SCAN STALLED", `softpid answers, but runs no ticks.${since}`],
    starting: ["STARTING", "Waiting for the first tick."],
  };
  const notice = notices[link.state === "live" ? scan : link.state];
  const banner = element("banner");
  banner.hidden = !notice;
  redraw(banner, notice ?? null, () => notice && [h("strong", null, notice[0]), " ", notice[1]]);
  document.body.classList.toggle("stale", !isLive);
  document.body.dataset.link = link.state;
  for (const fieldset of document.querySelectorAll("fieldset.writes")) {
    fieldset.disabled = !isLive || !link.mayWrite;
  }
  if (!isLive) document.querySelector("dialog")?.close("");
  element("view-only").hidden = link.state !== "live" || link.mayWrite;
  const why = link.token
    ? "this page's token is not the running softpid's"
    : "changes need the token";
  setText(element("view-only"), `View only: ${why}. ${OPEN_ADDRESS}`);
  const title = [notice?.[0], view?.name, catalog?.name, "softpid"].filter(Boolean).join(" · ");
  if (document.title !== title) document.title = title;
}

function showSummary({ active, unacknowledged, bits, shelved }) {
  redraw(element("summary"), [active, unacknowledged, bits, shelved], () => {
    if (!bits) return shelved ? `${shelved} shelved` : "No alarms";
    return [
      symbol(worst(named(bits, catalog)), active > 0, unacknowledged > 0),
      h(
        "b",
        null,
        active ? `${active} ${active === 1 ? "alarm" : "alarms"}` : `${unacknowledged} cleared`,
      ),
      unacknowledged > 0 &&
        h("span", null, `· ${active ? `${unacknowledged} ` : ""}unacknowledged`),
      shelved > 0 && h("span", null, `· ${shelved} shelved`),
    ];
  });
}

/** The kind of view that the address asks for, and its name. */
function wanted() {
  const [, kind, name = ""] = location.hash.match(/^#\/(block|trend|journal)(?:\/(.*))?$/) ?? [];
  try {
    return [kind, decodeURIComponent(name)];
  } catch {
    return [kind, name];
  }
}

function showView() {
  if (!catalog) return;
  const [kind, name] = wanted();
  const block = kind === "block" && catalog.blocks.find((one) => one.name === name);
  view?.close();
  if (kind === "journal") view = new Journal(link, catalog);
  else if (kind === "trend") view = new Compare(link, catalog, name.split(","));
  else view = block ? new Faceplate(link, catalog, block) : new Overview(link, catalog, name);
  if (block || kind === "trend")
    element("compare").href = compareAddress(block ? Object.values(block.signals) : name.split(","));
  element("view").replaceChildren(view.element);
  setText(element("home"), catalog.name);
  setText(element("crumb"), view.name ?? "Overview");
  const tags = [
    catalog.simulated && "simulated plant",
    catalog.speed !== 1 && (catalog.speed ? `${catalog.speed}× speed` : "lockstep"),
  ];
  setText(element("tags"), tags.filter(Boolean).join(" · "));
}

/** Move a token from the address into this tab, so that it is neither on show nor bookmarked. */
function takeToken() {
  const [, given] = location.hash.match(/^#token=(.+)/) ?? [];
  if (given) history.replaceState(null, "", "#/");
  link.token = given ?? link.token;
  try {
    if (given) sessionStorage.setItem("token", given);
    link.token ??= sessionStorage.getItem("token");
  } catch {
    // Without storage the token lasts until the page is reloaded.
  }
  return Boolean(given);
}

addEventListener("hashchange", () => {
  if (takeToken()) link.open();
  showView();
  showLiveness();
  element("view").focus({ preventScroll: true });
  scrollTo(0, 0);
});

addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input, select")) return;
  event.preventDefault();
  if (!element("search")) {
    history.pushState(null, "", "#/");
    showView();
  }
  element("search")?.focus();
});

// A trend takes its colours when it is made.
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  showView();
  showLiveness();
});

makeSound(element("sound"), () => unacknowledged > 0 || document.body.classList.contains("stale"));
takeToken();
link.open();
