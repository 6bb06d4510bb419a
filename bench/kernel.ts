// Nanoseconds a packet in the XDP program, path by path, beside Katran's.
import assert from 'node:assert/strict';
import { Driver } from './driver.js';
import { katran } from './katran.js';
import { ours, type Contender, type Path } from './paths.js';
import { against, printTable, ratios, withSpread } from './report.js';
import { clientDatagram, frameOf, type Shape } from './traffic.js';

const PACKETS = 500_000;
const KATRAN = 'Katran: clear CID, ipip';
const KATRAN_HASHED = 'Katran: no routable CID, ipip';
const CLEAR = 'Clear CID, ipip';

interface Row {
  name: string;
  path: Path;
  /** The row to compare with; Katran's clear path by default. */
  reference?: string;
  target?: number;
}

const ROWS: Row[] = [
  { name: CLEAR, path: {}, target: 0.4 },
  { name: 'Four-pass CID, ipip', path: { cid: 'four-pass' }, target: 0.6 },
  { name: 'Single-pass CID, ipip, 65,536 flows', path: { cid: 'single-pass', flows: 65536 }, target: 1.2 },
  { name: 'Four-pass CID, ipip, 65,536 flows', path: { cid: 'four-pass', flows: 65536 }, target: 3 },
  { name: 'Clear CID, nat, to the server', path: { forward: 'nat' }, target: 1 },
  { name: 'Clear CID, nat, reply', path: { forward: 'nat', direction: 'reply' }, target: 1 },
  { name: 'No routable CID, ipip', path: { cid: 'random' }, reference: KATRAN_HASHED, target: 1 },
  { name: 'Not ours (UDP), beside ipip', path: { direction: 'not ours' }, target: 0.15 },
  { name: 'Not ours (UDP), beside nat', path: { forward: 'nat', direction: 'not ours' }, target: 0.15 },
];

const MORE_ROWS: Row[] = [
  { name: 'Clear CID, l2', path: { forward: 'l2' } },
  { name: 'Clear CID, gue', path: { forward: 'gue' } },
  { name: 'Clear CID, dnat', path: { forward: 'dnat' } },
  { name: 'Fresh clear CID in every packet', path: { cidsPerFlow: 4 } },
  { name: 'Fresh single-pass CID in every packet', path: { cid: 'single-pass', cidsPerFlow: 4 } },
  { name: 'Fresh four-pass CID in every packet', path: { cid: 'four-pass', cidsPerFlow: 4 } },
  {
    name: 'Clear CID, 1,024 services, 16,384 servers',
    path: { services: 1024, servers: 16 },
    reference: CLEAR,
    target: 1.5,
  },
  { name: 'Clear CID, every other feature in use', path: { everyFeature: true }, reference: CLEAR },
  {
    name: 'Clear CID, learning and health checks off',
    path: { settings: { learn_cids: false, health: false } },
    reference: CLEAR,
  },
];

function timeOnce({ driver, samples, counted }: Contender): number {
  // Brings the flows back into the cache, as the other contenders have run meanwhile.
  driver.time(samples);
  const before = counted?.();
  const nanoseconds = driver.time(PACKETS);
  if (counted) assert.equal(counted() - (before ?? 0), PACKETS, 'packets counted with the expected outcome');
  return nanoseconds;
}

export function emptyProgram(shape: Shape): Contender {
  const frames = Array.from({ length: 4096 }, (_, flow) =>
    frameOf(clientDatagram(shape, flow, Buffer.alloc(8))),
  );
  const driver = new Driver({ frames, verdict: 'pass' });
  return { driver, samples: frames.length, close: () => driver.close() };
}

function measure(shape: Shape, rows: readonly Row[], rounds: number, katranObject?: string): void {
  const empty = emptyProgram(shape);
  const contenders = new Map<string, Contender>();
  if (katranObject) {
    contenders.set(KATRAN, katran(katranObject, shape, 4096, true));
    contenders.set(KATRAN_HASHED, katran(katranObject, shape, 4096, false));
  }
  for (const { name, path } of rows) contenders.set(name, ours(shape, path));

  const times = new Map([...contenders.keys()].map((name) => [name, [] as number[]]));
  for (let round = 0; round < rounds; round++) {
    const overhead = timeOnce(empty);
    for (const [name, contender] of contenders) times.get(name)?.push(timeOnce(contender) - overhead);
  }
  [empty, ...contenders.values()].forEach((contender) => contender.close());

  printTable(
    `IPv${shape.family}, ${shape.frameLength}-octet frames`,
    ['Path (4,096 flows unless stated)', 'ns a packet', 'Ratio', 'To', 'Target'],
    [...times].map(([name, values]) => {
      const { reference = KATRAN, target } = rows.find((row) => row.name === name) ?? {};
      const base = name.startsWith('Katran') ? undefined : times.get(reference);
      if (!base) return [name, withSpread(values)];
      const each = ratios(values, base);
      return [
        name,
        withSpread(values),
        withSpread(each, 2),
        reference.replace(', ipip', ''),
        target ? against(each, target) : '',
      ];
    }),
  );
}

export function benchKernel(rounds: number, katranObject?: string, only?: string): void {
  const chosen = (rows: Row[]): Row[] => rows.filter(({ name }) => !only || new RegExp(only).test(name));
  measure({ family: 4, frameLength: 256 }, chosen([...ROWS, ...MORE_ROWS]), rounds, katranObject);
  if (only) return;
  measure({ family: 6, frameLength: 256 }, ROWS, rounds, katranObject);
  measure({ family: 4, frameLength: 1200 }, ROWS, rounds, katranObject);
}
