// What each form of `stamp` does.

import { isDirectReturn, type Config } from '../../config/model.js';
import { familyOf } from '../../config/values/address.js';
import { counted, grouped, printable } from '../../config/values/text.js';
import { OperatorError, UsageError } from '../../errors.js';
import { listUdpSockets } from '../../kernel/sockets/owners.js';
import { endpointsOf } from '../../library/server.js';
import { applyStamp, matcherFor, type StampRequest } from '../../server/stamp/apply.js';
import { removeStamp, stampStatus, type StampStatus } from '../../server/stamp/control.js';
import { candidatesFor, type Choice, filterOf, listenOf, thisServer } from './choice.js';
import { loadOnServer, warn } from '../shared.js';
import { line } from '../terminal/layout.js';

export interface StampArguments extends Choice {
  config?: string;
  cgroup?: string;
  status?: boolean;
  json?: boolean;
  remove?: boolean;
  now?: boolean;
}

export async function apply(args: StampArguments): Promise<void> {
  const listen = listenOf(args);
  // An unset variable in a script must not stand for the root cgroup.
  if (args.cgroup?.trim() === '')
    throw new UsageError('--cgroup is empty', 'Give a cgroup, or leave it out.');
  const { config } = await loadOnServer(args.config);
  for (const { service, server, family } of rolesOf(config, args)) {
    const endpoints = listen ?? endpointsOf(service, server);
    await applyStamp({ service, server, endpoints, family, cgroup: args.cgroup });

    for (const status of await stampStatus({
      service: service.name,
      server: server.name,
      listen: endpoints,
    })) {
      const sockets = counted(status.sockets.current, 'socket');
      console.log(
        printable(`stamping ${sockets} on ${status.listen} as ${server.name}: ${cidsText(status)}`),
      );
      status.warnings.forEach(warn);
    }
  }
}

/** To a service, a dual-stack host may be two servers, each with its own ID. */
function rolesOf(config: Config, choice: Choice): Pick<StampRequest, 'service' | 'server' | 'family'>[] {
  const found = candidatesFor(config, choice);
  const [ipv4, ipv6] = [4, 6].map((family) =>
    found.find(({ server }) => familyOf(server.address) === family),
  );
  if (found.length !== 2 || !ipv4 || !ipv6 || ipv4.service !== ipv6.service)
    return [thisServer(config, choice)];

  const { service } = ipv4;
  if (isDirectReturn(service.forward)) {
    // Both lead to the same sockets, so either ID will do, as long as the balancer knows it.
    const [chosen, other] = service.listen.some(({ address }) => familyOf(address) === 4)
      ? [ipv4, ipv6]
      : [ipv6, ipv4];
    if (!service.servers.includes(chosen.server))
      warn(
        `if DNS has this host only as ${other.server.address}, set "family" in its entry, or give --server`,
      );
    return [chosen];
  }
  const endpoints = listenOf(choice);
  const roles = [
    { ...ipv4, family: 4 as const },
    { ...ipv6, family: 6 as const },
  ].filter((role) =>
    listUdpSockets().some(matcherFor({ ...role, endpoints: endpoints ?? endpointsOf(service, role.server) })),
  );
  // Without sockets for IPv4, those for IPv6 may take both families, and could carry only one of the IDs.
  return roles[0]?.family === 4 ? roles : [thisServer(config, choice)];
}

export async function show(args: StampArguments): Promise<void> {
  const listeners = await stampStatus(filterOf(args));
  if (args.json) console.log(JSON.stringify({ listeners }, null, 2));
  if (listeners.length === 0) throw nothingStamped();
  if (!args.json) console.log(listeners.map(statusText).join('\n\n'));
  listeners.flatMap(({ warnings }) => warnings).forEach(warn);
  if (listeners.some(({ state }) => state !== 'active')) process.exitCode = 1;
}

export async function remove(args: StampArguments): Promise<void> {
  const removed = await removeStamp(filterOf(args), args.now ?? false);
  if (removed.length === 0) throw nothingStamped();
  console.log(`removed stamp from ${removed.join(', ')}`);
  if (!args.now) console.log('Open connections are steered to their workers until nginx stops.');
}

function nothingStamped(): OperatorError {
  return new OperatorError('no such nginx is stamped here', 'Stamp it with: quiclb-xdp stamp');
}

function cidsText({ sid, conf_id, encrypted }: StampStatus): string {
  return `sid ${sid} in config ${conf_id}, ${encrypted ? 'encrypted' : 'clear'}`;
}

function statusText(status: StampStatus): string {
  const { listen, server, service, state, cgroup, sockets, quic_bpf, nonces_used, cids, datagrams } = status;
  const counts = (each: StampStatus['cids']): string =>
    Object.entries(each)
      .map(([outcome, count]) => `${outcome} ${grouped(count)}`)
      .join(', ');
  return [
    `stamp on ${listen}, for server ${server} of ${service}`,
    line('state', state),
    line('issues', `${cidsText(status)}; ${(100 * nonces_used).toFixed(2)}% of the nonces used`),
    line('cgroup', cgroup),
    line('sockets', `${counts(sockets)}; quic_bpf ${quic_bpf ? 'on' : 'off'}`),
    line('cids', counts(cids)),
    line('datagrams', counts(datagrams)),
  ]
    .map(printable)
    .join('\n');
}
