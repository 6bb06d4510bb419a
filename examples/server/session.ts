import type { Socket } from 'node:dgram';
import type { Endpoint, ServerSetup } from 'quiclb-xdp';
import { armTimer, type Connection, flush, resetToken, toHost } from '../common/quiche.js';
import { Responder, type Site } from './responder.js';

export type Report = (event: { event: string } & Record<string, unknown>) => void;

/** What all the connections on one socket share. */
export interface Listener {
  readonly socket: Socket;
  readonly local: Endpoint;
  readonly setup: ServerSetup;
  readonly site: Site;
  readonly report: Report;
  /** By each CID in use, in hex. */
  readonly sessions: Map<string, Session>;
}

/** One connection, and the CIDs that lead to it. */
export class Session {
  private readonly cids = new Set<string>();
  private readonly responder: Responder;
  private timer?: NodeJS.Timeout;

  constructor(
    private readonly listener: Listener,
    private readonly connection: Connection,
    firstCids: Buffer[],
  ) {
    this.responder = new Responder(connection, listener.site, (path) =>
      listener.report({ event: 'request', path }),
    );
    for (const cid of firstCids) this.register(cid);
  }

  receive(datagram: Buffer, peer: Endpoint): void {
    try {
      this.connection.recv(datagram, { from: toHost(peer), to: toHost(this.listener.local) });
    } catch {
      // quiche has dropped the datagram, or is closing the connection.
    }
    this.advance();
  }

  end(): void {
    clearTimeout(this.timer);
    for (const cid of this.cids) this.listener.sessions.delete(cid);
  }

  private advance(): void {
    const { connection, listener } = this;
    try {
      if (connection.isEstablished()) {
        this.renewCids();
        this.followPaths();
        this.responder.advance();
      }
      flush(connection, () => listener.socket);
    } catch (error) {
      listener.report({ event: 'error', message: (error as Error).message });
      return this.end();
    }
    clearTimeout(this.timer);
    this.timer = armTimer(connection, () => this.advance());
    // Nothing would ever wake a connection that has no timer: its first packet was not accepted.
    if (connection.isClosed() || !this.timer) this.end();
  }

  /** Keeps the client supplied with spare CIDs (NEW_CONNECTION_ID), which it needs to migrate. */
  private renewCids(): void {
    const { connection } = this;
    const { cids, sid } = this.listener.setup;
    for (let retired; (retired = connection.retiredScidNext());) {
      const cid = Buffer.from(retired).toString('hex');
      this.cids.delete(cid);
      this.listener.sessions.delete(cid);
    }
    // quiche needs a connection's CIDs to be of one length, and a Retry may have chosen another.
    if (!sid || connection.sourceId().length !== cids.length) return;
    while (connection.sourceCidsLeft() > 0) {
      const cid = cids.next();
      connection.newSourceCid(cid, resetToken(), false);
      this.register(cid);
    }
  }

  private followPaths(): void {
    for (let event; (event = this.connection.pathEventNext());) {
      if (event.type === 'PeerMigrated') this.listener.report({ event: 'migrated', peer: event.new });
    }
  }

  private register(cid: Buffer): void {
    this.cids.add(cid.toString('hex'));
    this.listener.sessions.set(cid.toString('hex'), this);
  }
}
