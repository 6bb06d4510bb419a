// Chooses the server: by the SID, then a learned CID, then the flow, then the hash. It caches nothing.
import type { Quic } from './classify.js';
import { Leases, type Clock } from './leases.js';
import type { Backend, Pool } from './services.js';
import { tupleKey, type Tuple } from './wire.js';

const HANDOVER_SECONDS = 2;
const [SHORTEST_LEARNED, LONGEST_LEARNED] = [4, 20];

interface Flow {
  server: string;
  expiry: number;
  /** The start of the flow's first DCID, which the client made up. */
  firstCid: number;
  /** 0 until a handshake or a learned CID shows it. */
  cidLength: number;
}

export interface Route {
  backend?: Backend;
  outcome: string;
  learnedLength?: number;
}

const startOf = (cid: Buffer): number => Buffer.concat([cid], 4).readUInt32BE();

export class Router {
  private readonly flows: Leases<Flow>;
  private readonly learned: Leases<{ server: string; expiry: number }>;

  constructor(private readonly clock: Clock) {
    this.flows = new Leases(clock);
    this.learned = new Leases(clock);
  }

  /** For an ICMP error, which shows no CID of the server's and leaves no trace. */
  withoutCid(pool: Pool, tuple: Tuple): Backend | undefined {
    return pool.withKey(this.flows.get(tupleKey(tuple))?.server) ?? pool.hashed(tuple);
  }

  route(pool: Pool, tuple: Tuple, quic: Quic): Route {
    const key = tupleKey(tuple);
    let flow = this.flows.get(key);
    const owner = pool.withKey(flow?.server);
    const route = this.choose(pool, tuple, quic, owner, owner ? flow!.cidLength : 0);
    if (!route.backend) return route;

    const expiry = this.clock.now + pool.idleSeconds;
    const cidLength = quic.long ? quic.dcid.length : (route.learnedLength ?? 0);
    const fresh = { server: route.backend.key, expiry, firstCid: startOf(quic.dcid), cidLength };
    if (!flow) {
      // A first packet teaches nothing, so that one-packet flows cannot fill the table of CIDs.
      this.flows.set(key, fresh);
      return route;
    }
    if (owner !== route.backend) {
      if (owner && expiry - flow.expiry < HANDOVER_SECONDS) return route;
      flow = this.flows.set(key, fresh);
    }
    flow.expiry = expiry;
    if (quic.long && startOf(quic.dcid) === flow.firstCid) return route;
    if (quic.long || !flow.cidLength) flow.cidLength = cidLength;

    const length = quic.long ? quic.dcid.length : flow.cidLength || (pool.service.learnCids?.cidLength ?? 0);
    if (route.outcome !== 'forward_cid' && !route.learnedLength && length <= quic.dcid.length) {
      this.learn(pool, quic.dcid.subarray(0, length), route.backend);
    }
    return route;
  }

  /** The first claim stands. */
  learn(pool: Pool, cid: Buffer, { key: server }: Backend): void {
    const key = `${pool.service.name} ${cid.toString('hex')}`;
    if (!pool.service.learnCids || cid.length < SHORTEST_LEARNED) return;
    const known = this.learned.get(key);
    if (!known) this.learned.set(key, { server, expiry: this.clock.now + pool.idleSeconds });
    else if (!pool.withKey(known.server)) known.server = server;
  }

  private choose(
    pool: Pool,
    tuple: Tuple,
    quic: Quic,
    owner: Backend | undefined,
    flowLength: number,
  ): Route {
    const named = pool.namedBy(quic.dcid);
    if (named) return { backend: named, outcome: 'forward_cid' };

    const known = quic.long ? quic.dcid.length : flowLength;
    const hex = quic.dcid.toString('hex');
    for (let length = known || LONGEST_LEARNED; length >= (known || SHORTEST_LEARNED); length--) {
      if (!pool.service.learnCids || length > quic.dcid.length) continue;
      const entry = this.learned.get(`${pool.service.name} ${hex.slice(0, 2 * length)}`);
      const backend = entry && pool.withKey(entry.server);
      if (!backend) continue;
      entry.expiry = this.clock.now + pool.idleSeconds;
      return {
        backend,
        outcome: backend === owner ? 'forward_flow' : 'forward_learned_cid',
        learnedLength: length,
      };
    }
    return owner
      ? { backend: owner, outcome: 'forward_flow' }
      : { backend: pool.hashed(tuple), outcome: 'forward_hash' };
  }
}
