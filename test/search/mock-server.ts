// A stand-in for a QUIC server, with what a search depends on: it answers for its own CIDs, and may reset any other.
import { createHash, randomBytes } from 'node:crypto';
import { parseHeader } from '../../src/index.js';
import { initial, longHeader, shortHeader } from '../../testbed/frames.js';
import type { Host } from '../../testbed/netns.js';
import { udpSocket } from '../support/udp.js';

export const CID_LENGTH = 8;

/** All the servers share a key, so any of their resets would end the client's connection. */
const resetToken = (cid: Buffer): Buffer => createHash('md5').update(cid).digest();

export const isResetFor = (cid: Buffer, datagram: Buffer): boolean =>
  datagram.subarray(-16).equals(resetToken(cid));

export const packetWith = (cid: Buffer): Buffer => shortHeader(cid, randomBytes(60));

/** Which server sent an answer, and its place among the answers to one packet. */
export const readAnswer = (answer: Buffer) => ({ server: answer[9], index: answer[10] });

export class MockServer {
  resets = true;
  /** So many octets of a stranger's packet go into its reset's token. */
  tokenOctets = CID_LENGTH;
  /** Datagrams for each packet of a connection of its own. */
  answers = 2;
  /** The short headers that it has had, but for the agent's own, which are longer. */
  readonly received: { cid: string; rest: string; port: number }[] = [];
  private readonly cids = new Set<string>();

  constructor(
    host: Host,
    readonly number: number,
    address: string,
    port = 443,
  ) {
    const { socket } = udpSocket(host, address, port);
    socket.removeAllListeners('message').on('message', (data, peer) => {
      for (const reply of this.answer(data, peer)) socket.send(reply, peer.port, peer.address);
    });
  }

  /** A CID that the balancer has never seen, as a NEW_CONNECTION_ID frame would give. */
  issueCid(): Buffer {
    const cid = randomBytes(CID_LENGTH).fill(0xe7, 0, 1);
    this.cids.add(cid.toString('hex'));
    return cid;
  }

  /** The source ports under which it has seen a CID. */
  portsOf(cid: Buffer): number[] {
    return [
      ...new Set(this.received.filter((each) => each.cid === cid.toString('hex')).map(({ port }) => port)),
    ];
  }

  private answer(data: Buffer, { port }): Buffer[] {
    const header = parseHeader(data);
    if (header?.form === 'long') {
      if (header.version === 1) return [initial({ dcid: header.scid, scid: this.issueCid() })];
      return [longHeader({ version: 0, dcid: header.scid, scid: header.dcid, rest: Buffer.of(0, 0, 0, 1) })];
    }
    const cid = data.subarray(1, 1 + CID_LENGTH);
    if (data.length < 100)
      this.received.push({ cid: cid.toString('hex'), rest: data.toString('hex', 1 + CID_LENGTH), port });
    if (!this.cids.has(cid.toString('hex')))
      return this.resets
        ? [shortHeader(randomBytes(30), resetToken(data.subarray(1, 1 + this.tokenOctets)))]
        : [];
    // The client's CID is empty, so that no two answers begin alike.
    return Array.from({ length: this.answers }, (_, index) =>
      shortHeader(randomBytes(8), Buffer.concat([Buffer.of(this.number, index), randomBytes(40)])),
    );
  }
}
