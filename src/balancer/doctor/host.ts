// Whether the balancer's own host is fit.

import { availableParallelism } from 'node:os';
import { acceptingIn, poolName, poolsOf } from '../../compile/pools.js';
import type { SlottedService } from '../../compile/slots.js';
import type { Config } from '../../config/model.js';
import { counted, grouped, listed } from '../../config/values/text.js';
import { isClockSynchronised } from '../../kernel/clock.js';
import { listLinks } from '../../kernel/netlink/links.js';
import { receiveQueues } from '../../kernel/sockets/ethtool.js';
import type { Balancer } from '../balancer.js';
import { fileStateOf } from '../commands/pending.js';
import { retryModeOf } from '../retry-mode.js';
import { lookupWarnings } from '../discovery/warnings.js';
import { inspectHost } from '../host/inspect.js';
import { tryNatSources } from '../host/nat-source-checks.js';
import { unattachedAddresses } from '../host/service-checks.js';
import { modesOf } from '../install/modes.js';
import { availabilityIn } from '../probe/availability.js';
import { serviceCounts } from '../observe/counters.js';
import { handoffsOf } from '../observe/handoffs.js';
import { tableUse } from '../observe/tables.js';
import { fail, named, ok, skip, warn, type Check, type Outcome } from './checks.js';

const CROWDED_SHARE = 0.9;

/** Says nothing of other services than these. */
export async function checkHost(balancer: Balancer, services: readonly SlottedService[]): Promise<Check[]> {
  const config = { ...balancer.config, services: services.map(({ service }) => service) };
  return [
    ...named('network', ...(await checkNetwork(balancer, config))),
    ...named('config', await checkFile(balancer)),
    ...named('mode', checkMode(balancer)),
    ...named('queues', checkQueues(balancer)),
    ...named('clock', ...checkClock(config)),
    ...named('tables', checkTables(balancer, services)),
    ...named('agent', checkAgent(balancer, services)),
    ...named('discovery', ...checkLookups(balancer, config)),
    ...named('servers', ...checkPools(balancer, services)),
  ];
}

/** All that `attach` looks at, as it is now. */
async function checkNetwork(balancer: Balancer, config: Config): Promise<Outcome[]> {
  const { problems, notes } = await inspectHost({
    config,
    modes: modesOf(balancer),
    patienceMs: 0,
    previous: balancer,
  });
  const unattached = [...unattachedAddresses(balancer)].flatMap(([service, finding]) =>
    config.services.includes(service) ? finding : [],
  );
  const devices = listLinks();
  const dead = balancer.links.filter(({ ifindex }) =>
    devices.some(
      (each) => each.index === ifindex && !each.running && !each.loopback && each.master === undefined,
    ),
  );
  const outcomes = [
    ...problems.map(({ message, remedy }) => fail('host_problem', message, remedy)),
    ...(await handoffsOf(balancer))
      .filter(({ lost }) => lost > 0)
      .map(({ to, lost }) =>
        warn(
          'handoff_lost',
          `${counted(lost, 'packet')} went missing on the way to the ${to}`,
          'See whether the count rises in: quiclb-xdp status',
        ),
      ),
    ...unattached.map(({ message, remedy }) => fail('address_not_attached', message, remedy)),
    ...notes
      .filter((note) => !unattached.some(({ message }) => note.startsWith(message)))
      .map((note) =>
        dead.some(({ name }) => note.startsWith(`${name} `))
          ? fail('link_down', note)
          : warn('host_note', note),
      ),
    ...(await tryNatSources(config)).map((note) =>
      (note.startsWith('replies') ? fail : warn)('nat_source_unrouted', note),
    ),
  ];
  return outcomes.length > 0 ? outcomes : [ok('interfaces, addresses and routes fit the services')];
}

async function checkFile(balancer: Balancer): Promise<Outcome> {
  const { path, isCluster } = balancer.manifest.source;
  if (isCluster) return skip(`the services come from ${path}, and not from a file`);
  const state = await fileStateOf(balancer);
  if (state === 'loaded') return ok(`${path} is what runs`);
  if (state === 'unknown') return skip(`${path} cannot be read again`);
  return warn(
    `file_${state}`,
    `${path} has been edited${state === 'invalid' ? ', is not valid,' : ''} and has not been reloaded`,
    'These checks are of what runs. See: quiclb-xdp reload --dry-run',
  );
}

function checkMode({ links, attachCommand }: Balancer): Outcome {
  const generic = links
    .filter(({ mode, name }) => mode === 'generic' && name !== 'lo')
    .map(({ name }) => name);
  if (generic.length === 0) return ok('XDP runs in the driver');
  return warn(
    'generic_mode',
    `XDP runs in generic mode on ${listed(generic, 'and')}, which is several times slower`,
    `To change that, or to learn why it cannot be: ${attachCommand} --mode native`,
  );
}

function checkQueues({ links }: Balancer): Outcome {
  const cores = availableParallelism();
  const devices = listLinks().filter(
    ({ index, loopback }) => !loopback && links.some(({ ifindex }) => ifindex === index),
  );
  const queues = devices.map(({ name, kind }) => ({ name, kind, count: receiveQueues(name) }));
  // A virtual device's packets are handled on the core that sent them.
  const single = queues.find(({ kind, count }) => kind === undefined && count === 1 && cores > 1);
  if (single) {
    return warn(
      'one_queue',
      `${single.name} has one receive queue, so one of ${cores} cores does all the forwarding`,
      `If "ethtool -l ${single.name}" shows more, run: ethtool -L ${single.name} combined COUNT`,
    );
  }
  const each = queues.map(({ name, count }) => `${name} has ${counted(count, 'receive queue')}`);
  return ok([...each, `the host has ${counted(cores, 'core')}`].join('; '));
}

/** Only tokens that servers check have a date that another host reads. */
function checkClock(config: Config): Outcome[] {
  if (
    !config.services.some(
      ({ retry, protocols }) =>
        protocols.includes('quic') && retry && retry.token.format !== 'no-shared-state',
    )
  )
    return [];
  if (isClockSynchronised()) return [ok('the clock is synchronised')];
  return [
    warn(
      'clock_unsynchronised',
      'nothing keeps the clock in step, and Retry tokens last only seconds',
      'Run chrony or systemd-timesyncd, here and on the servers.',
    ),
  ];
}

function checkTables(balancer: Balancer, services: readonly SlottedService[]): Outcome {
  const remedy =
    'Raise "table_size", or add "nat_source". To see which sets the limit, run: quiclb-xdp check';
  const refused = services.reduce(
    (sum, { slot }) => sum + serviceCounts(balancer, slot).outcomes.drop_nat_exhausted,
    0,
  );
  if (refused > 0)
    return warn(
      'nat_exhausted',
      `${counted(refused, 'packet')} found no NAT port or entry since attach`,
      remedy,
    );
  const [fullest] = tableUse(balancer).tables.toSorted(
    (a, b) => b.confirmed / b.capacity - a.confirmed / a.capacity,
  );
  const use = `${fullest.name} holds ${grouped(fullest.confirmed)} of ${grouped(fullest.capacity)} entries`;
  if (fullest.confirmed < CROWDED_SHARE * fullest.capacity) return ok(`there is room: ${use}`);
  return warn(
    'table_full',
    `${use}, so idle flows are evicted`,
    `If status shows them idle for under 75 s: ${remedy}`,
  );
}

function checkAgent(balancer: Balancer, services: readonly SlottedService[]): Outcome {
  if (balancer.agentRuns) return ok('the agent runs');
  const remedy = `Start its unit, or run: ${balancer.attachCommand}`;
  const stopped = services.find((slotted) => {
    const { retry, routing, servers } = slotted.service;
    if (retry?.withoutAgent === 'drop' && retryModeOf(balancer, slotted) !== 'inactive') return true;
    return routing && (routing.withoutAgent === 'drop' || servers.every(({ group }) => group !== undefined));
  });
  if (stopped)
    return fail(
      'no_agent',
      `no agent runs, so new connections to ${stopped.service.name} are dropped`,
      remedy,
    );
  const routed = services.find(({ service }) => service.routing)?.service;
  if (routed)
    return fail('no_agent', `no agent runs, so the routes of ${routed.name} are not followed`, remedy);
  return warn('no_agent', 'no agent runs: no Retry, health checks or metrics', remedy);
}

function checkLookups({ agentRuns }: Balancer, config: Config): Outcome[] {
  return config.services.flatMap((service) => {
    if (!service.lookups) return [];
    const troubles = lookupWarnings(service);
    const remedy = 'Check the records with dig or host, and the name servers in /etc/resolv.conf.';
    const report = service.servers.every(({ leaving }) => leaving) ? fail : warn;
    if (troubles.length > 0) return troubles.map((trouble) => report('bad_dns_answer', trouble, remedy));
    return agentRuns
      ? ok(`the servers of ${service.name} are those in DNS`)
      : warn('no_agent', `no agent runs, so the servers of ${service.name} do not follow DNS`);
  });
}

function checkPools(balancer: Balancer, services: readonly SlottedService[]): Outcome[] {
  return services.flatMap((slotted) =>
    poolsOf(slotted)
      .filter(
        (pool) =>
          pool.protocol === slotted.service.protocols[0] &&
          pool.servers.length > 0 &&
          acceptingIn(pool, availabilityIn(balancer, slotted)).length === 0,
      )
      .map((pool) =>
        fail(
          'no_server',
          `every server of ${poolName(pool, slotted.service)} is drained or down`,
          slotted.service.forward === 'join'
            ? 'Put one back: quiclb-xdp undrain SERVER, or on a server that has drained itself: quiclb-xdp join --undrain'
            : 'Put one back: quiclb-xdp undrain SERVER',
        ),
      ),
  );
}
