// One try of one feature, in one lab.
import assert from 'node:assert/strict';
import { cpSync, mkdtempSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { capture } from '../../testbed/capture.js';
import { projectRoot } from '../../testbed/netns.js';
import { returns, type Client } from './clients.js';
import type { Feature } from './features.js';
import { countsIn, endpointFor, PUBLIC_ADDRESSES, SERVICE, type Backend, type Rig } from './rig.js';
import { dissect, FRAME } from './wire.js';

const FAILURES = `${projectRoot}.cache/compat`;
const LATER_MAPPINGS = 7;
/** Chromium may abandon a connection as it starts up. Its next must not pass for the rebinding. */
const MAPPINGS_BEFORE_REBINDING = 3;

/** Tells a client's own stall from the loss of a download, since both end in the same time-out. */
async function neverAsked(captureFile: string, keyLog: string): Promise<boolean> {
  const datagrams = await dissect(captureFile, keyLog, SERVICE);
  return (
    datagrams.some(({ frames }) => frames.includes(FRAME.handshakeDone)) &&
    datagrams.every(({ streams, fromClient }) => !fromClient || streams.length === 0)
  );
}

/**
 * The client's first endpoint hashes to `home`. Its later ones hash to the other server, so that no
 * connection survives a move by luck, and a session is resumed where it was not made.
 */
export async function trial(rig: Rig, client: Client, feature: Feature, home: Backend): Promise<void> {
  const { size, action } = feature;
  const moves = action === 'migrate' || feature.rebindAfter !== undefined;
  const roams = returns(action) && rig.server.sharesTickets;
  const other = rig.backends.find((backend) => backend !== home) ?? home;
  const later = Array.from({ length: LATER_MAPPINGS }, () =>
    endpointFor(rig, moves || roams ? other : home, PUBLIC_ADDRESSES[1]),
  );
  const first = Array.from({ length: feature.rebindAfter ? MAPPINGS_BEFORE_REBINDING : 1 }, () =>
    endpointFor(rig, home, PUBLIC_ADDRESSES[0]),
  );
  rig.gateway.impose({ ...feature, endpoints: { first, later } });

  const folder = mkdtempSync(join(rig.net.folder, 'visit-'));
  const keyLog = join(folder, 'tls-keys');
  writeFileSync(keyLog, '');
  const before = await countsIn(rig);
  // Servers may still be sending to the clients of earlier trials.
  const ports = [...first, ...later].map(({ port }) => `port ${port}`).join(' or ');
  const recording = await capture(rig.lab.router.link, `udp and (${ports})`);
  try {
    await client.visit({ rig, size, action, folder, keyLog }).finally(() => recording.stop());

    const after = await countsIn(rig);
    const datagrams = await dissect(recording.file, keyLog, SERVICE);
    await feature.verify({
      rig,
      up: datagrams.filter(({ fromClient }) => fromClient),
      down: datagrams.filter(({ fromClient }) => !fromClient),
      batches: after.batches - before.batches,
      balancerRetries: after.retries - before.retries,
    });

    // A search asks every server. It follows a rebinding too, if only the client has shown its CID, as curl's later ones.
    if (moves && !rig.server.routableCids && rig.setup.forward !== 'l2') return;
    const reached = rig.backends.filter((_, index) => after.received[index] > before.received[index]);
    const names = (backends: Backend[]): string => backends.map(({ name }) => name).join(' and ');
    const expected = names(roams ? rig.backends : [home]);
    assert.equal(names(reached), expected, `packets reached ${names(reached)}, and not just ${expected}`);
  } catch (error) {
    const name = [rig.server.name, client.name, feature.name, rig.setup.forward, rig.setup.servers].join(' ');
    const kept = join(FAILURES, name.replace(/\W+/g, '-'));
    cpSync(recording.file, `${kept}.pcap`);
    cpSync(keyLog, `${kept}.keys`);
    throw (await neverAsked(recording.file, keyLog))
      ? new Error('the client connects, but sends no request')
      : error;
  }
}
