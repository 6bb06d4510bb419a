// A client's UDP socket, which any number of connections can share.
import { randomUUID } from 'node:crypto';
import { createSocket, type Socket } from 'node:dgram';
import { formatEndpoint } from '../../../src/config/values/address.js';
import { Random } from '../../support/random.js';
import { PORT, SERVICE, type Origin } from '../site.js';

export const CID_LENGTH = 8;

/** All the CIDs of one connection start with the same so many octets. */
const TAG_LENGTH = 4;

/** How long a client waits for an answer before it gives up. */
export const PATIENCE_SECONDS = 10;

/** Cheaper than asking the system for each CID. */
export const cidOctets = new Random(randomUUID());

let nextTag = 1;

export class ClientSocket {
  readonly name: string;
  private socket: Socket;
  private readonly receivers = new Map<number, (datagram: Buffer) => void>();

  constructor(readonly origin: Origin) {
    this.socket = this.open();
    this.name = formatEndpoint(this.socket.address());
  }

  /** Takes a new port without telling its connections, as a NAT does. */
  rebind(): void {
    const old = this.socket;
    this.socket = this.open();
    old.close();
  }

  /** Registers a connection. `newCid` makes the CIDs under which it receives. */
  join(receive: (datagram: Buffer) => void): { newCid(): Buffer; leave(): void } {
    const tag = nextTag++;
    this.receivers.set(tag, receive);
    return {
      newCid() {
        const cid = cidOctets.octets(CID_LENGTH);
        cid.writeUIntBE(tag, 0, TAG_LENGTH);
        return cid;
      },
      leave: () => this.receivers.delete(tag),
    };
  }

  /** The datagram has left when this returns. One that cannot be sent is just lost, as QUIC expects. */
  send(datagram: Buffer): void {
    this.socket.send(datagram, PORT, SERVICE[this.origin.family]);
  }

  close(): void {
    this.socket.close();
  }

  private open(): Socket {
    const { host, family, address } = this.origin;
    // Node opens the descriptor after the look-up, so only an immediate answer opens it inside the host.
    const socket = createSocket({
      type: `udp${family}`,
      lookup: (name, _, done) => done(null, name, family),
    });
    host.enter(() => socket.bind({ address, exclusive: true }));
    socket.on('message', (datagram, peer) => {
      const dcidStart = datagram[0] & 0x80 ? 6 : 1;
      if (peer.address !== SERVICE[family] || peer.port !== PORT || datagram.length < 21) return;
      this.receivers.get(datagram.readUInt32BE(dcidStart))?.(datagram);
    });
    return socket;
  }
}

export async function withOwnSocket<T>(
  origin: Origin,
  use: (socket: ClientSocket) => Promise<T>,
): Promise<T> {
  const socket = new ClientSocket(origin);
  try {
    return await use(socket);
  } finally {
    socket.close();
  }
}
