// One try of one feature, in one lab.
import assert from 'node:assert/strict';
import { cpSync, mkdtempSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { capture } from '../../testbed/capture.js';
import { projectRoot } from '../../testbed/netns.js';
import { returns, type Client } from './clients.js';
import type { Feature } from './features.js';
import { PUBLIC_ADDRESSES, SERVICE, type Backend, type Lab } from './lab.js';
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
export async function trial(lab: Lab, client: Client, feature: Feature, home: Backend): Promise<void> {
  const { size, action } = feature;
  const moves = action === 'migrate' || feature.rebindAfter !== undefined;
  const roams = returns(action) && lab.server.sharesTickets;
  const other = lab.backends.find((backend) => backend !== home) ?? home;
  const later = Array.from({ length: LATER_MAPPINGS }, () =>
    lab.endpointFor(moves || roams ? other : home, PUBLIC_ADDRESSES[1]),
  );
  const first = Array.from({ length: feature.rebindAfter ? MAPPINGS_BEFORE_REBINDING : 1 }, () =>
    lab.endpointFor(home, PUBLIC_ADDRESSES[0]),
  );
  lab.gateway.impose({ ...feature, endpoints: { first, later } });

  const folder = mkdtempSync(join(lab.net.folder, 'visit-'));
  const keyLog = join(folder, 'tls-keys');
  writeFileSync(keyLog, '');
  const before = await lab.counts();
  // Servers may still be sending to the clients of earlier trials.
  const ports = [...first, ...later].map(({ port }) => `port ${port}`).join(' or ');
  const recording = await capture(lab.uplink, `udp and (${ports})`);
  try {
    await client.visit({ lab, size, action, folder, keyLog }).finally(() => recording.stop());

    const after = await lab.counts();
    const datagrams = await dissect(recording.file, keyLog, SERVICE);
    feature.verify({
      lab,
      up: datagrams.filter(({ fromClient }) => fromClient),
      down: datagrams.filter(({ fromClient }) => !fromClient),
      batches: after.batches - before.batches,
      balancerRetries: after.retries - before.retries,
    });

    const reached = lab.backends.filter((_, index) => after.received[index] > before.received[index]);
    const names = (backends: Backend[]): string => backends.map(({ name }) => name).join(' and ');
    const expected = names(roams ? lab.backends : [home]);
    assert.equal(names(reached), expected, `packets reached ${names(reached)}, and not just ${expected}`);
  } catch (error) {
    const name = [lab.server.name, client.name, feature.name, lab.setup.forward, lab.setup.servers].join(' ');
    const kept = join(FAILURES, name.replace(/\W+/g, '-'));
    cpSync(recording.file, `${kept}.pcap`);
    cpSync(keyLog, `${kept}.keys`);
    throw (await neverAsked(recording.file, keyLog))
      ? new Error('the client connects, but sends no request')
      : error;
  }
}
