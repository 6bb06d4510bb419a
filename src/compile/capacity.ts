// What a configuration can hold, by the rules of bpf/balancer/state/evict.h. `check` prints it.

import { familyOf, isLoopback } from '../config/values/address.js';
import { serverFamilies } from '../config/service/lookups.js';
import { datagramProtocol, translates, type Config, type PortRange, type Protocol } from '../config/model.js';
import { counted, grouped } from '../config/values/text.js';
import { OperatorError } from '../errors.js';
import { natPortPool } from './nat-ports.js';
import { natSourceAddresses } from './nat-sources.js';
import { portBlocks, provenPorts, type PortBlocks } from './port-blocks.js';

/** A flow that was used this recently is never displaced. */
const ACTIVE_SECONDS = 2.5;
/** Common QUIC stacks end a connection that has been silent for 30 to 75 seconds. */
const QUIC_IDLE_SECONDS = 75;

export interface Capacity {
  /** What the flows are counted over, as in "in all". */
  readonly scope: string;
  readonly flows: number;
  /** New connections a second at which an idle flow still lasts `idleSeconds`. */
  readonly harmlessRate: number;
  readonly idleSeconds: number;
  /** New connections a second above which some are refused. Direct return refuses none. */
  readonly highestRate?: number;
  /** What sets the limit. */
  readonly bound: string;
}

/** `ephemeral` is the range from which the host takes ports for its own sockets. */
export function capacitiesOf(config: Config, ephemeral: PortRange): Capacity[] {
  const { services, tableSize, natPorts, natSources = [] } = config;
  const longestTimeout = Math.max(...services.map(({ idleTimeoutMs }) => idleTimeoutMs)) / 1000;
  const idleSeconds = Math.min(QUIC_IDLE_SECONDS, longestTimeout);
  const mayRefuse = services.some(({ forward }) => translates(forward));
  const capacity = (scope: string, flows: number, bound: string): Capacity => ({
    scope,
    flows,
    idleSeconds,
    harmlessRate: Math.floor(flows / idleSeconds),
    ...(mayRefuse && { highestRate: Math.floor(flows / Math.min(ACTIVE_SECONDS, idleSeconds)) }),
    bound,
  });

  const behindNat = services.filter(({ forward }) => forward === 'nat');
  const perServer = ([4, 6] as const).flatMap((family) => {
    const reaching = behindNat.filter((service) => serverFamilies(service).includes(family));
    if (reaching.length === 0) return [];
    const areLocal = reaching.every(
      ({ servers, lookups }) =>
        !lookups && servers.every(({ address }) => familyOf(address) !== family || isLoopback(address)),
    );
    const addresses = 1 + (areLocal ? 0 : natSourceAddresses(natSources, family).length);
    const hasDatagrams = reaching.some(datagramProtocol);
    const pool = poolOf(natPorts, ephemeral, hasDatagrams ? 'quic' : 'tcp');
    const [ports, flows] = [pool.blocks.flat().length, provenPorts(pool) * addresses];
    const bound = `${grouped(ports)} ports on ${counted(addresses, 'address', 'addresses')}`;
    const scope = `each IPv${family} server behind nat`;
    return flows < tableSize
      ? capacity(scope, flows, bound)
      : capacity(scope, tableSize, `table_size; it has ${bound}`);
  });
  const joined = services.filter(({ forward }) => forward === 'join').length;
  const onServer = capacity('each joined server', tableSize / 2, 'half of table_size');
  const onBalancer = capacity(joined > 0 ? 'all services but join' : 'all services', tableSize, 'table_size');
  return [
    ...(joined < services.length ? [onBalancer] : []),
    ...perServer,
    // A joined server refuses nobody.
    ...(joined > 0 ? [{ ...onServer, highestRate: undefined }] : []),
  ];
}

function poolOf(configured: PortRange | undefined, ephemeral: PortRange, protocol: Protocol): PortBlocks {
  try {
    return portBlocks(
      natPortPool(configured, ephemeral, () => true),
      protocol,
    );
  } catch (error) {
    // The ephemeral range leaves too few, and `attach` will say so.
    if (error instanceof OperatorError) return { blocks: [], reserve: 0 };
    throw error;
  }
}

export function describeCapacities(capacities: readonly Capacity[]): string {
  const lines = capacities.flatMap(({ scope, flows, bound, harmlessRate, idleSeconds, highestRate }) => [
    `  ${scope}: ${grouped(flows)} flows (${bound})`,
    `    up to ${grouped(harmlessRate)} new connections a second, an idle flow is kept for about ${idleSeconds}s or more`,
    ...(highestRate === undefined
      ? []
      : [
          `    up to ${grouped(highestRate)} a second, idle flows are evicted earlier, and nobody is refused`,
        ]),
  ]);
  return ['capacity', ...lines].join('\n');
}
