// The directives and parameters that have no counterpart here: which are harmless, and which are not.

import { Findings, type Place } from '../read/problems.js';
import { GARBLED, isGarbled } from '../read/source.js';
import { suggest } from '../read/suggest.js';
import { BadValue } from '../values/readers.js';
import type { Directive } from './syntax.js';

const NO_SESSIONS = 'packets are forwarded one by one, with no session or buffer';

const HARMLESS: [names: RegExp, reason: string][] = [
  [
    /^(access_log|error_log|log_format|open_log_file_cache)$/,
    'use "quiclb-xdp status" and "trace" in place of logs',
  ],
  [/^proxy_(connect_timeout|requests|responses|buffer_size|socket_keepalive|half_close)$/, NO_SESSIONS],
  [/^(tcp_nodelay|preread_buffer_size|preread_timeout|proxy_protocol_timeout)$/, NO_SESSIONS],
  [/^proxy_next_upstream(_timeout|_tries)?$/, 'conf.json\'s "health" takes failed servers out'],
  [/^resolver(_timeout)?$/, "names are looked up by the host's resolver"],
  [/^(map|geo|geoip_\w+|split_clients|set|(map|variables)_hash_\w+)$/, 'variables are not used'],
  [/^(zone|limit_conn_(zone|log_level|dry_run))$/, 'there are no worker processes to share memory'],
  [/^(proxy_)?ssl_\w+$/, 'TLS is left to the servers'],
];

const BALANCING = 'Remove it. Connections that name no server are spread by weighted consistent hashing.';

/** These change where packets go, except with the argument that switches them off. */
const UNSUPPORTED: Record<string, { remedy: string; off?: string }> = {
  limit_conn: { remedy: 'Remove it. conf.json\'s "limit" caps new connections a second for each source.' },
  proxy_bind: {
    remedy: 'Remove it. To keep the client\'s address, use conf.json with "forward": "dnat".',
    off: 'off',
  },
  proxy_protocol: { remedy: 'Use "quic_lb_proxy_protocol on", or remove it.', off: 'off' },
  proxy_ssl: { remedy: 'Remove it: the balancer ends no TLS, and begins none.', off: 'off' },
  proxy_upload_rate: { remedy: 'Limit rates on the servers, and remove it.', off: '0' },
  proxy_download_rate: { remedy: 'Limit rates on the servers, and remove it.', off: '0' },
  server_name: { remedy: 'Use ssl_preread, and a map from $ssl_preread_server_name to upstreams.' },
  return: { remedy: 'Use proxy_pass.' },
  hash: { remedy: BALANCING },
  least_conn: { remedy: BALANCING },
  random: { remedy: BALANCING },
};

/** Reports on the directives of one nginx.conf. */
export class Reviewer {
  constructor(
    readonly findings: Findings,
    private readonly noted = new Set<string>(),
  ) {}

  /** One whose findings count only once they are absorbed. */
  apart(): Reviewer {
    return new Reviewer(new Findings(), this.noted);
  }

  /** One note for each `subject`, however often it occurs. */
  ignore(place: Place, subject: string, reason: string): void {
    if (this.noted.has(subject)) return;
    this.noted.add(subject);
    this.findings.warn(place, `${subject === place.field ? '' : `${subject} is `}ignored: ${reason}.`);
  }

  /** Deals with each directive of a block in `stream` that is not one of those `understood`. */
  reviewOthers(block: readonly Directive[], understood: readonly string[]): void {
    for (const { name, args, place } of block) {
      if (understood.includes(name)) continue;
      const harmless = HARMLESS.find(([names]) => names.test(name));
      const unsupported = Object.hasOwn(UNSUPPORTED, name) ? UNSUPPORTED[name] : undefined;
      const swallowed = args.find((arg) => understood.includes(arg));
      if (harmless && swallowed && name.startsWith('proxy_')) {
        this.findings.error(place, `this runs on into ${swallowed}`, 'Add the missing semicolon.');
      } else if (harmless) this.ignore(place, place.field ?? 'this', harmless[1]);
      else if (!unsupported) {
        const likely = suggest(name, understood);
        const remedy = likely ? `Did you mean "${likely}"?` : 'Remove it, if routing does not depend on it.';
        this.findings.error(place, 'this directive is not known here, and may affect routing', remedy);
      } else if (args.length === 1 && args[0].toLowerCase() === unsupported.off)
        this.ignore(place, name, 'it changes nothing');
      else
        this.findings.error(
          place,
          'this changes how traffic is handled, and is not supported',
          unsupported.remedy,
        );
    }
  }

  /** The one directive of this name in a block. */
  single(block: readonly Directive[], name: string): Directive | undefined {
    const [first, second] = block.filter((directive) => directive.name === name);
    if (second)
      this.findings.error(second.place, `this is also on line ${first.place.line}`, 'Keep one of the two.');
    return first;
  }

  /** Runs a reader over a directive's arguments, and reports the value that it refuses. */
  async read<Value>(
    { args, block, place }: Directive,
    maxArgs: number,
    reader: (args: readonly string[]) => Value | Promise<Value>,
  ): Promise<Value | undefined> {
    try {
      if (block) throw new BadValue('this takes no block', 'End it with a semicolon.');
      if (args.length === 0) throw new BadValue('this needs a value', 'Add it before the semicolon.');
      if (args.length > maxArgs)
        throw new BadValue('this has too many values', 'Check for a missing semicolon.');
      if (args.some(isGarbled)) throw new BadValue(...GARBLED);
      return await reader(args);
    } catch (error) {
      if (!(error instanceof BadValue)) throw error;
      this.findings.error(place, error.cause, error.remedy);
      return undefined;
    }
  }
}

/** "weight=2" as ["weight", "2"], and "down" as ["down", undefined]. */
export function splitParameter(parameter: string): [name: string, value: string | undefined] {
  const equals = parameter.indexOf('=');
  if (equals < 0) return [parameter.toLowerCase(), undefined];
  return [parameter.slice(0, equals).toLowerCase(), parameter.slice(equals + 1)];
}

export function unknownParameter(name: string, known: readonly string[]): BadValue {
  const likely = suggest(name, known);
  const shown = /^[a-z_]{1,12}$/.test(name) ? `the parameter "${name}"` : 'a parameter';
  if (likely === name) return new BadValue(`${shown} is not in its usual form`, 'Check its = and value.');
  const remedy = likely ? `Did you mean "${likely}"?` : 'Remove it, or add a missing semicolon before it.';
  return new BadValue(`${shown} is not supported`, remedy);
}
