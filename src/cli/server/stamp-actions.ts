// What each form of `stamp` does.

import { counted, grouped, printable } from '../../config/values/text.js';
import { OperatorError, UsageError } from '../../errors.js';
import { endpointsOf } from '../../library/server.js';
import { applyStamp } from '../../server/stamp/apply.js';
import { removeStamp, stampStatus, type StampStatus } from '../../server/stamp/control.js';
import { type Choice, filterOf, listenOf, thisServer } from './choice.js';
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
  const { service, server } = thisServer(config, args);
  const endpoints = listen ?? endpointsOf(service, server);
  await applyStamp({ service, server, endpoints, cgroup: args.cgroup });

  for (const status of await stampStatus({ service: service.name, server: server.name, listen: endpoints })) {
    const sockets = counted(status.sockets.current, 'socket');
    console.log(printable(`stamping ${sockets} on ${status.listen} as ${server.name}: ${cidsText(status)}`));
    status.warnings.forEach(warn);
  }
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
