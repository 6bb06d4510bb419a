// Which server, and which of its sockets, a command on a server is about.

import { isIpv6LinkLocal, isLoopback } from '../../config/values/address.js';
import { possibleServers } from '../../config/service/lookups.js';
import type { Config, Endpoint, Server, Service } from '../../config/model.js';
import { listed, quote } from '../../config/values/text.js';
import { readListenAddress } from '../../config/values/readers.js';
import { UsageError } from '../../errors.js';
import { listAddresses } from '../../kernel/netlink/addresses.js';
import { type Selected, selectServer, selectServices } from '../../library/select.js';
import type { GroupFilter } from '../../server/workers/control.js';
import { readEach } from '../option-values.js';

export interface Choice {
  server?: string;
  service?: string;
  listen?: string[];
}

/** Without --server, all that have an address of this host. */
export function candidatesFor(config: Config, { server, service }: Choice): Selected[] {
  if (server !== undefined) return [selectServer(config, { server, service })];
  const local = new Set(listAddresses().map(({ address }) => address));
  const among = (candidates: (service: Service) => Server[]): Selected[] =>
    selectServices(config, service).flatMap((service) =>
      candidates(service).map((server) => ({ service, server })),
    );
  const inFile = among(({ servers }) => servers.filter(({ address }) => local.has(address)));
  // DNS is not asked, as a server is set up before it is announced there.
  const own = [...local].filter((address) => canBeInDns(address, config));
  return inFile.length > 0
    ? inFile
    : among((service) => own.flatMap((address) => possibleServers(service, address)));
}

export function thisServer(config: Config, choice: Choice): Selected {
  const found = candidatesFor(config, choice);
  if (found.length === 1) return found[0];
  const names = found
    .slice(0, 10)
    .map(({ service, server }) => `${quote(server.name)} in ${quote(service.name)}`);
  throw new UsageError(
    found.length === 0
      ? 'no server in the configuration has an address of this host'
      : `several servers have an address of this host: ${listed(names, 'and')}`,
    'Name one with --server, and with --service if several have it.',
  );
}

/** Under direct return a server also holds the services' addresses. */
function canBeInDns(address: string, { services }: Config): boolean {
  const isOfService = services.some(({ listen }) => listen.some((endpoint) => endpoint.address === address));
  return !isOfService && !isLoopback(address) && !isIpv6LinkLocal(address) && !address.startsWith('169.254.');
}

export function listenOf({ listen }: Choice): Endpoint[] | undefined {
  return listen && readEach('--listen', listen, readListenAddress).flatMap(({ endpoints }) => endpoints);
}

export function filterOf(choice: Choice): GroupFilter {
  return { server: choice.server, service: choice.service, listen: listenOf(choice) };
}
