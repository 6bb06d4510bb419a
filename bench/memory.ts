// The memory of a balancer's maps, by the kernel's own account.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { DEFAULTS } from '../src/config/defaults.js';
import { BpfMap } from '../src/kernel/bpf/map.js';
import { loadPath, type Path } from './paths.js';
import { printTable } from './report.js';

type Setup = Omit<Path, 'flows'>;

const SMALL = DEFAULTS.tableSize;
const LARGE = 4 * SMALL;
const SETUPS: Record<string, Setup> = { ipip: {}, nat: { forward: 'nat' } };

function octetsOfMap(id: number): number {
  const map = BpfMap.open(id);
  const stated = /^memlock:\s*(\d+)$/m.exec(readFileSync(`/proc/self/fdinfo/${map.fd}`, 'utf8'));
  map.close();
  assert.ok(stated, `the kernel states no size for ${map.name}`);
  return Number(stated[1]);
}

function octetsOfBalancer(setup: Setup, tableSize: number): number {
  const balancer = loadPath({ family: 4, frameLength: 256 }, { ...setup, flows: tableSize, alone: true });
  const octets = balancer.links[0].program.mapIds.reduce((sum, id) => sum + octetsOfMap(id), 0);
  balancer.close();
  return octets;
}

/** Octets for each of `table_size`, and the MiB that do not depend on it. */
function measure(setup: Setup): [string, string] {
  const [small, large] = [SMALL, LARGE].map((tableSize) => octetsOfBalancer(setup, tableSize));
  const perFlow = (large - small) / (LARGE - SMALL);
  return [perFlow.toFixed(0), ((small - perFlow * SMALL) / 2 ** 20).toFixed(0)];
}

export function benchMemory(): void {
  printTable(
    'Memory',
    ['Mode', 'Octets a flow', 'Fixed, MiB', 'With TCP, octets', 'Fixed, MiB'],
    Object.entries(SETUPS).map(([name, setup]) => [
      name,
      ...measure(setup),
      ...measure({ ...setup, tcp: true }),
    ]),
  );
}
