// Follows the ClientHello of one connection through the datagrams that carry it.

import { peekInitial } from '../../protection/initial.js';
import { CryptoStream } from '../../quic/initial/crypto-stream.js';
import { readFrames } from '../../quic/initial/frames.js';
import { readHello, type Hello } from '../../quic/initial/hello-reader.js';

/** Each costs a derivation of keys, and one datagram could hold over thirty. */
const MAX_COALESCED = 4;

/**
 * `unreadable`: the keys of its DCID do not open it. It is a later Initial, sent to a CID of the server, or junk.
 * `malformed`: it opens, but holds no ClientHello that a server would accept.
 */
export type Reading = Hello | 'incomplete' | 'malformed' | 'unreadable';

export class FirstFlight {
  /**
   * The start of the ClientHello is missing, and the last datagram held a PING and no part of it. OpenSSL's client
   * probes like that, and resends data only after an ACK.
   */
  isStalled = false;
  private readonly stream = new CryptoStream();

  /** Takes a datagram that starts with an Initial, and says what is known with it. */
  read(datagram: Buffer, wantsAlpn: boolean): Reading {
    let packet = peekInitial(datagram);
    if (!packet) return 'unreadable';
    let [hasPing, hasData] = [false, false];
    for (let count = 1, offset = 0; packet; count++) {
      const frames = readFrames(packet.payload);
      if (!frames) return 'malformed';
      for (const frame of frames) {
        hasPing ||= frame.type === 'ping';
        hasData ||= frame.type === 'crypto';
        if (frame.type === 'crypto') this.stream.add(frame.offset, frame.data);
      }
      offset += packet.length;
      packet =
        offset < datagram.length && count < MAX_COALESCED
          ? peekInitial(datagram.subarray(offset))
          : undefined;
    }
    const { prefix } = this.stream;
    this.isStalled = hasPing && !hasData && prefix.length === 0;
    return readHello(prefix, wantsAlpn);
  }

  clear(): void {
    this.stream.clear();
  }
}
