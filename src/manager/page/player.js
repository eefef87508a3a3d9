// The demo's player: probes the nodes, plays the clip from the nearest, and says where the bytes came from.

import { milliseconds } from "./tree.js";

/** @typedef {typeof import("../steering/spancast.js")} Steering */
/** @typedef {import("../steering/spancast.js").Probed} Probed */
/** @typedef {{ tone: string, message: string, cacheStatus?: string }} Play */

/**
 * A video element hides a response's headers, so the page fetches this much itself. A file that fits is
 * played from those very bytes; the element streams any other.
 */
const FIRST_BYTES = 1 << 20;
const PLAYLIST = /\.(m3u8|mpd)$/i;
const PLAYS_SHOWN = 3;
const RETRY_MS = 2000;

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const video = /** @type {HTMLVideoElement} */ (byId("video"));
let current = new AbortController();

/** @type {(tag: string, textContent: string, className?: string) => HTMLElement} */
const text = (tag, textContent, className = "") => Object.assign(document.createElement(tag), { textContent, className });

/** @type {(name: string, response: Response) => Play} */
function explain(name, response) {
  const cacheStatus = response.headers.get("Cache-Status") ?? "";
  const parameters = cacheStatus.split(/\s*;\s*/);
  const explanations = [
    ["fwd-status=304", "memory", "had a copy, and checked it"],
    ["detail=origin", "origin", "fetched it from the origin"],
    ["detail=peer", "peer", "fetched it from a peer"],
    ["detail=disk", "disk", "had it on disk"],
    ["hit", "memory", "had it in memory"],
    ["detail=stale-if-error", "memory", "had a stale copy"],
  ];
  if (!response.ok) return { tone: "bad", message: `Node ${name} responded with status ${response.status}`, cacheStatus };
  const [, tone, message] = explanations.find(([sign]) => parameters.includes(sign)) ?? ["", "origin", "passed it on"];
  return { tone, message: `Node ${name} ${message}`, cacheStatus };
}

/** @param {Play} play */
function record({ tone, message, cacheStatus }) {
  const entry = document.createElement("li");
  entry.append(text("span", message, `key ${tone}`), text("code", cacheStatus ?? ""));
  byId("plays").prepend(entry);
  byId("plays").children[PLAYS_SHOWN]?.remove();
}

/** @type {(node: Probed, path: string) => Promise<void>} */
async function play({ name, url }, path) {
  current.abort();
  current = new AbortController();
  const { signal } = current;
  try {
    // The browser's cache is skipped. Without a Cache-Control of our own, the browser would send
    // no-cache, and the node would revalidate too.
    const headers = { Range: `bytes=0-${FIRST_BYTES - 1}`, "Cache-Control": "no-transform" };
    const response = await fetch(url + path, { headers, cache: "no-store", signal });
    const length = Number(response.headers.get("Content-Range")?.split("/")[1]);
    // A playlist cannot be played from a blob, because its relative URLs need its real URL.
    const whole = response.ok && length <= FIRST_BYTES && !PLAYLIST.test(path) ? await response.blob() : null;
    if (!whole) await response.body?.cancel();
    signal.throwIfAborted();
    record(explain(name, response));
    if (!response.ok) return;
    URL.revokeObjectURL(video.src);
    video.src = whole ? URL.createObjectURL(whole) : url + path;
  } catch {
    if (!signal.aborted) record({ tone: "bad", message: `Node ${name} does not respond` });
  }
}

/** @type {(node: Probed, path: string) => HTMLElement} */
function choice(node, path) {
  const button = text("button", `Node ${node.name}`);
  button.append(text("small", milliseconds(node.rttMs)));
  button.onclick = () => {
    for (const other of byId("choices").children) other.setAttribute("aria-pressed", String(other === button));
    play(node, path);
  };
  return button;
}

/** @param {string} path */
export async function startDemo(path) {
  byId("picked").textContent ||= "Probing the nodes…";
  const steering = /** @type {Promise<Steering>} */ (import(new URL("../spancast.js", import.meta.url).href));
  const ranked = await steering.then(({ rank }) => rank()).catch(() => []);
  if (!ranked.length) {
    byId("picked").textContent = "No node responds to this browser's probes. Still trying…";
    setTimeout(startDemo, RETRY_MS, path);
    return;
  }
  byId("picked").textContent = `Your browser's probes picked node ${ranked[0].name}, the nearest. Try another.`;
  video.autoplay = !matchMedia("(prefers-reduced-motion: reduce)").matches;
  video.onerror = () => record({ tone: "bad", message: `This browser cannot play ${path} by itself` });
  const choices = ranked.map((node) => choice(node, path));
  byId("choices").replaceChildren(...choices);
  choices[0].click();
}
