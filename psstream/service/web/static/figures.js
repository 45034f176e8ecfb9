// The tiles and charts of one scan.

import { byId, element, setChildren, setText } from "./dom.js";

const NONE = "–";
const HISTORY_KEPT = 60;
const SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹";
const MOST_DECADES = 6;
const DISTRUSTED_MISFIT = 2;
const LATE_SECONDS = 1;
const HEARTBEAT_SLOTS = 200;
const BREATHING_SLOTS = 120;

const milliseconds = (value) => value.toFixed(value < 100 ? 1 : 0);

export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

// A path through values in a unit square, with `low` at the bottom and the last value at the right.
function trace(values, slots, low, high) {
  const points = values.map((value, i) => {
    const x = 1 - (values.length - 1 - i) / Math.max(slots - 1, 1);
    return `${x.toFixed(4)} ${(1 - (value - low) / (high - low || 1)).toFixed(3)}`;
  });
  return points.length > 1 ? `M${points.join("L")}` : "";
}

class Tile {
  #node;
  history = [];

  constructor(id) {
    this.#node = byId(id);
    const sparkline = byId("motion").cloneNode(true);
    sparkline.removeAttribute("id");
    sparkline.setAttribute("aria-label", "The last 15 seconds");
    this.#node.append(sparkline);
  }

  show(value, format, remark, extend) {
    const known = Number.isFinite(value);
    if (known && extend) this.history = [...this.history, value].slice(-HISTORY_KEPT);
    setText(this.#node.querySelector("b"), known ? format(value) : NONE);
    setText(this.#node.querySelector("small"), known ? remark : "");
    const path = trace(this.history, HISTORY_KEPT, 0, 1.2 * Math.max(...this.history));
    this.#node.querySelector("path").setAttribute("d", path);
  }
}

function showVital(id, rate, values, slots, remark, alarm = false) {
  const node = byId(id);
  setText(node.querySelector("b"), Number.isFinite(rate) ? rate.toFixed(0) : NONE);
  setText(node.querySelector("small"), remark);
  node.querySelector("path").setAttribute("d", trace(values, slots, Math.min(...values, 0), Math.max(...values, 1)));
  node.classList.toggle("alarm", alarm);
}

function showVitals(scan) {
  const hasLooked = scan?.breathing.length > 0;
  const irregular = scan?.steady_beat === false;
  const remarks = [
    scan?.beat_source ? `${irregular ? "Not steady, by" : "By"} the ${scan.beat_source}` : hasLooked && "No beat found",
    scan?.beats && `${scan.irregular_beats} of ${counted(scan.beats, "beat")} irregular`,
    scan?.cine_beats && `${scan.cine_beats} in the cine`,
  ];
  showVital("heart", scan?.heart_rate, scan?.heartbeat ?? [], HEARTBEAT_SLOTS, remarks.filter(Boolean).join(" · "), irregular);
  const breaths = scan?.breathing_rate ? "Inspiration is up" : hasLooked ? "Held, or not yet two even breaths" : "";
  showVital("breath", scan?.breathing_rate, scan?.breathing ?? [], BREATHING_SLOTS, breaths);
}

function showMotion(scan) {
  const motion = (scan?.motion ?? []).filter(Number.isFinite);
  const path = trace(motion, motion.length, Math.min(...motion), Math.max(...motion));
  byId("motion").closest("section").hidden = !path;
  byId("motion").firstChild.setAttribute("d", path);
  setText(byId("motion-span"), path && scan.frame_rate ? `−${(motion.length / scan.frame_rate).toFixed(1)}` : "");
  const share = scan?.unexplained;
  setText(byId("unexplained"), Number.isFinite(share) ? `${(100 * share).toFixed(1)}% unexplained` : "");
  byId("unexplained").classList.toggle("alarm", scan?.live_trusted === false);
}

function showSingularValues(values) {
  const depths = values.map((value) => Math.min(-Math.log10(value || 0), MOST_DECADES));
  const decades = Math.max(Math.ceil(Math.max(...depths)), 2);
  const ticks = Array.from({ length: decades + 1 }, (_, decade) => decade);
  const [rules, bars] = byId("singular").children;
  const slot = 1 / values.length;
  rules.setAttribute("d", ticks.map((decade) => `M0 ${decade / decades}H1`).join(""));
  bars.setAttribute("d", depths.map((depth, i) => `M${(i + 0.15) * slot} 1V${depth / decades}h${0.7 * slot}V1z`).join(""));
  setChildren(byId("singular-axis"), ticks, (decade) => element("span", decade ? `10⁻${SUPERSCRIPTS[decade]}` : "1"));
  setText(byId("singular-count"), values.length ? String(values.length) : "");
}

function showDetails(scan) {
  const reasons = (counts) => Object.entries(counts).map(([reason, count]) => `${count} ${reason}`).join(", ");
  const details = {
    Method: scan?.method,
    Readouts: scan?.readouts.toLocaleString("en"),
    Coils: scan?.coils,
    Dropped: scan && (reasons(scan.dropped) || "none"),
    Navigator: scan?.navigator,
    Skipped: scan && (reasons(scan.skipped) || "none"),
    Noise: scan?.noise,
    Solves: scan && `${scan.solves}, ${counted(scan.merged_hops, "hop")} merged`,
    Backlog: scan && counted(scan.backlog, "item"),
    Model: scan?.rank && scan.history_s ? `rank ${scan.rank}, from ${scan.history_s.toFixed(1)} s` : null,
    "Given up": scan && (Object.entries(scan.given_up).map(([name, hops]) => `${name} in ${counted(hops, "hop")}`).join(", ") || "nothing"),
  };
  const row = ([name, value]) => [element("dt", name), element("dd", value ?? NONE)];
  setChildren(byId("details"), Object.entries(details), row);
  const findings = Object.entries(scan?.description ?? {});
  byId("reading").hidden = !findings.length;
  setChildren(byId("description"), findings, ([topic, finding]) => [element("dt", topic.replaceAll("_", " ")), findingOf(finding)]);
}

// A finding has a value, the evidence for it, and perhaps a doubt. Anything else is shown as it came.
function findingOf(finding) {
  const { value, evidence, doubt } = finding?.value === undefined ? { value: finding } : finding;
  const node = element("dd", typeof value === "object" ? JSON.stringify(value) : String(value));
  if (evidence?.length) node.append(element("small", ` (${[evidence].flat().join("; ")})`));
  if (doubt) node.append(element("div", doubt, { className: "alarm" }));
  return node;
}

export class Figures {
  #tiles = Object.fromEntries(["rate", "latency", "lag", "residual", "misfit"].map((id) => [id, new Tile(id)]));
  #subject = "";
  #duration = 0;

  show(scan, output) {
    const { rate, latency, lag, residual, misfit } = this.#tiles;
    const subject = `${scan?.scan_id} ${output}`;
    if (subject !== this.#subject) for (const tile of Object.values(this.#tiles)) tile.history = [];
    const isNew = scan?.duration_s !== this.#duration && scan?.state !== "ended";
    [this.#subject, this.#duration] = [subject, scan?.duration_s];

    const measured = Object.keys(scan?.latency_ms ?? {});
    const kind = measured.includes(output) ? output : measured[0];
    const delay = scan?.latency_ms[kind];
    const solve = `${counted(scan?.iterations ?? 0, "iteration")}, ${scan?.solve_ms?.toFixed(0) ?? NONE} ms`;
    rate.show(scan?.frame_rate, (value) => value.toFixed(1), `${counted(scan?.frames ?? 0, "frame")} sent`, isNew);
    latency.show(delay?.p50, milliseconds, delay && `${kind} median; 99%: ${milliseconds(delay.p99)}`, isNew);
    const behind = scan?.state === "ended" ? scan.worst_lag_s : scan?.lag_s;
    lag.show(behind, (value) => value.toFixed(value < 10 ? 2 : 1), scan?.state === "ended" ? "at worst" : "behind the scanner", isNew);
    byId("lag").classList.toggle("alarm", Math.min(behind, scan?.worst_lag_s) > LATE_SECONDS);
    residual.show(scan?.residual, (value) => value.toExponential(1).replace("-", "−"), solve, isNew);
    const untrusted = scan?.untrusted_frames ?? 0;
    misfit.show(scan?.misfit, (value) => value.toFixed(2), untrusted ? `${untrusted} not trusted` : "all trusted", isNew);
    byId("misfit").classList.toggle("alarm", scan?.misfit >= DISTRUSTED_MISFIT && scan.state !== "ended");
    showVitals(scan);
    showMotion(scan);
    showSingularValues(scan?.singular_values ?? []);
    showDetails(scan);
  }
}
