// Writes a generation into a bank, and wipes the one that has gone out of force.

import { awaitRunningPrograms } from '../../kernel/bpf/grace-period.js';
import type { Balancer } from '../balancer.js';
import { BANKS, type Bank } from '../bank.js';
import { layouts } from '../layouts.js';
import { wordsOf } from '../leases.js';
import { MANIFEST_FILLER, rememberManifest } from '../manifest.js';
import type { Build, Image } from './build.js';
import { inheritPools, poolIsFresh } from './pools.js';
import { inheritRouteCounts } from './route-counts.js';
import { inheritState } from './state.js';

/** Writes all that `next` needs before it goes live. No packet may be reading its bank. */
export function fillBank(next: Balancer, build: Build, previous?: Balancer): void {
  // The manifest goes first: one that is not zeros tells `retireSpareBank` that the bank needs wiping.
  const manifest = next.bank.half('manifest');
  manifest.fill(MANIFEST_FILLER, build.manifestText.copy(manifest));
  rememberManifest(build.manifest, build.manifestText);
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
    running.services.every((slotted) => poolIsFresh(running, slotted))
  );
}

/** Waits until no packet reads the bank that is out of force, and takes the keys out of it. */
export function retireSpareBank(running: Balancer): void {
  const spare = running.bank.other;
  const manifest = spare.half('manifest');
  if (manifest[0] === 0) return;
  awaitRunningPrograms();
  const configs = running.map('cid_configs');
  writeImage(configs.mmap(), spare, { stride: configs.valueSize, octets: Buffer.alloc(0) });
  // The first octet says that the bank is wiped. It goes last, so that the next command completes what a killed one began.
  manifest.fill(0, 1);
  manifest[0] = 0;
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
