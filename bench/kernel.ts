// Nanoseconds a packet in the XDP program, path by path, beside Katran's on the same traffic.
import { writeFileSync } from 'node:fs';
import { katran } from './katran.js';
import { emptyProgram, ours, type Path } from './paths.js';
import { plotSvg } from './plot.js';
import { median, printTable, ratios, withSpread } from './report.js';
import { timeRounds, type Entrant } from './rounds.js';
import type { Shape } from './traffic.js';
import { BUSY_FLOWS, samplesNeeded, SLOW_FLOWS, type Contender, type Traffic } from './workload.js';

type Rows = Record<string, Path>;

const slow = { flows: SLOW_FLOWS };
const busy = { flows: BUSY_FLOWS };

const MAIN_ROWS: Rows = {
  'Clear CID, ipip, slow flows': slow,
  'Single-pass CID, ipip, slow flows': { ...slow, cid: 'single-pass' },
  'Four-pass CID, ipip, slow flows': { ...slow, cid: 'four-pass' },
  'Random CIDs, ipip, slow flows': { ...slow, cid: 'random' },
  'Clear CID, nat, to the server, slow flows': { ...slow, forward: 'nat' },
  'Clear CID, nat, reply, slow flows': { ...slow, forward: 'nat', pattern: 'reply' },
  'TCP, ipip, slow flows': { ...slow, tcp: true },
  'A mix of a million flows, four-pass CID': { flows: 1_000_000, cid: 'four-pass', pattern: 'mix' },
  'A new flow in every packet, tables full': { ...slow, pattern: 'new' },
  'Clear CID, ipip, busy flows': busy,
  'Four-pass CID, ipip, busy flows': { ...busy, cid: 'four-pass' },
  'TCP, ipip, busy flows': { ...busy, tcp: true },
  'A fresh clear CID in every packet, busy flows': { ...busy, pattern: 'fresh' },
  'A fresh four-pass CID in every packet, busy flows': { ...busy, cid: 'four-pass', pattern: 'fresh' },
};

const joined = { ...slow, forward: 'join' };

const JOIN_ROWS: Rows = {
  'Clear CID, join, slow flows': joined,
  'Random CIDs, join, slow flows': { ...joined, cid: 'random' },
  'TCP, join, slow flows': { ...joined, tcp: true },
  'Single-pass CID, join, slow flows': { ...joined, cid: 'single-pass' },
  'Four-pass CID, join, slow flows': { ...joined, cid: 'four-pass' },
  'A new flow in every packet, join': { ...joined, cid: 'random', pattern: 'new' },
  'Random CIDs, join, busy flows': { ...joined, ...busy, cid: 'random' },
};

const IPV4_ROWS: Rows = { 'A reply, join, slow flows': { ...joined, pattern: 'reply' } };

/** IPv4 has the same tree, but too few documentation addresses to fill it. */
const IPV6_ROWS: Rows = {
  'Clear CID, ipip, 200,000 prefixes denied, slow flows': { ...slow, denied: 200_000 },
};

const MORE_ROWS: Rows = {
  'Clear CID, l2, busy flows': { ...busy, forward: 'l2' },
  'Clear CID, gue, busy flows': { ...busy, forward: 'gue' },
  'Clear CID, nat, busy flows': { ...busy, forward: 'nat' },
  'Clear CID, dnat, busy flows': { ...busy, forward: 'dnat' },
  'Clear CID, 1,024 services and 16,384 servers, busy flows': { ...busy, services: 1024, servers: 16 },
  'Clear CID, every other feature in use, busy flows': { ...busy, everyFeature: true },
  'A new flow in every packet, nat, tables full': { ...slow, forward: 'nat', pattern: 'new' },
  'A new flow in every packet, nat, ports full': {
    flows: 65_536,
    forward: 'nat',
    pattern: 'new',
    fewPorts: true,
  },
  "The host's own UDP": { ...busy, pattern: 'not ours' },
};

const ROWS_BESIDE_TCP: Rows = {
  'Clear CID, ipip, slow flows': slow,
  'Four-pass CID, ipip, slow flows': { ...slow, cid: 'four-pass' },
  'Clear CID, ipip, busy flows': busy,
  'Clear CID, nat, busy flows': { ...busy, forward: 'nat' },
};

const PLOTTED: Record<string, Partial<Path>> = {
  'Clear CID': {},
  'Four-pass CID': { cid: 'four-pass' },
  nat: { forward: 'nat' },
};
const PLOTTED_FLOWS = [4096, 16_384, 65_536, 262_144, 1_048_576];

const SLOW_FLOWS_IN_ROUND = 3 * SLOW_FLOWS;

export interface KernelBench {
  rounds: number;
  /** The path of Katran's object. */
  katran?: string;
  /** A pattern for the rows to time. */
  paths?: string;
  families: readonly number[];
}

/** Katran neither decrypts nor translates, so its clear CID over IPIP stands beside those. */
function katransTraffic({ flows, pattern, tcp, cid }: Path): [Traffic, routable: boolean] {
  const shared = pattern === 'new' || pattern === 'mix' ? pattern : undefined;
  return [{ flows, pattern: shared, tcp }, cid !== 'random'];
}

interface Times {
  ours: number[];
  katran?: number[];
}

/** So few paths take turns that a round fits in a second, which is how often a slow flow sends. */
function measure(shape: Shape, paths: readonly Path[], options: KernelBench): Times[] {
  const times: Times[] = [];
  let group: Path[] = [];
  for (const [index, path] of paths.entries()) {
    group.push(path);
    const slowFlows = group.reduce((sum, { flows }) => sum + flows, 0);
    if (slowFlows < SLOW_FLOWS_IN_ROUND && index < paths.length - 1) continue;
    times.push(...measureInTurns(shape, group, options));
    group = [];
  }
  return times;
}

function measureInTurns(shape: Shape, paths: readonly Path[], options: KernelBench): Times[] {
  const overheads = new Map<string, Contender>();
  const entrants = new Map<string, Entrant>();
  const enter = (key: string, traffic: Traffic, make: () => Contender): number => {
    const size = `${traffic.pattern === 'new'} ${samplesNeeded(traffic)}`;
    const overhead = overheads.get(size) ?? emptyProgram(shape, traffic);
    overheads.set(size, overhead);
    if (!entrants.has(key)) entrants.set(key, { traffic, contender: make(), overhead });
    return [...entrants.keys()].indexOf(key);
  };
  const places = paths.map((path, index) => {
    const theirs = katransTraffic(path);
    const { katran: object } = options;
    return [
      enter(String(index), path, () => ours(shape, path)),
      object ? enter(JSON.stringify(theirs), theirs[0], () => katran(object, shape, ...theirs)) : -1,
    ];
  });
  const times = timeRounds([...entrants.values()], options.rounds);
  [...overheads.values(), ...[...entrants.values()].map(({ contender }) => contender)].forEach((each) =>
    each.close(),
  );
  return places.map(([mine, theirs]) => ({ ours: times[mine], katran: times[theirs] }));
}

function chosen(rows: Rows, pattern = ''): [string, Path][] {
  return Object.entries(rows).filter(([name]) => new RegExp(pattern).test(name));
}

function table(title: string, shape: Shape, all: Rows, options: KernelBench): void {
  const rows = chosen(all, options.paths);
  if (rows.length === 0) return;
  const results = measure(
    shape,
    rows.map(([, path]) => path),
    options,
  );
  printTable(
    title,
    ['Path', 'ns a packet', 'Katran', 'Ratio'],
    results.map(({ ours, katran }, index) => [
      rows[index][0],
      withSpread(ours, 0),
      katran ? withSpread(katran, 0) : '',
      katran ? withSpread(ratios(ours, katran), 2) : '',
    ]),
  );
}

/** Each path takes turns with itself in a service that has TCP too. */
function tableOfTcpsCost(shape: Shape, { rounds, families, paths }: KernelBench): void {
  const rows = chosen(ROWS_BESIDE_TCP, paths).map(([name, path]) => {
    const withTcp = { ...path, alone: true, settings: { protocols: ['quic', 'tcp'] } };
    const [alone, beside] = measureInTurns(shape, [{ ...path, alone: true }, withTcp], {
      rounds,
      families,
    }).map(({ ours }) => ours);
    return [name, withSpread(alone, 0), withSpread(beside, 0), withSpread(ratios(beside, alone), 2)];
  });
  if (rows.length > 0)
    printTable('What TCP costs QUIC, IPv4', ['Path', 'QUIC alone, ns', 'With TCP', 'Ratio'], rows);
}

export function benchKernel(options: KernelBench): void {
  for (const family of [4, 6] as const) {
    if (options.families.includes(family))
      table(
        `IPv${family}`,
        { family, frameLength: 256 },
        { ...MAIN_ROWS, ...JOIN_ROWS, ...(family === 6 ? IPV6_ROWS : IPV4_ROWS) },
        options,
      );
  }
  if (!options.families.includes(4)) return;
  table('Other paths, IPv4', { family: 4, frameLength: 256 }, MORE_ROWS, options);
  tableOfTcpsCost({ family: 4, frameLength: 256 }, options);
}

/** Draws cost against the number of flows into `file`. */
export function benchFlows(options: KernelBench, file: string): void {
  const paths = Object.values(PLOTTED).flatMap((path) => PLOTTED_FLOWS.map((flows) => ({ ...path, flows })));
  const results = measure({ family: 4, frameLength: 256 }, paths, options);
  const line = (index: number): typeof results =>
    results.slice(index * PLOTTED_FLOWS.length, (index + 1) * PLOTTED_FLOWS.length);
  const series = Object.keys(PLOTTED).map((name, index) => ({
    name,
    values: line(index).map(({ ours }) => median(ours)),
  }));
  if (options.katran)
    series.push({ name: 'Katran, clear CID', values: line(0).map(({ katran = [] }) => median(katran)) });
  writeFileSync(file, plotSvg({ x: PLOTTED_FLOWS, xLabel: 'flows', yLabel: 'ns a packet', series }));
  printTable(
    `Nanoseconds a packet by the number of flows, drawn in ${file}`,
    ['Path', ...PLOTTED_FLOWS.map((flows) => flows.toLocaleString('en'))],
    series.map(({ name, values }) => [name, ...values.map((value) => value.toFixed(0))]),
  );
}
