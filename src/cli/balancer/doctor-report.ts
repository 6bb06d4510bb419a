// Runs `doctor` on each balancer, and prints what it finds.

import type { Check, Result } from '../../balancer/doctor/checks.js';
import { examine, type Section } from '../../balancer/doctor/doctor.js';
import { canonicalAddress, isGroupAddress } from '../../config/values/address.js';
import { counted, printable, quote } from '../../config/values/text.js';
import { readProtocol, readServerName } from '../../config/values/tls-names.js';
import { UsageError } from '../../errors.js';
import { withBalancers, selectServers, selectServicesOf } from './choice.js';
import { readEach, readOne } from '../option-values.js';
import { widthOf, wrap } from '../terminal/wrap.js';

export interface DoctorArguments {
  iface?: string;
  service?: string;
  server?: string;
  'server-name'?: string;
  alpn?: string;
  client?: string;
  json: boolean;
}

const LABELS: Record<Result, string> = { ok: 'ok', skip: '-', warn: 'warn', fail: 'FAIL' };

/** Returns whether no check failed. */
export async function report(args: DoctorArguments): Promise<boolean> {
  const name = args['server-name'];
  const hello = {
    serverName: name === undefined ? undefined : readOne('--server-name', name, readServerName),
    alpn: args.alpn === undefined ? undefined : readEach('--alpn', [args.alpn], readProtocol),
  };
  const client = args.client === undefined ? undefined : readClient(args.client);
  const checks: (Check & Omit<Section, 'checks'> & { balancer: string })[] = [];

  await withBalancers(args.iface, async (balancers) => {
    const servers = selectServers(balancers, args);
    const services = new Set(
      selectServicesOf(balancers, args.service).filter(
        (service) => args.server === undefined || service.servers.some((server) => servers.has(server)),
      ),
    );
    for (const balancer of balancers) {
      for await (const section of examine(balancer, { services, servers, hello, client })) {
        const { checks: found, ...about } = section;
        checks.push(...found.map((check) => ({ balancer: balancer.name, ...about, ...check })));
        if (!args.json) console.log(sectionText(balancer.name, section));
      }
    }
  });

  const count = (wanted: Result): number => checks.filter(({ result }) => result === wanted).length;
  const ok = count('fail') === 0;
  const summary = [
    ok ? 'no check failed' : `${counted(count('fail'), 'check')} failed`,
    `${count('ok')} passed`,
    counted(count('warn'), 'warning'),
  ];
  console.log(args.json ? JSON.stringify({ ok, checks }, null, 2) : summary.join(', '));
  return ok;
}

function sectionText(balancer: string, { service, server, address, checks }: Section): string {
  const title =
    server === null
      ? `balancer on ${balancer}`
      : `server ${server}${server === address ? '' : ` (${address})`} of ${service}`;
  const lines = checks.flatMap(({ result, check, message, remedy }) => {
    const label = `  ${LABELS[result].padEnd(6)}${check.padEnd(11)}`;
    const advice = remedy?.split('\n') ?? [];
    return [
      ...wrap(label, printable(message), widthOf()),
      ...advice.flatMap((line) => wrap(' '.repeat(label.length), printable(line), widthOf())),
    ];
  });
  return [printable(title), ...lines, ''].join('\n');
}

function readClient(text: string): string {
  const address = canonicalAddress(text.trim());
  if (address && !isGroupAddress(address)) return address;
  throw new UsageError(
    `--client ${quote(text)} is not the address of one host`,
    'Write it as in 203.0.113.7 or 2001:db8::7.',
  );
}
