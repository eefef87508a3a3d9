// Picks the nearest spancast node from a browser.
//
//   import { pick } from "https://manager.example/spancast.js";
//   video.src = (await pick()).url + "/film.mp4";

/** @typedef {{ name: string, url: string }} Listed */
/** @typedef {Listed & { rttMs: number }} Probed */
/** @typedef {{ manager?: string, timeoutMs?: number }} Options */

const PROBES = 3;
const MAX_NODES = 32;
/** Once one node has responded to every probe, the others get this long to finish. */
const GRACE_MS = 200;

/**
 * The shortest round-trip time of a few probes, or `Infinity`. The first also pays for connecting.
 * @param {Listed} node
 * @param {AbortSignal} signal
 * @returns {Promise<number>}
 */
async function probe(node, signal) {
  let shortest = Infinity;
  for (let count = 0; count < PROBES; count++) {
    const started = performance.now();
    const response = await fetch(`${node.url}/.well-known/spancast/ping`, { cache: "no-store", signal }).catch(() => null);
    if (response?.status !== 204) break;
    shortest = Math.min(shortest, performance.now() - started);
  }
  return shortest;
}

/**
 * The nodes that respond, nearest first. The times are reported to the manager, which steers this network by them.
 * @param {Options} [options] `manager` defaults to the one that served this script.
 * @returns {Promise<Probed[]>}
 */
export async function rank({ manager = new URL(".", import.meta.url).href, timeoutMs = 2000 } = {}) {
  const base = manager.replace(/\/+$/, "");
  const response = await fetch(`${base}/v1/nodes`, { signal: AbortSignal.timeout(timeoutMs) });
  if (!response.ok) throw new Error(`spancast: the manager responded with ${response.status}`);
  const { nodes } = /** @type {{ nodes: Listed[] }} */ (await response.json());

  const stop = new AbortController();
  const timers = [setTimeout(() => stop.abort(), timeoutMs)];
  const probed = await Promise.all(
    nodes.slice(0, MAX_NODES).map(async (node) => {
      const rttMs = await probe(node, stop.signal);
      if (rttMs < Infinity) timers.push(setTimeout(() => stop.abort(), GRACE_MS));
      return { ...node, rttMs };
    }),
  );
  timers.forEach(clearTimeout);

  const ranked = probed.filter((node) => node.rttMs < Infinity).sort((a, b) => a.rttMs - b.rttMs);
  const body = JSON.stringify({ rtt_ms: Object.fromEntries(ranked.map((node) => [node.name, node.rttMs])) });
  fetch(`${base}/v1/rtt`, { method: "POST", body, keepalive: true }).catch(() => null);
  return ranked;
}

/**
 * The nearest node.
 * @param {Options} [options]
 * @returns {Promise<Probed>}
 */
export async function pick(options) {
  const [nearest] = await rank(options);
  if (!nearest) throw new Error("spancast: no node answers");
  return nearest;
}
