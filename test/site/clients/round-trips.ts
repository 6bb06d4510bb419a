// The shortest real QUIC connection. It has no TLS handshake, which is most of what a connection costs.
//
//   Initial with a PING, to a new DCID   ->  the server makes a connection, and acknowledges under its own CID
//   Initial with a PING, to that CID     ->  the server acknowledges again
//   Initial with a close
//
// Only the server that made the connection can decrypt the second packet, and nginx takes it only from the same
// address and port as the first. So two answers show that both packets went the same way.
import { MIN_INITIAL_DATAGRAM, parseHeader } from '../../../src/quic/header.js';
import { closeFrame, readFrames } from '../../../src/quic/initial/frames.js';
import { initialKeys } from '../../../src/protection/keys.js';
import { openInitial, sealInitial } from '../../../src/protection/initial.js';
import { QUIC_VERSIONS } from '../../../src/quic/version.js';
import type { Seen } from '../parts.js';
import { cidOctets, PATIENCE_SECONDS, type ClientSocket } from './socket.js';

const [VERSION] = QUIC_VERSIONS;
const PING = Buffer.of(0x01);
const CLOSE = closeFrame(0);
const NO_TOKEN = Buffer.alloc(0);

/** QUIC's first probe time-out (RFC 9002, section 6.2.2). */
const RESEND_MS = 1000;

export function twoRoundTrips(socket: ClientSocket): Promise<Seen> {
  return new Promise((resolve) => {
    const firstDcid = cidOctets.octets(16);
    const keys = initialKeys(VERSION, firstDcid, 'client');
    const { newCid, leave } = socket.join(receive);
    const scid = newCid();
    let serverCid: Buffer | undefined;
    let [packetNumber, firstToServerCid, resends] = [0, 0, 0];
    const timer = setInterval(() => {
      if (++resends < PATIENCE_SECONDS) send(PING);
      else finish(`no answer to its ${serverCid ? 'second' : 'first'} packet`);
    }, RESEND_MS);
    send(PING);

    function send(payload: Buffer): void {
      const fields = { version: VERSION, dcid: serverCid ?? firstDcid, scid, token: NO_TOKEN, payload };
      socket.send(sealInitial({ ...fields, packetNumber: packetNumber++ }, keys, MIN_INITIAL_DATAGRAM));
    }

    function receive(datagram: Buffer): void {
      const header = parseHeader(datagram);
      if (header?.form !== 'long' || header.type !== 'initial') return;
      if (!serverCid) {
        [serverCid, firstToServerCid] = [header.scid, packetNumber];
        send(PING);
      } else if (header.scid.equals(serverCid) && (firstToServerCid === 1 || acknowledgesSecond(datagram))) {
        send(CLOSE);
        finish();
      }
    }

    /** If the first packet was sent twice it can be answered twice, and only the content tells. */
    function acknowledgesSecond(datagram: Buffer): boolean {
      const packet = openInitial(datagram, initialKeys(VERSION, firstDcid, 'server'));
      const frames = (packet && readFrames(packet.payload)) ?? [];
      return frames.some((frame) => frame.type === 'ack' && frame.largest >= firstToServerCid);
    }

    function finish(failure?: string): void {
      clearInterval(timer);
      leave();
      const client = `two round trips from ${socket.name}`;
      resolve({
        client,
        mark: { dcid: firstDcid },
        lossy: socket.origin.lossy,
        resent: resends > 0,
        failure,
      });
    }
  });
}
