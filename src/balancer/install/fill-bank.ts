// Sizes the banks with room to grow, writes a generation into one, and wipes the one that has gone out of force.

import { poolOffsets } from '../../compile/pools.js';
import { routeCounters } from '../../compile/routes.js';
import { awaitRunningPrograms } from '../../kernel/bpf/grace-period.js';
import type { BpfObject } from '../../kernel/bpf/object.js';
import type { Balancer } from '../balancer.js';
import { BANKS, type Bank } from '../bank.js';
import { enumerator, layouts } from '../layouts.js';
import { wordsOf } from '../leases.js';
import { MANIFEST_PAGE_SIZE } from '../manifest.js';
import type { Build, Image } from './build.js';
import { inheritPools, poolsAreFresh, SERVERS_IN_AVAILABILITY_ROW } from './pools.js';
import { roomForDiscovery } from './room.js';
import { inheritRouteCounts } from './route-counts.js';
import { inheritState } from './state.js';

const MAGLEV_ROW_LENGTH = 4;
const LEAST_OCTETS = 64 * 1024;
/** Sixteen tables of the smallest size. */
const SPARE_MAGLEV_ROWS = 16 * 4096;
const SPARE_MANIFEST_PAGES = 16;
const SPARE_ROUTE_COUNTS = 1024;
/**
 * A space, which fills the manifest of the bank that is out of force. A release that knows no banks reads the
 * whole map as JSON, so it still parses the live manifest, and can report its version.
 */
const BLANK = 0x20;

/** For one bank of each map: the entries that a build needs, and those that a new program gets. */
function bankSizes({
  services,
  images,
  manifestText,
}: Build): Map<string, { needed: number; roomy: number }> {
  const spare = (needed: number, least: number): { needed: number; roomy: number } => ({
    needed,
    roomy: needed + Math.max(least, Math.ceil(needed / 4)),
  });
  const rows = enumerator('limit', 'SERVER_SLOTS') / SERVERS_IN_AVAILABILITY_ROW;
  const sizes = new Map([
    [
      'maglev',
      spare(Math.ceil(poolOffsets(services)[services.length] / MAGLEV_ROW_LENGTH), SPARE_MAGLEV_ROWS),
    ],
    ['manifest', spare(manifestText.length / MANIFEST_PAGE_SIZE, SPARE_MANIFEST_PAGES)],
    ['route_counts', spare(routeCounters(services).keys.length, SPARE_ROUTE_COUNTS)],
    ['availability', { needed: rows, roomy: rows }],
  ]);
  // Hash tables grow by doubling.
  for (const [name, { octets, stride }] of images) {
    const needed = octets.length / stride;
    sizes.set(name, { needed, roomy: Math.max(2 * needed, Math.ceil(LEAST_OCTETS / stride)) });
  }
  return sizes;
}

/** Before `load`. */
export function sizeBanks(object: BpfObject, build: Build): void {
  const room = roomForDiscovery(build.services);
  for (const [name, { roomy }] of bankSizes(build))
    object.setMaxEntries(name, BANKS * (roomy + (room[name] ?? 0)));
}

export function fitsBanks(running: Balancer, build: Build): boolean {
  return [...bankSizes(build)].every(([name, { needed }]) => BANKS * needed <= running.map(name).maxEntries);
}

/** Writes all that `next` needs before it goes live. No packet may be reading its bank. */
export function fillBank(next: Balancer, build: Build, previous?: Balancer): void {
  // The manifest goes first: one that is not blank tells `retireSpareBank` that the bank needs wiping.
  const manifest = next.bank.half('manifest');
  manifest.fill(BLANK, build.manifestText.copy(manifest));
  for (const [name, image] of build.images) writeImage(next.map(name).mmap(), next.bank, image);
  if (previous) inheritState(next, previous);
  recordOf(next.bank, build, inheritRouteCounts(next, previous)).copy(next.bank.record);
  inheritPools(next, previous);
}

/** Whether filling a bank from `build` would give what `running` has, the manifest aside. */
export function bankHolds(running: Balancer, build: Build): boolean {
  const { bank } = running;
  return (
    [...build.images].every(([name, image]) => holdsImage(running.map(name).mmap(), bank, image)) &&
    recordOf(bank, build, bank.routeCountsStart).equals(bank.record) &&
    poolsAreFresh(running)
  );
}

/** For a new program, whose maps are all zeros. */
export function blankSpareBank({ bank }: Balancer): void {
  bank.other.half('manifest').fill(BLANK);
}

/** Waits until no packet reads the bank that is out of force, and takes the keys out of it. */
export function retireSpareBank(running: Balancer): void {
  const spare = running.bank.other;
  const manifest = spare.half('manifest');
  if (manifest[0] === BLANK) return;
  awaitRunningPrograms();
  const configs = running.map('cid_configs');
  writeImage(configs.mmap(), spare, { stride: configs.valueSize, octets: Buffer.alloc(0) });
  // The first octet says that the bank is wiped. It goes last, so that the next command completes what a killed one began.
  manifest.fill(BLANK, 1);
  manifest[0] = BLANK;
}

function recordOf({ maglevStart }: Bank, { compiled }: Build, routeCountsStart: number): Buffer {
  return layouts()
    .struct('bank')
    .encode({ ...compiled.bank, maglev_start: maglevStart, route_counts_start: routeCountsStart });
}

/** Calls `visit` for each word of the bank that differs from the image, which ends in zeros. */
function eachDifference(
  memory: Buffer,
  bank: Bank,
  { stride, octets }: Image,
  visit: (words: Uint32Array, at: number, wanted: number) => void,
): void {
  const [words, image, width] = [wordsOf(memory), wordsOf(octets), stride / 4];
  for (let entry = 0, from = 0; entry < words.length / width / BANKS; entry++) {
    for (let at = bank.indexOf(entry) * width, end = at + width; at < end; at++, from++) {
      const wanted = from < image.length ? image[from] : 0;
      if (words[at] !== wanted) visit(words, at, wanted);
    }
  }
}

/** What is right already is left alone, as the other bank's entries share its cache lines. */
function writeImage(memory: Buffer, bank: Bank, image: Image): void {
  eachDifference(memory, bank, image, (words, at, wanted) => (words[at] = wanted));
}

function holdsImage(memory: Buffer, bank: Bank, image: Image): boolean {
  let holds = true;
  eachDifference(memory, bank, image, () => (holds = false));
  return holds;
}
