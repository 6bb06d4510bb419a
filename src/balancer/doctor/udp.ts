// The checks of a server of plain UDP. Only DNS has a question that doctor can ask.

import { dnsProbeOf } from '../../config/service/checks.js';
import { formatEndpoint } from '../../config/values/address.js';
import type { DnsProbe } from '../../config/model.js';
import { findingOfDnsAnswer } from '../probe/dns.js';
import { describeFinding } from '../probe/findings.js';
import { fail, named, ok, skip, type Check, type Outcome } from './checks.js';
import { checkReplies, wrongSource } from './path.js';
import type { Prober } from './prober.js';
import { askDns, roundTripDns } from './dns-tries.js';
import { explainError } from './silence.js';
import { isTranslated, servingEndpoint, type Target } from './target.js';

export async function checkUdp(prober: Prober, target: Target): Promise<Check[]> {
  const probe = dnsProbeOf(target.slotted.service);
  if (!probe) return named('udp', skip('not tried: no datagram is known that it would answer'));
  const outcome = await checkDns(prober, target, probe);
  if (outcome.result !== 'ok' || !isTranslated(target)) return named('dns', outcome);
  const replies = await checkReplies(prober, target, () => roundTripDns(prober, target, probe));
  return [...named('dns', outcome), ...named('replies', replies)];
}

async function checkDns(prober: Prober, target: Target, probe: DnsProbe): Promise<Outcome> {
  const [heard, where] = [await askDns(prober, target, probe), servingEndpoint(target)];
  if (heard?.kind === 'error') return explainError(target, heard);
  const { service } = target.slotted;
  const describe = (finding: Parameters<typeof describeFinding>[0]): string =>
    describeFinding(finding, { ...service, protocols: ['udp'] }, { protocol: 'udp', probe });
  if (heard?.kind !== 'datagram')
    return fail(
      'no_answer',
      `a DNS query to ${where} gets ${describe({ reason: 'no_answer' })}`,
      'See whether the server runs, and whether it answers queries from this host.',
    );
  if (formatEndpoint(heard.from) !== where) return wrongSource(target, heard.from);
  const finding = findingOfDnsAnswer(heard.payload, probe);
  return finding.reason === 'answered'
    ? ok(`it answers DNS at ${where}`)
    : fail('dns_error', describe(finding), "Read the server's log.");
}
