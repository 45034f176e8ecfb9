// Joins the connection to the page, and keeps what the user has chosen to see.

import { Connection } from "./connection.js";
import { byId, element, setChildren, setText } from "./dom.js";
import { Figures } from "./figures.js";
import { Screen } from "./screen.js";
import { showRecent, showState, startTime } from "./state.js";

// The server's three kinds of text message each replace one of these.
const known = { status: null, recent: [], view: { scan: null, showing: null, series: [] } };
const choice = { scan: null, output: null, key: null };
let lost = null; // While there is no connection, the server's reason or "".

const figures = new Figures();
const screen = new Screen(() => choose({}));
const connection = new Connection({
  opened: () => choose({}),
  message: receive,
  frames(frames) {
    const { player } = screen;
    const isFirst = !player.incoming.length;
    player.add(frames, performance.now());
    // Final frames come all at once after the scan, so whatever has come is played in a loop.
    if (screen.output === "final" && player.mode !== "paused") {
      player.follow();
      player.replay();
    }
    if (isFirst) render();
  },
  lost(reason) {
    lost = reason;
    render();
  },
});

function choose(change) {
  Object.assign(choice, change);
  // A pause holds the view, so that the next scan does not take the picture away.
  connection.send({ ...choice, hold: screen.player.mode === "paused" && !Object.keys(change).length });
  render();
}

function receive(message) {
  const { view, recent, status } = message;
  const source = ({ scan, showing }) => JSON.stringify([scan, showing]);
  const switched = view && source(view) !== source(known.view);
  const restarted = status && known.status && status.uptime_s < known.status.uptime_s;
  Object.assign(known, message);
  if (recent) showRecent(recent, (scan) => choose({ scan }));
  if (status) {
    lost = null;
    setText(byId("version"), `Version ${status.version}.`);
  }
  if (switched || restarted) {
    screen.clear(known.view.showing?.[0] ?? null);
    choose({}); // Clearing ends any pause, and with it the hold.
  }
  if (restarted || (status && choice.scan && !findScan(choice.scan))) choose({ scan: null });
  render();
}

function findScan(id) {
  return [...known.recent, ...(known.status?.current ?? [])].find((scan) => scan.scan_id === id);
}

function render() {
  const scan = findScan(known.view.scan) ?? null;
  const { output, player } = screen;
  screen.running = lost === null && known.view.scan !== null && scan?.state !== "ended";
  const hasFrames = player.frames.length > 0;
  showState({ lost, status: known.status, scan, output, hasFrames, isInspecting: player.mode !== "following" });
  figures.show(scan, output);
  showChoices(scan);
}

function showChoices(shown) {
  const option = ([value, text]) => element("option", text, { value });
  const scans = [...(known.status?.current ?? []), ...known.recent].map((scan) => [
    scan.scan_id,
    `${scan.scan_id} · ${startTime(scan)} · ${scan.outcome ?? "running"}`,
  ]);
  setChildren(byId("scan"), [["", shown && !choice.scan ? `Follow the scanner (${shown.scan_id})` : "Follow the scanner"], ...scans], option);
  select(byId("scan"), choice.scan ?? "");

  const { series, showing } = known.view;
  const slices = new Map(series.map(([, key]) => [JSON.stringify(key), sliceName(key)]));
  setChildren(byId("slice"), slices.size ? [...slices] : [["", "–"]], option);
  select(byId("slice"), showing ? JSON.stringify(showing[1]) : "");
  // The server keeps no images, so an ended scan has nothing else to show.
  byId("slice").disabled = slices.size < 2 || !screen.running;

  for (const button of byId("outputs").children) {
    const isShown = button.value === showing?.[0];
    button.disabled = !isShown && !(screen.running && series.some(([output]) => output === button.value));
    button.setAttribute("aria-pressed", isShown);
  }
}

// Setting a value moves the highlight of an open menu, so it is done only for a change.
function select(menu, value) {
  if (menu.value !== value) menu.value = value;
}

function sliceName([slice, contrast, set]) {
  return `${slice}${contrast ? `, contrast ${contrast}` : ""}${set ? `, set ${set}` : ""}`;
}

byId("scan").onchange = ({ target }) => choose({ scan: target.value || null });
byId("slice").onchange = ({ target }) => choose({ key: JSON.parse(target.value) });
for (const button of byId("outputs").children) button.onclick = () => choose({ output: button.value });
