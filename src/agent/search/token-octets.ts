// Measures how many octets of a packet a server takes for its CID, from the tokens of its stateless resets. A server that
// takes more than the owner's CID has would end each reset differently, and so pass for the owner.

import { randomBytes } from 'node:crypto';

const [SHORTEST_CID, LONGEST_CID] = [4, 20];
const TOKEN_LENGTH = 16;
/** Longer than the least that any stack answers with a reset, and far shorter than any path's MTU. */
const STRAY_LENGTH = 200;

/** A short header of no connection. */
export function strayPacket(): Buffer {
  return randomBytes(STRAY_LENGTH).fill(0x40, 0, 1);
}

/** One packet, and a copy for each place in the CID with that octet changed. A change within the CID gives another token. */
export class TokenOctets {
  readonly packets = [strayPacket()];
  private readonly tokens: string[] = [];

  constructor() {
    for (let place = SHORTEST_CID; place < LONGEST_CID; place++) {
      const copy = Buffer.from(this.packets[0]);
      copy[1 + place] ^= 0xff;
      this.packets.push(copy);
    }
  }

  hear(reset: Buffer): void {
    this.tokens.push(reset.subarray(-TOKEN_LENGTH).toString('hex'));
  }

  /** Undefined unless each packet has drawn one reset. */
  get result(): number | undefined {
    return this.tokens.length === this.packets.length
      ? SHORTEST_CID + new Set(this.tokens).size - 1
      : undefined;
  }
}
