// Draws a tree, or a forest, in SVG. Each tree hangs from its centre, and nodes of one depth are at
// least a lane apart. A link's round trip is written in its child's lane, so no two labels meet.

/** @typedef {{ a: string, b: string, rtt_ms: number }} Link */
/** @typedef {{ name: string, tone: string, health: string, isHead: boolean }} Vertex */
/** @typedef {{ vertex: Vertex, depth: number, lane: number, up?: { parent: Placed, rttMs: number } }} Placed */
/** @typedef {Map<string, Map<string, number>>} Neighbours */

const MAX_LABEL_LENGTH = 20;
/** Sizes in the drawing's units, for the fonts that page.css gives it. */
const NAME_LETTER = 7.9;
const RTT_LETTER = 6.7;
const NODE_HEIGHT = 28;
const RTT_HEIGHT = 16;
const RTT_WIDTH = 56;
const GAP = 12;
/** Past these the drawing is not scaled: it would be clumsy, or too small to read. It scrolls instead. */
const MIN_SCALE = 0.85;
const MAX_SCALE = 1.35;

/** @param {number} ms */
export function milliseconds(ms) {
  return `${ms.toFixed(ms < 1 ? 2 : ms < 100 ? 1 : 0)} ms`;
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...children);
  return made;
}

/**
 * Host names tend to differ at one end or the other, so the middle is cut out.
 * @param {string} name
 */
function shortened(name) {
  const letters = [...name];
  const half = MAX_LABEL_LENGTH / 2;
  return letters.length > MAX_LABEL_LENGTH ? [...letters.slice(0, half), "…", ...letters.slice(1 - half)].join("") : name;
}

/**
 * The path between a node and the node that is the most links away, furthest node first.
 * @param {string} start
 * @param {Neighbours} neighbours
 */
function longestPath(start, neighbours) {
  const paths = new Map([[start, [start]]]);
  let longest = [start];
  for (const [name, path] of paths) {
    longest = path;
    for (const next of neighbours.get(name)?.keys() ?? []) if (!paths.has(next)) paths.set(next, [next, ...path]);
  }
  return longest;
}

/**
 * Moves each branch as near to those before it as leaves a lane between them at every depth. The first stays.
 * @param {Placed[][]} branches
 */
function pack(branches) {
  /** @type {number[]} */
  const lastLanes = [];
  for (const branch of branches) {
    const overlaps = branch.filter((it) => it.depth in lastLanes).map((it) => lastLanes[it.depth] + 1 - it.lane);
    const shift = overlaps.length ? Math.max(...overlaps) : 0;
    for (const node of branch) {
      node.lane += shift;
      lastLanes[node.depth] = node.lane;
    }
  }
  return branches.flat();
}

/**
 * @param {Vertex[]} vertices
 * @param {Link[]} links
 * @returns {Placed[]}
 */
function place(vertices, links) {
  /** @type {Neighbours} */
  const neighbours = new Map(vertices.map(({ name }) => [name, new Map()]));
  for (const { a, b, rtt_ms } of links.filter(({ a, b }) => neighbours.has(a) && neighbours.has(b))) {
    neighbours.get(a)?.set(b, rtt_ms);
    neighbours.get(b)?.set(a, rtt_ms);
  }
  const seen = new Set();

  /** @type {(vertex: Vertex, up?: Placed["up"]) => Placed[]} */
  const hang = (vertex, up) => {
    const here = { vertex, depth: up ? up.parent.depth + 1 : 0, lane: 0, up };
    seen.add(vertex.name);
    const branches = vertices.flatMap((child) => {
      const rttMs = neighbours.get(vertex.name)?.get(child.name);
      return rttMs === undefined || seen.has(child.name) ? [] : [hang(child, { parent: here, rttMs })];
    });
    const below = pack(branches);
    if (below.length) here.lane = (branches[0][0].lane + branches[branches.length - 1][0].lane) / 2;
    return [here, ...below];
  };

  const trees = vertices.flatMap((vertex) => {
    if (seen.has(vertex.name)) return [];
    const across = longestPath(longestPath(vertex.name, neighbours)[0], neighbours);
    return [hang(vertices.find(({ name }) => name === across[across.length >> 1]) ?? vertex)];
  });
  return pack(trees);
}

/**
 * The drawing runs downward, unless that is too wide and it is narrower sideways.
 * @param {Vertex[]} vertices At least one.
 * @param {Link[]} links
 * @param {number} availableWidth The width to fit, in pixels.
 */
export function drawTree(vertices, links, availableWidth) {
  const placed = place(vertices, links);
  const firstLane = Math.min(...placed.map((it) => it.lane));
  for (const node of placed) node.lane -= firstLane;
  const nodeWidth = Math.max(...vertices.map(({ name }) => shortened(name).length * NAME_LETTER + 20), 48);
  const lanes = Math.max(...placed.map((it) => it.lane));
  const depth = Math.max(...placed.map((it) => it.depth));
  const downward = { lane: Math.max(nodeWidth, RTT_WIDTH) + GAP, level: NODE_HEIGHT + RTT_HEIGHT + 3 * GAP };
  const sideways = { lane: NODE_HEIGHT + GAP / 2, level: nodeWidth + RTT_WIDTH + 3 * GAP };
  const isDownward =
    (lanes + 1) * downward.lane * MIN_SCALE <= availableWidth || lanes * downward.lane <= depth * sideways.level;
  const step = isDownward ? downward : sideways;
  /** @type {(lane: number, along: number) => [number, number]} */
  const point = (lane, along) => (isDownward ? [lane * step.lane, along] : [along, lane * step.lane]);
  const [nodeReach, rttReach] = isDownward ? [NODE_HEIGHT / 2, RTT_HEIGHT / 2] : [nodeWidth / 2, RTT_WIDTH / 2];

  /** @type {(kind: string, at: [number, number], width: number, height: number, text: string, title: string) => Element} */
  const label = (kind, at, width, height, text, title) =>
    shape(
      "g",
      { class: kind, transform: `translate(${at})`, role: "img" },
      shape("title", {}, title),
      shape("rect", { x: -width / 2, y: -height / 2, width, height, rx: height / 2 }),
      shape("text", {}, text),
    );

  const lines = [];
  const labels = [];
  for (const { vertex, depth, lane, up } of placed) {
    const along = depth * step.level;
    if (up) {
      const start = along - step.level + nodeReach;
      const corners = [point(up.parent.lane, start), point(up.parent.lane, start + GAP), point(lane, start + GAP)];
      lines.push(shape("path", { d: `M${[...corners, point(lane, along - nodeReach)].join("L")}` }));
      const rtt = milliseconds(up.rttMs);
      const at = point(lane, along - nodeReach - GAP - rttReach);
      const title = `${up.parent.vertex.name} to ${vertex.name}: ${rtt}`;
      labels.push(label("rtt", at, rtt.length * RTT_LETTER + 6, RTT_HEIGHT, rtt, title));
    }
    const [kind, role] = vertex.isHead ? ["node head", ", head of a group"] : ["node", ""];
    const text = shortened(vertex.name);
    const title = `${vertex.name}: ${vertex.health}${role}`;
    labels.push(label(`${kind} ${vertex.tone}`, point(lane, along), nodeWidth, NODE_HEIGHT, text, title));
  }

  const [right, bottom] = point(lanes, depth * step.level);
  const marginX = downward.lane / 2;
  const marginY = (NODE_HEIGHT + GAP) / 2;
  const width = right + 2 * marginX;
  const height = bottom + 2 * marginY;
  const scale = Math.min(Math.max(availableWidth / width, MIN_SCALE), depth > 3 || lanes > 7 ? 1 : MAX_SCALE);
  const size = { width: Math.floor(width * scale), height: Math.floor(height * scale) };
  return shape("svg", { viewBox: `${-marginX} ${-marginY} ${width} ${height}`, ...size }, ...lines, ...labels);
}
