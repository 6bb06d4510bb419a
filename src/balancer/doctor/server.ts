// The checks of one server, in the order in which each needs the one before.

import type { SlottedServer, SlottedService } from '../../compile/slots.js';
import { familyOf, isLoopback, isWildcard } from '../../config/values/address.js';
import { isDirectReturn, type Endpoint } from '../../config/model.js';
import { protocolsOf } from '../../config/service/checks.js';
import type { Balancer } from '../balancer.js';
import { isDrained } from '../probe/availability.js';
import { hasNextHop } from '../server-record.js';
import { fail, named, skip, Untried, warn, type Check, type Outcome } from './checks.js';
import { checkCids } from './cids.js';
import { checkTunnel, tunnelFailure } from './joined.js';
import { checkRebinding, checkReplies, checkSize, checkTcp, judgeHandshake } from './path.js';
import type { Prober } from './prober.js';
import { converse } from './quic-tries.js';
import { checkRetry } from './retry.js';
import { helloFor, isJoined, isTranslated, type Hello, type Target } from './target.js';
import { checkUdp } from './udp.js';

/** Of a service's addresses, so many are tried with each server. */
const MAX_LISTENERS = 8;

export async function checkServer(
  balancer: Balancer,
  prober: Prober,
  slotted: SlottedService,
  each: SlottedServer,
  hello: Partial<Hello>,
): Promise<Check[]> {
  if (each.server.down) return named('server', skip('it is "down" in the configuration'));
  const record = balancer.serverRecord(each.slot);
  const targets = listenersFor(balancer, slotted, each).map((listen): Target => ({
    ...each,
    slotted,
    record,
    listen,
    hello: helloFor(slotted, each, hello),
  }));
  const checks = hasNextHop(record)
    ? await checkTargets(balancer, prober, targets)
    : named('server', noNextHop(each));
  if (!isDrained(balancer, each)) return checks;
  // Servers are drained in order to be stopped.
  return checks.map((check) =>
    check.result === 'fail'
      ? { ...check, result: 'warn', message: `${check.message} (it is drained)` }
      : check,
  );
}

async function checkTargets(
  balancer: Balancer,
  prober: Prober,
  targets: readonly Target[],
): Promise<Check[]> {
  if (targets.length === 0) {
    return named(
      'server',
      warn(
        'untried',
        'not tried: "listen" does not name an address at which it serves',
        'Name the service address in "listen".',
      ),
    );
  }
  // Asked about every address at once, a host that has not joined would refuse some and ignore the rest.
  const answer = isJoined(targets[0]) && (await prober.question(targets[0]));
  if (typeof answer === 'string') return named('tunnel', tunnelFailure(targets[0], answer));
  const checks = await Promise.all(
    targets.map((target, index) => checkTarget(balancer, prober, target, index === 0)),
  );
  // Behind `nat`, several addresses lead to one port of the server.
  return [...new Map(checks.flat().map((check) => [check.check + check.message, check])).values()];
}

async function checkTarget(
  balancer: Balancer,
  prober: Prober,
  target: Target,
  first: boolean,
): Promise<Check[]> {
  const protocols = protocolsOf(target.slotted.service, target.server.group);
  const checks = isJoined(target) ? named('tunnel', await checkTunnel(prober, target)) : [];
  if (checks.some(({ result }) => result === 'fail')) return checks;
  if (protocols.includes('quic'))
    checks.push(...(await attempt('handshake', () => checkQuic(balancer, prober, target, first))));
  if (protocols.includes('udp')) checks.push(...(await attempt('dns', () => checkUdp(prober, target))));
  // Where datagrams have failed for such a cause, TCP would most likely fail for the same.
  if (protocols.includes('tcp') && !checks.some(({ cause }) => cause && SHARED_CAUSES.includes(cause)))
    checks.push(...(await attempt('tcp', async () => named('tcp', await checkTcp(prober, target)), skip)));
  return checks;
}

const SHARED_CAUSES = [
  'no_answer',
  'unreachable',
  'no_service_address',
  'no_tunnel',
  'no_route_back',
  'no_default_route',
  'replies_blocked',
  'source_check',
];

/** CIDs and tokens are the same at every address, so only the `first` is asked for them. */
async function checkQuic(
  balancer: Balancer,
  prober: Prober,
  target: Target,
  first: boolean,
): Promise<Check[]> {
  const heard = await converse(prober, target);
  const checks = named('handshake', await judgeHandshake(prober, target, heard));
  const passes = (): boolean => checks.every(({ result }) => result !== 'fail' && result !== 'skip');
  if (!passes()) return checks;
  if (isTranslated(target))
    checks.push(
      ...(await attempt('replies', async () => named('replies', await checkReplies(prober, target)), skip)),
    );
  if (passes()) checks.push(...named('size', await checkSize(prober, target)));
  if (isDirectReturn(target.slotted.service.forward) && heard.answer.kind === 'accepted')
    checks.push(
      ...(await attempt(
        'rebinding',
        async () => named('rebinding', await checkRebinding(prober, target)),
        skip,
      )),
    );

  const { retry } = target.slotted.service;
  if (!first || heard.answer.kind !== 'accepted') return checks;
  checks.push(...named('cid', await checkCids(balancer, prober, target, heard.answer.serverCid)));
  if (retry) checks.push(...named('retry', await checkRetry(prober, target, retry)));
  return checks;
}

async function attempt(
  check: string,
  run: () => Promise<Check[]>,
  untried = (message: string): Outcome => warn('untried', message),
): Promise<Check[]> {
  try {
    return await run();
  } catch (error) {
    if (error instanceof Untried) return named(check, untried(`not tried: ${error.message}`));
    throw error;
  }
}

/** Those of the server's own family come first. A wildcard stands for one of this host's addresses. */
function listenersFor(
  { manifest }: Balancer,
  slotted: SlottedService,
  { server }: SlottedServer,
): Endpoint[] {
  const local = !isDirectReturn(slotted.service.forward)
    ? manifest.localAddresses.toSorted((a, b) => Number(isLoopback(a)) - Number(isLoopback(b)))
    : [];
  const isForeign = ({ address }: Endpoint): number => Number(familyOf(address) !== familyOf(server.address));
  return slotted.service.listen
    .flatMap(({ address, port }) => {
      const real = isWildcard(address) ? local.find((own) => familyOf(own) === familyOf(address)) : address;
      return real === undefined ? [] : { address: real, port };
    })
    .sort((a, b) => isForeign(a) - isForeign(b))
    .slice(0, MAX_LISTENERS);
}

function noNextHop({ server: { address } }: SlottedServer): Outcome {
  return fail(
    'no_next_hop',
    'its packets are dropped: it has no route over an attached interface, or does not answer ARP or NDP',
    `See whether its host is up, and check: ip route get ${address}\nWithout an agent, reload once that is mended.`,
  );
}
