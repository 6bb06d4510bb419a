// A service's status counts QUIC in its own fields, and TCP under `tcp`.

import type { ServiceStatus } from './status.js';

/** The service with TCP's counts in the place of QUIC's, so that what shows the one can show the other. */
export function tcpSideOf(service: ServiceStatus): ServiceStatus | undefined {
  if (!service.tcp) return undefined;
  const servers = service.servers.map((server) => ({ ...server, ...server.tcp }));
  return { ...service, ...service.tcp, retry: null, routing: null, servers };
}
