// The demo's player: probes the nodes, plays the clip from the nearest, and says where the bytes came from.

import { milliseconds } from "./tree.js";

/** @typedef {typeof import("../steering/spancast.js")} Steering */
/** @typedef {import("../steering/spancast.js").Probed} Probed */
/** @typedef {{ tone: string, story: string, cacheStatus?: string }} Play */

/**
 * A video element hides a reply's headers, so the page fetches this much itself. A file that fits is
 * played from those very bytes; the element streams any other.
 */
const FIRST_BYTES = 1 << 20;
const PLAYLIST = /\.(m3u8|mpd)$/i;
const PLAYS_SHOWN = 3;
const RETRY_MS = 2000;

/** @param {string} id */
const part = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const video = /** @type {HTMLVideoElement} */ (part("video"));
let current = new AbortController();

/** @type {(tag: string, textContent: string, className?: string) => HTMLElement} */
const text = (tag, textContent, className = "") => Object.assign(document.createElement(tag), { textContent, className });

/** @type {(name: string, reply: Response) => Play} */
function explain(name, reply) {
  const cacheStatus = reply.headers.get("Cache-Status") ?? "";
  const parameters = cacheStatus.split(/\s*;\s*/);
  const stories = [
    ["fwd-status=304", "memory", "had a copy, and checked it"],
    ["detail=origin", "origin", "fetched it from the origin"],
    ["detail=peer", "peer", "fetched it from a peer"],
    ["detail=disk", "disk", "had it on disk"],
    ["hit", "memory", "had it in memory"],
    ["detail=stale-if-error", "memory", "had a stale copy"],
  ];
  if (!reply.ok) return { tone: "bad", story: `Node ${name} answered with status ${reply.status}`, cacheStatus };
  const [, tone, story] = stories.find(([sign]) => parameters.includes(sign)) ?? ["", "origin", "passed it on"];
  return { tone, story: `Node ${name} ${story}`, cacheStatus };
}

/** @param {Play} play */
function record({ tone, story, cacheStatus }) {
  const entry = document.createElement("li");
  entry.append(text("span", story, `key ${tone}`), text("code", cacheStatus ?? ""));
  part("plays").prepend(entry);
  part("plays").children[PLAYS_SHOWN]?.remove();
}

/** @type {(node: Probed, path: string) => Promise<void>} */
async function play({ name, url }, path) {
  current.abort();
  const { signal } = (current = new AbortController());
  try {
    // The browser's cache is skipped. Unless given a Cache-Control, it would ask the node to skip its own too.
    const headers = { Range: `bytes=0-${FIRST_BYTES - 1}`, "Cache-Control": "no-transform" };
    const reply = await fetch(url + path, { headers, cache: "no-store", signal });
    const length = Number(reply.headers.get("Content-Range")?.split("/")[1]);
    // A playlist's relative URLs need its own.
    const whole = reply.ok && length <= FIRST_BYTES && !PLAYLIST.test(path) ? await reply.blob() : null;
    if (!whole) await reply.body?.cancel();
    signal.throwIfAborted();
    record(explain(name, reply));
    if (!reply.ok) return;
    URL.revokeObjectURL(video.src);
    video.src = whole ? URL.createObjectURL(whole) : url + path;
  } catch {
    if (!signal.aborted) record({ tone: "bad", story: `Node ${name} does not answer` });
  }
}

/** @type {(node: Probed, path: string) => HTMLElement} */
function choice(node, path) {
  const button = text("button", `Node ${node.name}`);
  button.append(text("small", milliseconds(node.rttMs)));
  button.onclick = () => {
    for (const other of part("choices").children) other.setAttribute("aria-pressed", String(other === button));
    play(node, path);
  };
  return button;
}

/** @param {string} path */
export async function startDemo(path) {
  part("picked").textContent ||= "Probing the nodes…";
  const steering = /** @type {Promise<Steering>} */ (import(new URL("../spancast.js", import.meta.url).href));
  const ranked = await steering.then(({ rank }) => rank()).catch(() => []);
  if (!ranked.length) {
    part("picked").textContent = "No node answers this browser's probes. Still trying…";
    setTimeout(startDemo, RETRY_MS, path);
    return;
  }
  part("picked").textContent = `Your browser's probes picked node ${ranked[0].name}, the nearest. Try another.`;
  video.autoplay = !matchMedia("(prefers-reduced-motion: reduce)").matches;
  video.onerror = () => record({ tone: "bad", story: `This browser cannot play ${path} by itself` });
  const choices = ranked.map((node) => choice(node, path));
  part("choices").replaceChildren(...choices);
  choices[0].click();
}
