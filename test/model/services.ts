// A configuration on a host, in the form that the model consults.
import type { Path, PortPool } from '../../src/compile/topology.js';
import { familyOf, isWildcard } from '../../src/config/values/address.js';
import type { Config, Server, Service } from '../../src/config/model.js';
import { decodeCid } from '../../src/quic/cid/index.js';
import { wireAddress } from '../../testbed/frames.js';
import { endpointKey } from './wire.js';

export interface Link {
  mac: Buffer;
  upperMacs: Buffer[];
  vlans: number[];
  mtu: number;
  native: boolean;
  unfinishedChecksums: boolean;
}

export interface Host {
  links: Link[];
  paths: Map<string, Path>;
  natPorts: PortPool;
  localAddresses: string[];
}

export interface Backend {
  /** It lasts as long as reloads keep the server. */
  key: string;
  server: Server;
  address: Buffer;
  path?: Path & { from: Buffer };
}

export class Pool {
  readonly backends: Backend[];
  readonly idleSeconds: number;

  constructor(
    readonly service: Service,
    host: Host,
  ) {
    this.idleSeconds = service.idleTimeoutMs / 1000;
    this.backends = service.servers.map((server) => {
      const path = host.paths.get(server.address);
      return {
        key: `${service.name} ${server.address} ${server.port}`,
        server,
        address: wireAddress(server.address),
        path: path && { ...path, from: wireAddress(path.source) },
      };
    });
  }

  withKey(key: string | undefined): Backend | undefined {
    return this.backends.find((backend) => backend.key === key);
  }

  namedBy(cid: Buffer): Backend | undefined {
    const decoded = decodeCid(this.service.cidConfigs, cid);
    if ('unroutable' in decoded) return undefined;
    return this.backends.find(({ server }) =>
      server.sids.some(({ configId, sid }) => configId === decoded.config.id && sid.equals(decoded.sid)),
    );
  }
}

export class Services {
  readonly pools: Pool[];
  readonly listeners = new Map<string, { pool: Pool; address: Buffer; port: number }>();

  constructor(config: Config, host: Host) {
    this.pools = config.services.map((service) => new Pool(service, host));
    for (const pool of this.pools) {
      for (const { address: written, port } of pool.service.listen) {
        const local = host.localAddresses.filter((each) => familyOf(each) === familyOf(written));
        for (const address of (isWildcard(written) ? local : [written]).map(wireAddress)) {
          if (isWildcard(written) && this.at(address, port)) continue;
          this.listeners.set(endpointKey(address, port), { pool, address, port });
        }
      }
    }
  }

  at(address: Buffer, port: number): Pool | undefined {
    return this.listeners.get(endpointKey(address, port))?.pool;
  }
}
