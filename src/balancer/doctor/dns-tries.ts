// The DNS queries that `doctor` tries, and what became of each. prober.ts says which way they go.

import { randomInt } from 'node:crypto';
import { type DnsProbe } from '../../config/model.js';
import { answeredId, dnsQuery } from '../probe/dns.js';
import { type Arrival } from '../packets.js';
import { isTranslated, type Target } from './target.js';

import { PATIENCE_MS, type Prober } from './prober.js';

/** A query whose answer is read. Undefined if nothing comes back. */
export async function askDns(prober: Prober, target: Target, probe: DnsProbe): Promise<Arrival | undefined> {
  for (const patienceMs of PATIENCE_MS) {
    const channel = isTranslated(target) ? prober.bySocket(target, {}) : await prober.throughProgram(target);
    // The sniffer sees a datagram whose first bit is set.
    const id = 0x8000 | randomInt(0x8000);
    const query = dnsQuery(id, probe);
    let heard: Arrival | undefined;
    const listener = (arrival: Arrival): void => {
      if (arrival.kind === 'error' && arrival.quoted.includes(query)) heard = arrival;
      if (
        arrival.kind === 'datagram' &&
        arrival.toPort === channel.client.port &&
        answeredId(arrival.payload) === id
      )
        heard = arrival;
    };
    channel.send(query);
    if (await prober.waitFor(target, () => heard, patienceMs, listener)) return heard;
  }
  return undefined;
}

/** For `nat` and `dnat`: whether the answer to a client's query comes back through the program. */
export async function roundTripDns(prober: Prober, target: Target, probe: DnsProbe): Promise<boolean> {
  for (const patienceMs of PATIENCE_MS) {
    const channel = await prober.throughProgram(target);
    const reply = prober.flows.add(channel.client, 'udp', target.id);
    channel.send(dnsQuery(randomInt(0x10000), probe));
    if (await prober.waitFor(target, reply, patienceMs)) return true;
  }
  return false;
}
