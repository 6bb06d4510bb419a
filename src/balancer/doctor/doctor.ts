// `doctor`: the host's checks, and then each server's.

import { setTimeout as sleep } from 'node:timers/promises';
import { formatEndpoint } from '../../config/values/address.js';
import type { Server, Service } from '../../config/model.js';
import { OperatorError } from '../../errors.js';
import type { Balancer } from '../balancer.js';
import type { Check } from './checks.js';
import { checkHost } from './host.js';
import { Prober } from './prober.js';
import { checkServer } from './server.js';
import type { Hello } from './target.js';

/** Servers that answer make work, and more of them at once would overrun the sockets. Silent ones only take time. */
const ANSWERING_AT_ONCE = 32;
const SERVERS_AT_ONCE = 1024;
const POLL_MS = 5;

export interface Request {
  readonly services: ReadonlySet<Service>;
  readonly servers: ReadonlySet<Server>;
  readonly hello: Partial<Hello>;
  /** The address of the pretended client behind `nat` and `dnat`. */
  readonly client?: string;
}

export interface Section {
  /** All three are null for the host. */
  readonly service: string | null;
  readonly server: string | null;
  readonly address: string | null;
  readonly checks: readonly Check[];
}

/** Yields each section as soon as it and those before it are done. */
export async function* examine(balancer: Balancer, request: Request): AsyncGenerator<Section> {
  balancer.requireUpgraded();
  const services = balancer.services.filter(({ service }) => request.services.has(service));
  if (services.length === 0) return;
  yield { service: null, server: null, address: null, checks: await checkHost(balancer, services) };

  const prober = new Prober(balancer, request.client);
  const running: { id: number; section: Promise<Section> }[] = [];
  const unfinished = new Set<number>();
  const isBusy = (): boolean =>
    unfinished.size >= SERVERS_AT_ONCE ||
    [...unfinished].filter((id) => !prober.isQuiet(id)).length >= ANSWERING_AT_ONCE;
  try {
    for (const slotted of services) {
      for (const each of slotted.servers.filter(({ server }) => request.servers.has(server))) {
        const about = {
          service: slotted.service.name,
          server: each.server.name,
          address: formatEndpoint(each.server),
        };
        const section = checkServer(balancer, prober, slotted, each, request.hello).then((checks) => ({
          ...about,
          checks,
        }));
        // Its turn to be awaited may come later than its failure.
        void section.catch(() => {}).then(() => unfinished.delete(each.id));
        unfinished.add(each.id);
        running.push({ id: each.id, section });
        while (isBusy()) await sleep(POLL_MS);
        while (running.length > 0 && !unfinished.has(running[0].id)) yield running.splice(0, 1)[0].section;
      }
    }
    yield* running.map(({ section }) => section);
    if (!prober.isIntact || !balancer.isCurrent()) {
      throw new OperatorError(
        'the balancer was reloaded, or its agent replaced, while it was examined, so the results may be wrong',
        'Run doctor again.',
      );
    }
  } finally {
    await Promise.allSettled(running.map(({ section }) => section));
    prober.close();
  }
}
