// Picks the nearest spancast node from a browser.
//
//   import { pick } from "https://manager.example/spancast.js";
//   video.src = (await pick()).url + "/film.mp4";

/** @typedef {{ name: string, url: string }} Listed */
/** @typedef {Listed & { rttMs: number }} Probed */
/** @typedef {{ manager?: string, timeoutMs?: number }} Options */

const PROBES = 3;
const MOST_NODES = 32;
/** Once one node has answered every probe, the others get this long to finish. */
const GRACE_MS = 200;

/**
 * The least round trip of a few, or `Infinity`. The first also pays for the connection.
 * @param {Listed} node
 * @param {AbortSignal} signal
 * @returns {Promise<number>}
 */
async function probe(node, signal) {
  let least = Infinity;
  for (let count = 0; count < PROBES; count++) {
    const began = performance.now();
    const reply = await fetch(`${node.url}/.well-known/spancast/ping`, { cache: "no-store", signal }).catch(() => null);
    if (reply?.status !== 204) break;
    least = Math.min(least, performance.now() - began);
  }
  return least;
}

/**
 * The nodes that answer, nearest first. The manager is told the times, and steers this network by them.
 * @param {Options} [options] `manager` defaults to the one that served this script.
 * @returns {Promise<Probed[]>}
 */
export async function rank({ manager = new URL(".", import.meta.url).href, timeoutMs = 2000 } = {}) {
  const base = manager.replace(/\/+$/, "");
  const reply = await fetch(`${base}/v1/nodes`, { signal: AbortSignal.timeout(timeoutMs) });
  if (!reply.ok) throw new Error(`spancast: the manager answered ${reply.status}`);
  const { nodes } = /** @type {{ nodes: Listed[] }} */ (await reply.json());

  const stop = new AbortController();
  const timers = [setTimeout(() => stop.abort(), timeoutMs)];
  const probed = await Promise.all(
    nodes.slice(0, MOST_NODES).map(async (node) => {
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
