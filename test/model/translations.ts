// What `nat` and `dnat` remember.
import assert from 'node:assert/strict';
import type { Hop, PortPool } from '../../src/compile/topology.js';
import { Leases, type Clock } from './leases.js';
import type { Backend, Pool } from './services.js';
import { reversed, tupleKey, type Tuple } from './wire.js';

const REFLECTOR_PORTS = [1900, 3702, 5353, 5355, 11211, 27015];

export interface Translation {
  /** As the client sends, and as the server receives. A `nat` port is 0 until a packet has shown it. */
  outside: Tuple;
  inside: Tuple;
  server: string;
  lastHop: Hop;
  expiry: number;
  /** By the client's second packet. Only then do replies keep it alive. */
  confirmed: boolean;
}

export class Translations {
  private readonly byOutside: Leases<Translation>;
  private readonly byInside: Leases<Translation>;

  constructor(
    private readonly clock: Clock,
    private readonly ports: PortPool,
  ) {
    this.byOutside = new Leases(clock);
    this.byInside = new Leases(clock);
  }

  find(pool: Pool, backend: Backend, outside: Tuple): Translation | undefined {
    if (pool.service.forward === 'dnat') return this.byInside.get(tupleKey(insideOf(pool, backend, outside)));
    return this.byOutside.get(`${tupleKey(outside)} ${backend.key}`);
  }

  forReply(reply: Tuple): Translation | undefined {
    return this.byInside.get(tupleKey(reversed(reply)));
  }

  /** For a client's packet. */
  use(pool: Pool, backend: Backend, outside: Tuple, lastHop: Hop): Translation {
    const news = { outside, server: backend.key, lastHop, expiry: this.clock.now + pool.idleSeconds };
    const known = this.find(pool, backend, outside);
    if (known) return Object.assign(known, news, { confirmed: true });

    const entry = { ...news, inside: insideOf(pool, backend, outside), confirmed: false };
    if (pool.service.forward === 'dnat') return this.byInside.set(tupleKey(entry.inside), entry);
    return this.byOutside.set(`${tupleKey(outside)} ${backend.key}`, entry);
  }

  /** Takes the port that the balancer's secret chose, if it is one that the rules allow. */
  adoptPort(entry: Translation, port: number): void {
    const { first, count, gapFirst, gapLength } = this.ports;
    const inGap = port >= gapFirst && port < gapFirst + gapLength;
    assert.ok(port >= first && port < first + count + gapLength && !inGap, `port ${port} is not in the pool`);
    assert.ok(!REFLECTOR_PORTS.includes(port), `port ${port} is a reflector's`);
    entry.inside.sourcePort = port;
    assert.ok(!this.byInside.get(tupleKey(entry.inside)), `port ${port} belongs to another flow`);
    this.byInside.set(tupleKey(entry.inside), entry);
  }
}

function insideOf({ service }: Pool, { address, server, path }: Backend, outside: Tuple): Tuple {
  const nat = service.forward === 'nat';
  return {
    source: nat ? path!.from : outside.source,
    sourcePort: nat ? 0 : outside.sourcePort,
    destination: address,
    destinationPort: server.port ?? outside.destinationPort,
  };
}
