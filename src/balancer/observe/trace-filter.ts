// What `trace` is asked to show, as the filter that the kernel applies (see bpf/balancer/trace.h).

import { addressBits, addressBytes, canonicalAddress, networkAddress } from '../../config/values/address.js';
import { quote } from '../../config/values/text.js';
import { UsageError } from '../../errors.js';
import { selectServices, serversCalled } from '../../library/select.js';
import type { Balancer } from '../balancer.js';
import { layouts } from '../layouts.js';

export interface TraceSelection {
  readonly service?: string;
  readonly server?: string;
  /** An address or a prefix. */
  readonly client?: string;
  /** Names of outcomes, whole or either part: `drop_too_big`, `drop` or `too_big`. */
  readonly outcomes?: readonly string[];
}

const ALL_ONES = 'ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff';

/** By their number. */
export function outcomeNames(): string[] {
  const names: string[] = [];
  for (const [name, number] of layouts().enum('outcome')) names[number] = name.toLowerCase();
  return names;
}

/** A `struct trace_filter`, which holds for this generation. */
export function traceFilter(balancer: Balancer, selection: TraceSelection): Buffer {
  return layouts()
    .struct('trace_filter')
    .encode({
      ...(selection.client !== undefined && clientFilter(selection.client)),
      ...slotFilter(balancer, selection),
      outcomes: outcomeBits(selection.outcomes),
    });
}

export function clientFilter(text: string): { client: Buffer; client_mask: Buffer } {
  const [, host = '', digits] = /^\[?([^/\]]*)\]?(?:\/(\d+))?$/.exec(text.trim()) ?? [];
  const address = canonicalAddress(host);
  const width = addressBits(host);
  const hostBits = width - Number(digits ?? width);
  if (!address || hostBits < 0) {
    throw new UsageError(
      `--client ${quote(text)} is not an address or a prefix`,
      'Write it as in 192.0.2.7, 192.0.2.0/24 or 2001:db8::/32.',
    );
  }
  const mask = addressBytes(networkAddress(ALL_ONES, 128 - hostBits));
  return {
    client: Buffer.from(addressBytes(address).map((octet, at) => octet & mask[at])),
    client_mask: mask,
  };
}

function slotFilter({ config, services }: Balancer, { service, server }: TraceSelection): object {
  const named = new Set(selectServices(config, service));
  const chosen = services.filter((slotted) => named.has(slotted.service));
  if (server === undefined)
    return service === undefined ? {} : { service: onlySlot(chosen, 'service', service) };
  const servers = chosen.flatMap((slotted) => {
    const called = new Set(serversCalled(slotted.service, server));
    return slotted.servers.filter((each) => called.has(each.server));
  });
  return { server: onlySlot(servers, 'server', server) };
}

function onlySlot(matches: readonly { slot: number }[], noun: 'service' | 'server', name: string): number {
  if (matches.length === 1) return matches[0].slot;
  throw new UsageError(
    `${matches.length === 0 ? 'no' : 'more than one'} ${noun} is called ${quote(name)}`,
    `Give a name that \`quiclb-xdp status\` shows${noun === 'server' ? ', with --service if several have it' : ''}.`,
  );
}

function outcomeBits(words?: readonly string[]): bigint {
  const names = outcomeNames();
  const named = (word: string): string[] => {
    const found = names.filter((name) => [name, ...name.split(/_(.*)/, 2)].includes(word));
    if (found.length > 0) return found;
    throw new UsageError(
      `there is no outcome ${quote(word)}`,
      `Choose from: forward, agent, drop, ${names.join(', ')}.`,
    );
  };
  // Health probes would bury the clients.
  const chosen = words?.flatMap(named) ?? names.filter((name) => !name.includes('_probe'));
  return chosen.reduce((bits, name) => bits | (1n << BigInt(names.indexOf(name))), 0n);
}
