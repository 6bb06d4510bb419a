// Which CIDs name which of a server's workers. Pure.

import { compileCids, type CidTables } from '../../compile/cid/tables.js';
import type { Server, ServerId, Service } from '../../config/model.js';
import { counted, quote } from '../../config/values/text.js';
import { datagramHeader } from '../../config/service/proxy.js';
import { UsageError } from '../../errors.js';
import { type CidConfig, MIN_NONCE_LENGTH, routableLength } from '../../quic/cid/config.js';

/** The size of the maps in bpf/workers/maps.h. */
export const MAX_WORKERS = 1024;
const WORKERS_IN_AN_OCTET = 256;

/** Worker n has the server's nth SID in each CID config, or else n in the first extra octet. */
export class WorkerIds {
  /** Workers are numbered from 0 up to this. */
  readonly size: number;

  constructor(
    readonly service: Service,
    readonly server: Server,
  ) {
    const sizeIn = (config: CidConfig): number =>
      this.workerOctet(config) ? WORKERS_IN_AN_OCTET : this.sidsIn(config).length;
    this.size = Math.max(0, ...service.cidConfigs.map(sizeIn));
    if (this.size === 0 || this.size > MAX_WORKERS) {
      throw new UsageError(
        `the server ${quote(server.name)} has ${counted(this.size, 'server ID')}`,
        `Give the service "cid_configs", and the server a "sid" list with one for each worker, up to ${MAX_WORKERS}.`,
      );
    }
  }

  /** Where a config's CIDs hold the worker's number; 0 if the SID tells the worker. */
  workerOctet(config: CidConfig): number {
    return config.extraLength > 0 && this.sidsIn(config).length === 1 ? routableLength(config) : 0;
  }

  /** In the order of the service's configs. */
  idsOf(worker: number): ServerId[] {
    return this.service.cidConfigs.flatMap((config) => {
      const byOctet = this.workerOctet(config) > 0 && worker < WORKERS_IN_AN_OCTET;
      return this.sidsIn(config)[byOctet ? 0 : worker] ?? [];
    });
  }

  /** For each worker, the SIDs that are its alone, as `<conf_id>:<hex>`. */
  ownSids(): string[][] {
    const configs = this.service.cidConfigs.filter((config) => !this.workerOctet(config));
    const lists = configs.map((config) =>
      this.sidsIn(config).map(({ sid }) => `${config.id}:${sid.toString('hex')}`),
    );
    return Array.from({ length: this.size }, (_, worker) => lists.flatMap((list) => list[worker] ?? []));
  }

  requireWorker(worker: number): void {
    if (Number.isInteger(worker) && worker >= 0 && worker < this.size) return;
    throw new UsageError(
      `the server ${quote(this.server.name)} has no worker ${worker}`,
      `Its workers are 0 to ${this.size - 1}. For more, add to its "sid" list.`,
    );
  }

  /** The constants and maps of bpf/workers/workers.bpf.c. To the shared decoder, each worker is a server. */
  compile(): { constants: Record<string, object>; maps: CidTables['maps'] } {
    const { service, server } = this;
    const servers = Array.from({ length: this.size }, (_, worker) => {
      const sids = service.cidConfigs.flatMap((config) => this.sidsIn(config)[worker] ?? []);
      return { server: { ...server, sids }, slot: worker + 1, id: worker + 1, formerIds: [] };
    });
    const { selectors, constants, maps } = compileCids([{ service, slot: 1, cidSalt: 0, servers }]);
    const worker_octets: number[] = [];
    for (const config of service.cidConfigs) worker_octets[config.id] = this.workerOctet(config);
    const settings = {
      ...selectors[0],
      worker_octets,
      worker_count: this.size,
      proxy_protocol: datagramHeader(service) !== undefined,
      has_nonces: service.cidConfigs.every(({ nonceLength }) => nonceLength >= MIN_NONCE_LENGTH),
    };
    return { constants: { ...constants, settings }, maps };
  }

  private sidsIn(config: CidConfig): ServerId[] {
    return this.server.sids.filter(({ configId }) => configId === config.id);
  }
}
