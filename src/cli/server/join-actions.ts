// What each form of `join` does.

import { setTimeout as sleep } from 'node:timers/promises';
import { counted, grouped, listed, printable, quote } from '../../config/values/text.js';
import { OperatorError, UsageError } from '../../errors.js';
import { serversCalled } from '../../library/select.js';
import { join, leave } from '../../server/join/control.js';
import { whileJoined, withJoined, type Joined } from '../../server/join/joined.js';
import {
  balancersOf,
  connectionsOf,
  isDrained,
  joinStatus,
  setDrained,
  type JoinStatus,
} from '../../server/join/observe.js';
import { isOpenAfter } from '../../tunnel/messages.js';
import { loadOnServer, warn } from '../shared.js';
import { line } from '../terminal/layout.js';
import { countLines } from './counts.js';
import type { Wait } from '../wait.js';
import { waitForNone } from '../wait-for-none.js';
import { candidatesFor } from './choice.js';

export interface JoinChoice {
  iface?: string;
  config?: string;
  server?: string;
}

/** A balancer that has been silent for longer is taken to be gone. Its agent would send a heartbeat within it. */
const GONE_MS = 3000;
const POLL_MS = 50;

export async function attach({ iface, config: path, server }: JoinChoice): Promise<void> {
  const { config } = await loadOnServer(path);
  const services = config.services.filter(({ forward }) => forward === 'join');
  if (services.length === 0)
    throw await nothingToJoin('no service forwards by join', 'Set "forward": "join" in the file.');
  const selected = services.flatMap((service) =>
    server === undefined || service.lookups || serversCalled(service, server).length > 0
      ? candidatesFor({ ...config, services: [service] }, { server })
      : [],
  );
  if (selected.length === 0) {
    throw await nothingToJoin(
      server === undefined
        ? 'no server of a join service has an address of this host'
        : `no join service has a server ${quote(server)}`,
      'Add this host to "servers" in the file, or name its entry with --server.',
    );
  }
  const { plan, link, warnings } = await join({ iface, selected, tableSize: config.tableSize });
  warnings.map(printable).forEach(warn);
  const names = plan.services.map(({ name }) => name);
  console.log(printable(`joined ${listed(names, 'and')} on ${link.name}`));
  if (await whileJoined(isDrained)) warn('this server is drained. End that with: quiclb-xdp join --undrain');
}

/** A wrong file must not take a server out, so it stays as it was. */
async function nothingToJoin(cause: string, remedy: string): Promise<UsageError> {
  const stays = ' This host stays joined as before. To leave, run: quiclb-xdp join --remove';
  return new UsageError(cause, remedy + ((await withJoined(Boolean)) ? stays : ''));
}

export async function remove(): Promise<void> {
  console.log((await leave()) ? 'left the join services' : 'this host has not joined');
}

export async function drain(drained: boolean, wait?: Wait): Promise<void> {
  await whileJoined((joined) => setDrained(joined, drained));
  const told = await tellBalancers(drained);
  const verb = drained ? 'drained' : 'undrained';
  console.log(
    told.length > 0
      ? `${verb}; told ${listed(told, 'and')}`
      : `${verb}; no balancer has been heard lately, and each is told when its agent next asks`,
  );
  if (!wait) return;
  await waitForNone({
    ...wait,
    subject: 'this server',
    remedy: 'It stays drained. To list them, run on a balancer: quiclb-xdp connections',
    count: () => whileJoined((joined) => countOpen(joined, wait)),
  });
}

/** Returns the addresses of the live balancers, once each has confirmed the change. */
async function tellBalancers(drained: boolean): Promise<string[]> {
  for (const deadline = performance.now() + GONE_MS + 1000; ; await sleep(POLL_MS)) {
    const live = await whileJoined((joined) =>
      joined.plan.services
        .flatMap((service) => balancersOf(joined, service))
        .filter(({ silent_ms }) => silent_ms < GONE_MS),
    );
    const addressesOf = (balancers: typeof live): string[] => [
      ...new Set(balancers.map(({ address }) => address)),
    ];
    const unaware = addressesOf(live.filter(({ knows_of_drain }) => knows_of_drain !== drained));
    if (unaware.length === 0) return addressesOf(live).sort();
    if (performance.now() > deadline) {
      throw new OperatorError(
        `no agent on ${listed(unaware, 'or')} asks this server whether it is drained, so nothing changes there yet`,
        'Start the agent there with: quiclb-xdp attach IFACE',
      );
    }
  }
}

async function countOpen(joined: Joined, { idleMs = Infinity }: Wait): Promise<number> {
  if (!isDrained(joined)) throw new OperatorError('this server has been undrained meanwhile');
  const lists = await Promise.all(joined.plan.services.map((service) => connectionsOf(joined, service)));
  return lists.flat().filter((flow) => isOpenAfter(flow, idleMs)).length;
}

export async function show(json = false): Promise<void> {
  const status = await whileJoined(joinStatus);
  if (json) return console.log(JSON.stringify(status, null, 2));
  console.log(statusText(status));
  warnOfSilence(status);
}

function warnOfSilence({ services, packets }: JoinStatus): void {
  const unheard = services.filter(({ balancers }) =>
    balancers.every(({ silent_ms }) => silent_ms >= GONE_MS),
  );
  if (unheard.length === 0) return;
  const [names, [{ tunnel_port }]] = [unheard.map(({ name }) => name), unheard];
  const remedy =
    packets.dropped_bad_tag > 0
      ? "Some packets have had another key, so compare this host's key with the balancers'."
      : `Check that their agents run, and that UDP port ${tunnel_port} is open.`;
  warn(printable(`no balancer of ${listed(names, 'or')} has been heard lately. ${remedy}`));
}

function statusText({ interface: name, drained, services, packets }: JoinStatus): string {
  return [
    `joined on ${name}${drained ? ', drained' : ''}`,
    ...services.flatMap((service) => [
      line(
        'service',
        `${service.name}: ${service.listen.join(', ')} (${service.protocols.join(', ')}) to ` +
          `${service.servers.map(({ address }) => address).join(', ')}, ${counted(service.connections, 'connection')}`,
      ),
      ...service.balancers.map(({ address, silent_ms }) =>
        line('balancer', `${address}, heard ${grouped(Math.floor(silent_ms / 1000))} s ago`),
      ),
    ]),
    ...countLines(packets, ['taken', 'sent', 'answered', 'dropped']),
  ]
    .map(printable)
    .join('\n');
}
