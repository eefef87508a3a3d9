// The status page: fetches /v1/topology every second, and shows it. Data enters the document only as text.

import { startDemo } from "./player.js";
import { drawTree } from "./tree.js";

/** @typedef {Record<string, number>} Counts */
/**
 * @typedef {object} NodeStats
 * @property {string} version
 * @property {number} uptime_seconds
 * @property {Counts} requests
 * @property {Counts} served_bytes
 * @property {number} origin_received_bytes
 * @property {number} memory_used_bytes
 * @property {number} memory_limit_bytes
 * @property {number} kept_bytes
 * @property {string[]} troubles
 */
/**
 * @typedef {object} Member
 * @property {string} name
 * @property {string} url
 * @property {"pool" | "edge" | "group" | "chain" | "budget"} placement
 * @property {number} epoch
 * @property {string | null} phase
 * @property {NodeStats | null} vitals
 */
/** @typedef {{ route: string, origin: string, head: string, members: string[] }} Group */
/** @typedef {{ limit: number | null, spend: number, mean_spend: number, queue: number, slots: number }} Budget */
/**
 * @typedef {object} Topology
 * @property {number} epoch
 * @property {Member[]} nodes
 * @property {import("./tree.js").Link[]} tree
 * @property {Group[]} groups
 * @property {Budget | null} budget
 * @property {{ path: string }} [demo]
 */
/** @typedef {{ stats: NodeStats, at: number }} Sample */
/** @typedef {{ member: Member, samples: Sample[], seenAt: number, hasLeft: boolean }} Tracked */
/** @typedef {(stats: NodeStats) => number} Metric */
/** @typedef {{ tone: "good" | "warn" | "bad", health: string, details: string[] }} Health */

const POLL_MS = 1000;
/** Longer than a manager's timeout for forwarding the request to the leader. */
const TIMEOUT_MS = 4000;
const RATE_WINDOW_MS = 5500;
/** Nodes send a heartbeat every second. */
const SILENT_MS = 2900;
const REMEMBER_LEFT_MS = 300_000;
const TOKEN_KEY = "spancast-admin-token";
const SOURCES = { memory: "From memory", disk: "From disk", peer: "From peers", origin: "From origin" };
const UNKNOWN = "–";

/** @type {Map<string, Tracked>} */
const tracked = new Map();
const inOrder = new Intl.Collator("en", { numeric: true }).compare;
let token = withStorage((storage) => storage.getItem(TOKEN_KEY)) ?? "";
let shownAt = 0;
let hasDemo = false;

/**
 * A browser may forbid storage; the token then lasts until a reload.
 * @template T
 * @param {(storage: Storage) => T} use
 */
function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return undefined;
  }
}

// Figures

/** @param {number[]} numbers */
const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
/** @type {(...outcomes: string[]) => Metric} */
const withOutcome = (...outcomes) => (stats) => sum(outcomes.map((outcome) => stats.requests[outcome] ?? 0));
/** @type {(source: string) => Metric} */
const servedFrom = (source) => (stats) => stats.served_bytes[source] ?? 0;
const hits = withOutcome("hit", "stale");
const lookups = withOutcome("hit", "stale", "revalidated", "partial", "miss");
/** @type {Metric} */
const requests = (stats) => sum(Object.values(stats.requests));
/** @type {Metric} */
const served = (stats) => sum(Object.values(stats.served_bytes));
/** @type {Metric} */
const fetched = (stats) => stats.origin_received_bytes;
/** @type {Metric} */
const memoryUsed = (stats) => stats.memory_used_bytes;
/** @type {Metric} */
const memoryLimit = (stats) => stats.memory_limit_bytes;

/** @type {(nodes: Tracked[], read: Metric) => number} */
const total = (nodes, read) => sum(nodes.map(({ member }) => (member.vitals ? read(member.vitals) : 0)));

/**
 * Growth per second, by each node's own clock. `NaN` until one has reported twice.
 * @param {Tracked[]} nodes
 * @param {Metric} read
 */
function rate(nodes, read) {
  const rates = nodes.flatMap(({ samples }) => {
    if (samples.length < 2) return [];
    const first = samples[0].stats;
    const last = samples[samples.length - 1].stats;
    return [(read(last) - read(first)) / (last.uptime_seconds - first.uptime_seconds)];
  });
  return rates.length ? sum(rates) : NaN;
}

/**
 * @param {Sample[]} samples
 * @param {NodeStats | null} stats
 * @param {number} now
 * @returns {Sample[]}
 */
function withSample(samples, stats, now) {
  if (!stats) return [];
  const last = samples.at(-1)?.stats;
  if (last?.uptime_seconds === stats.uptime_seconds) return samples;
  const hasRestarted =
    last &&
    (stats.uptime_seconds < last.uptime_seconds ||
      [requests, fetched, ...Object.keys(SOURCES).map(servedFrom)].some((read) => read(stats) < read(last)));
  return [...(hasRestarted ? [] : samples.filter(({ at }) => now - at < RATE_WINDOW_MS)), { stats, at: now }];
}

/** @type {(members: Member[], now: number) => void} */
function track(members, now) {
  for (const [name, node] of tracked) {
    node.hasLeft = true;
    if (now - node.seenAt > REMEMBER_LEFT_MS) tracked.delete(name);
  }
  for (const member of members) {
    const samples = withSample(tracked.get(member.name)?.samples ?? [], member.vitals, now);
    tracked.set(member.name, { member, samples, seenAt: now, hasLeft: false });
  }
}

/** @type {(node: Tracked, epoch: number) => Health} */
function healthOf({ member, samples, seenAt, hasLeft }, epoch) {
  if (hasLeft) return { tone: "bad", health: "Left", details: [`last seen at ${clock(seenAt)}`] };
  const lag = epoch - member.epoch;
  const warnings = member.vitals?.troubles ?? [];
  const details = lag > 0 ? [`${counted(lag, "epoch")} behind`, ...warnings] : warnings;
  if (seenAt - (samples.at(-1)?.at ?? 0) > SILENT_MS) return { tone: "bad", health: "Silent", details };
  if (member.phase === "gone") return { tone: "bad", health: "Gone", details };
  if (member.phase === "draining") return { tone: "warn", health: "Draining", details };
  if (warnings.length) return { tone: "warn", health: "In trouble", details };
  return lag > 0 ? { tone: "warn", health: "Behind", details } : { tone: "good", health: "Healthy", details };
}

// Formatting

/**
 * @param {number} amount
 * @param {number} base
 * @param {string[]} units
 */
function scaled(amount, base, units) {
  if (!Number.isFinite(amount)) return UNKNOWN;
  let unit = 0;
  for (; amount >= 999.5 && unit < units.length - 1; unit++) amount /= base;
  return Number(amount.toFixed(amount < 100 ? 1 : 0)) + units[unit];
}

/** @param {number} amount */
const bytes = (amount) => scaled(amount, 1024, [" B", " KiB", " MiB", " GiB", " TiB", " PiB"]);
/** @param {number} amount */
const number = (amount) => scaled(amount, 1000, ["", "k", "M", "G", "T"]);
/** @param {string} amount */
const perSecond = (amount) => (amount === UNKNOWN ? amount : `${amount}/s`);
/** @param {number} share */
const percent = (share) => (Number.isFinite(share) ? `${(100 * share).toFixed(1)}%` : UNKNOWN);
const money = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 }).format;
/** @param {string[]} names */
const listed = (names) => [...names].sort(inOrder).join(", ");
/** @type {(count: number, noun: string) => string} */
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
/** @param {number} time */
const clock = (time) => new Date(time).toLocaleTimeString();

/** @param {number} seconds */
function duration(seconds) {
  const units = Object.entries({ d: 86400, h: 3600, min: 60 });
  const [unit, size] = units.find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${Math.floor(seconds / size)} ${unit}`;
}

// The document

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * @param {string} tag
 * @param {string} className
 * @param {(Node | string)[]} children
 */
function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), className ? { className } : {});
  made.append(...children);
  return made;
}

/**
 * Replaces only what differs, so that a selection, a tooltip or a screen reader's place outlasts an update.
 * @param {Node} parent
 * @param {(Node | string)[]} children
 */
function update(parent, children) {
  children.forEach((child, index) => {
    const old = parent.childNodes[index];
    const fresh = typeof child === "string" ? new Text(child) : child;
    if (!old) parent.appendChild(fresh);
    else if (old.cloneNode().isEqualNode(fresh.cloneNode())) update(old, [...fresh.childNodes]);
    else old.replaceWith(fresh);
  });
  while (parent.childNodes.length > children.length) parent.lastChild?.remove();
}

/** @param {string} text */
const small = (text) => element("small", "", text);

/** @param {[tone: string, share: number][]} shares */
function bar(shares) {
  const parts = shares.map(([tone, share]) => {
    const filled = element("span", tone);
    filled.style.width = `${Math.min(100 * share || 0, 100).toFixed(1)}%`;
    return filled;
  });
  return element("span", "bar", ...parts);
}

/** @type {(nodes: Tracked[], epoch: number) => HTMLElement[]} */
function totals(nodes, epoch) {
  /** @type {(title: string, figure: string, note: string, tone?: string, ...more: Node[]) => HTMLElement} */
  const tile = (title, figure, note, tone = "", ...more) =>
    element("div", "card", element("dt", "", title), element("dd", "", element("b", tone, figure), small(note), ...more));
  const healthy = nodes.filter((node) => healthOf(node, epoch).tone === "good").length;
  const left = tracked.size - nodes.length;
  const hit = total(nodes, hits);
  const lookedUp = total(nodes, lookups);
  const sent = total(nodes, served);
  const used = total(nodes, memoryUsed);
  const limit = total(nodes, memoryLimit);
  const sources = bar(Object.keys(SOURCES).map((source) => [source, total(nodes, servedFrom(source)) / sent]));
  const tone = !healthy ? "bad" : healthy < nodes.length ? "warn" : "";
  return [
    tile("Healthy nodes", `${healthy} of ${nodes.length}`, left ? `${left} left recently` : `at epoch ${epoch}`, tone),
    tile("Hit ratio", percent(hit / lookedUp), `${number(hit)} of ${number(lookedUp)}`, "", bar([["", hit / lookedUp]])),
    tile("Requests", perSecond(number(rate(nodes, requests))), `${number(total(nodes, requests))} in all`),
    tile("Sent to viewers", perSecond(bytes(rate(nodes, served))), `${bytes(sent)} in all`, "", sources),
    tile("Fetched from origin", perSecond(bytes(rate(nodes, fetched))), `${bytes(total(nodes, fetched))} in all`),
    tile("Memory used", bytes(used), `of ${bytes(limit)}`, "", bar([["", used / limit]])),
  ];
}

/** @type {(node: Tracked, epoch: number, showsPlacement: boolean) => HTMLElement} */
function row(node, epoch, showsPlacement) {
  const { name, url, placement } = node.member;
  const stats = node.hasLeft ? null : node.member.vitals;
  const { tone, health, details } = healthOf(node, epoch);
  const heading = Object.assign(element("th", "", name, small(url)), { scope: "row" });
  const placesBlocks = placement !== "pool" && placement !== "edge";
  const kept = stats && placesBlocks ? `, ${bytes(stats.kept_bytes)} kept` : "";
  if (showsPlacement) heading.append(element("small", "placement", placement + kept));
  const age = stats ? [`up ${duration(stats.uptime_seconds)}, v${stats.version}`] : [];
  const state = element("td", "", element("span", `state ${tone}`, health), ...[...details, ...age].map(small));
  if (!stats) return element("tr", "", heading, state);

  /** @type {(label: string, isIdle: boolean, figure: string, note: string) => HTMLElement} */
  const cell = (label, isIdle, figure, note) => {
    const made = element("td", isIdle ? "idle" : "", figure, small(note));
    made.dataset.label = label;
    return made;
  };
  /** @type {(label: string, read: Metric, format: (amount: number) => string) => HTMLElement} */
  const flow = (label, read, format) => {
    const speed = rate([node], read);
    return cell(label, !speed, perSecond(format(speed)), `${format(read(stats))} in all`);
  };
  const hit = hits(stats);
  const lookedUp = lookups(stats);
  const figures = [
    cell("Hit ratio", !lookedUp, percent(hit / lookedUp), `${number(hit)} of ${number(lookedUp)}`),
    flow("Requests", requests, number),
    ...Object.entries(SOURCES).map(([source, label]) => flow(label, servedFrom(source), bytes)),
    cell("Memory used", false, bytes(memoryUsed(stats)), `of ${bytes(memoryLimit(stats))}`),
  ];
  return element("tr", "", heading, state, ...figures);
}

/** @type {(nodes: number, links: number) => string} */
function treeSummary(nodes, links) {
  if (nodes === 0) return "No node has joined. Start one with spancast serve --manager URL.";
  if (nodes === 1) return "One node, so no links yet.";
  const split = nodes - links > 1 ? ` They form ${nodes - links} separate trees, with no measured link between them.` : "";
  return `${nodes} nodes, and each link's round trip.${split}`;
}

/**
 * Each route's groups, and the nodes that they leave out.
 * @param {Group[]} groups
 * @param {string[]} names The nodes whose placement is `group`.
 */
function routes(groups, names) {
  /** @param {Group[]} among */
  const leftOut = (among) => {
    const alone = names.filter((name) => !among.some(({ members }) => members.includes(name)));
    return alone.length ? [element("p", "", `In no group, and caching alone: ${listed(alone)}`)] : [];
  };
  /** @param {Group} group */
  const title = ({ route, origin }) => `${route} from ${origin}`;
  /** @param {Group} group */
  const item = ({ head, members }) => element("li", "", listed(members), small(`head: ${head}`));
  if (!groups.length) return leftOut([]);
  return [...new Set(groups.map(title))].sort(inOrder).map((route) => {
    const own = groups.filter((group) => title(group) === route);
    return element("div", "", element("h3", "", route), element("ul", "", ...own.map(item)), ...leftOut(own));
  });
}

/** @param {Budget} budget */
function budgetSummary({ limit, spend, mean_spend, queue, slots }) {
  const spent = `Nodes spend ${money(spend)} an hour now, and ${money(mean_spend)} on average over ${counted(slots, "slot")}.`;
  return `${spent} ${limit === null ? "There is no limit." : `The budget is ${money(limit)}, and the queue ${money(queue)}.`}`;
}

/** @param {Topology} topology */
function show({ epoch, nodes: members, tree, groups, budget, demo }) {
  shownAt = Date.now();
  track(members, shownAt);
  const known = [...tracked.values()].sort((a, b) => inOrder(a.member.name, b.member.name));
  const nodes = known.filter((node) => !node.hasLeft);
  byId("cluster").hidden = false;
  byId("demo").hidden = !demo;
  update(byId("totals"), totals(nodes, epoch));
  const showsPlacement = members.some(({ placement }) => placement !== "pool");
  update(byId("nodes"), known.map((node) => row(node, epoch, showsPlacement)));
  const grouping = members.filter(({ placement }) => placement === "group").map(({ name }) => name);
  byId("groups").hidden = !grouping.length;
  update(byId("routes"), routes(groups, grouping));
  byId("budget").hidden = !budget;
  update(byId("spend"), budget ? [budgetSummary(budget)] : []);
  update(byId("tree-summary"), [treeSummary(nodes.length, tree.length)]);
  const vertices = nodes.map((node) => {
    const { name } = node.member;
    return { name, isHead: groups.some(({ head }) => head === name), ...healthOf(node, epoch) };
  });
  update(byId("tree"), nodes.length ? [drawTree(vertices, tree, byId("tree").clientWidth)] : []);
  if (demo && !hasDemo) startDemo(demo.path);
  hasDemo ||= Boolean(demo);
}

/** @type {(tone: Health["tone"], connection: string, notice?: string) => void} */
function announce(tone, connection, notice) {
  byId("connection").className = `state ${tone}`;
  byId("cluster").classList.toggle("stale", tone !== "good");
  update(byId("connection"), [connection]);
  update(byId("notice"), notice ? [notice] : []);
}

/** @type {(connection: string, cause: string) => void} */
function announceFailure(connection, cause) {
  const age = byId("cluster").hidden ? "" : ` The figures below are from ${clock(shownAt)}.`;
  announce("bad", connection, `${cause} This page keeps trying.${age}`);
}

// The manager

/** @param {string} value */
function setToken(value) {
  token = value;
  withStorage((storage) => (value ? storage.setItem(TOKEN_KEY, value) : storage.removeItem(TOKEN_KEY)));
}

/** Shows the login form, and resolves when the visitor has submitted a token. */
async function askForToken() {
  const form = byId("login");
  const field = /** @type {HTMLInputElement} */ (byId("token"));
  announce("warn", "Locked", token ? "The manager refused that token." : undefined);
  setToken("");
  byId("cluster").hidden = true;
  form.hidden = false;
  field.focus();
  await new Promise((submitted) => {
    form.onsubmit = (event) => {
      event.preventDefault();
      submitted(undefined);
    };
  });
  setToken(field.value.trim());
  field.value = "";
  form.hidden = true;
}

/** The manager's response, or `undefined` if there was none. */
async function fetchTopology() {
  // `fetch` refuses header characters above U+00FF, so the token is sent as its UTF-8 bytes.
  const encoded = String.fromCharCode(...new TextEncoder().encode(token));
  const headers = new Headers(token ? { Authorization: `Bearer ${encoded}` } : {});
  try {
    const response = await fetch("v1/topology", { headers, cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
    return { status: response.status, body: await response.text() };
  } catch {
    return undefined;
  }
}

async function poll() {
  let pause = POLL_MS;
  try {
    const response = await fetchTopology();
    if (!response) {
      announceFailure("Unreachable", "The manager does not answer.");
    } else if (response.status === 401) {
      await askForToken();
      pause = 0;
    } else if (response.status === 503) {
      announceFailure("No leader", "No manager leads the cluster at the moment. Nodes keep serving with their last routing tables.");
    } else if (response.status !== 200) {
      announceFailure("Error", `The manager responded with status ${response.status}.`);
    } else {
      show(JSON.parse(response.body));
      announce("good", "Live");
    }
  } catch (failure) {
    announceFailure("Error", `The manager's response cannot be shown (${failure}).`);
  }
  setTimeout(poll, pause);
}

poll();
