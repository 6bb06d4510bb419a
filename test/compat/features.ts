// The columns of the table: what to bring about, and the evidence that it came about.
// A cell is two trials, with `nat` to one server and with `l2` or `join` to the other. No later success makes up for a failure.
import assert from 'node:assert/strict';
import type { Action } from './clients.js';
import type { Conditions } from './gateway.js';
import type { Rig } from './rig.js';
import { FRAME, LONG_TYPE, TLS, type Datagram } from './wire.js';

export interface Evidence {
  rig: Rig;
  /** As seen between the gateway and the balancer. */
  up: Datagram[];
  down: Datagram[];
  /** How many UDP GSO batches the servers sent. */
  batches: number;
  /** How many Retries the balancer sent. */
  balancerRetries: number;
}

export interface Feature extends Omit<Conditions, 'endpoints'> {
  name: string;
  size: number;
  action?: Action;
  retry?: boolean;
  /** It is tried with `join` in place of `l2`. */
  needsJoin?: boolean;
  verify(evidence: Evidence): void | Promise<void>;
}

const [SMALL, MEDIUM, LARGE] = [10_000, 1_000_000, 5_000_000];

const withFrame = (datagrams: Datagram[], type: number): Datagram[] =>
  datagrams.filter(({ frames }) => frames.includes(type));

const withExtension = (datagrams: Datagram[], message: number, extension: number): boolean =>
  datagrams.some((each) => each.tlsMessages.includes(message) && each.tlsExtensions.includes(extension));

const addressOf = ({ client }: Datagram): string => client.split(':')[0];

/** Returns the datagrams that the client sent from its new address. */
function verifyMove({ up, down }: Evidence): Datagram[] {
  const moved = (datagram: Datagram): boolean => addressOf(datagram) !== addressOf(up[0]);
  assert.ok(up.some(moved), "the client's address did not change");
  assert.ok(down.some(moved), 'the server did not follow to the new address');
  assert.ok(
    up.filter(moved).every(({ longTypes }) => longTypes.length === 0),
    'the client made a new connection',
  );
  return up.filter(moved);
}

export const FEATURES: Feature[] = [
  {
    name: 'Handshake',
    size: SMALL,
    verify({ down }) {
      assert.ok(withFrame(down, FRAME.handshakeDone).length > 0, 'the server did not confirm the handshake');
    },
  },
  {
    name: 'Transfer',
    size: LARGE,
    verify({ rig, batches }) {
      assert.ok(!rig.server.segments || batches > 0, 'the server did not use UDP segmentation');
    },
  },
  {
    name: 'Resumption',
    size: SMALL,
    action: 'resume',
    verify({ up, down }) {
      assert.ok(new Set(up.map(addressOf)).size > 1, 'the client did not connect again');
      assert.ok(withExtension(down, TLS.serverHello, TLS.preSharedKey), 'no session was resumed');
    },
  },
  {
    name: '0-RTT',
    size: SMALL,
    action: 'send early',
    verify({ up, down }) {
      const early = up.filter(({ longTypes }) => longTypes.includes(LONG_TYPE.zeroRtt));
      assert.ok(
        early.some(({ streams }) => streams.length > 0),
        'the client sends no early data',
      );
      assert.ok(withExtension(down, TLS.encryptedExtensions, TLS.earlyData), 'the server refuses early data');
    },
  },
  {
    name: 'Key update',
    size: MEDIUM,
    action: 'update keys',
    verify({ up, down }) {
      const updated = ({ keyPhases, streams }: Datagram): boolean =>
        keyPhases.includes(1) && streams.length > 0;
      assert.ok(up.some(updated) && down.some(updated), 'no data was sent under new keys');
    },
  },
  {
    name: 'Version negotiation',
    size: SMALL,
    action: 'offer an unknown version',
    verify({ down }) {
      assert.ok(
        down.some(({ versions }) => versions.includes(0)),
        'there was no Version Negotiation',
      );
    },
  },
  {
    name: 'Retry',
    size: SMALL,
    retry: true,
    verify({ rig, down, balancerRetries }) {
      const retries = down.filter(({ longTypes }) => longTypes.includes(LONG_TYPE.retry)).length;
      assert.ok(retries > 0, 'there was no Retry');
      assert.equal(balancerRetries, rig.offloadsRetry ? retries : 0, 'the wrong party sent a Retry');
    },
  },
  {
    name: '5% loss',
    size: MEDIUM,
    lossy: true,
    verify({ rig }) {
      const { up, down } = rig.gateway.lost();
      assert.ok(up > 0 && down > 0, 'no packets were dropped');
    },
  },
  {
    name: 'NAT rebinding',
    size: 2 * MEDIUM,
    rebindAfter: MEDIUM / 5,
    verify: verifyMove,
  },
  {
    name: 'Migration',
    size: MEDIUM,
    action: 'migrate',
    verify(evidence) {
      const moved = verifyMove(evidence);
      const before = evidence.up.slice(0, evidence.up.indexOf(moved[0]));
      assert.ok(
        before.every(({ dcid }) => dcid !== moved[0].dcid),
        'the client kept its CID',
      );
      const responses = withFrame([...moved, ...evidence.down], FRAME.pathResponse);
      assert.ok(responses.length > 0, 'the new path was not validated');
    },
  },
  {
    name: 'Drain',
    size: LARGE,
    needsJoin: true,
    async verify({ rig, up }) {
      if (rig.setup.forward === 'none') return;
      // No end of a QUIC connection can be seen, so it is still listed.
      const { stdout } = await rig.lab.run('connections', '--json');
      const listed = stdout.split('\n').flatMap((line) => (line ? JSON.parse(line) : []));
      assert.ok(
        listed.some(({ client, established }) => client === up.at(-1)!.client && established),
        'the connection is not listed as established',
      );
    },
  },
];
