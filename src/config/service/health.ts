// A service's "health": its fields in conf.json, what they mean, and the way back.

import type * as z from 'zod';
import { DEFAULTS } from '../defaults.js';
import { isIdle } from './checks.js';
import { choice, duration, field, flag, integer, object, oneOrMore } from '../read/fields.js';
import { PROBE_TYPES, type Health, type Probe, type Protocol } from '../model.js';
import type { Cursor } from '../read/problems.js';
import { listed, printable } from '../values/text.js';
import { readProtocol, readServerName, readText } from '../values/tls-names.js';
import { BadValue, formatDuration } from '../values/readers.js';

/** With this limit a ClientHello fits in one Initial, beside a Retry token. */
const MAX_PROTOCOLS = 8;
const MAX_PATH_LENGTH = 2048;

function readPath(value: unknown): string {
  const path = readText(value, '/health');
  if (!path.startsWith('/') || /[\p{Cc}\p{Cs}]/u.test(path))
    throw new BadValue(
      'this is not a path',
      'Start it with a slash, as in "/health", and keep it on one line.',
    );
  const escaped = path.replace(/[^!-~]+/g, encodeURIComponent);
  if (escaped.length <= MAX_PATH_LENGTH) return escaped;
  throw new BadValue(`the path is longer than ${MAX_PATH_LENGTH} characters`, 'Shorten it.');
}

export const healthSettings = object({
  probe: choice(PROBE_TYPES)
    .optional()
    .describe("Replaces the default probe of QUIC or UDP, or adds to each protocol's own."),
  interval: duration(10, 3_600_000).optional().describe('Time between probes. Default: 1s.'),
  rise: integer(1, 100).optional().describe('Answers in a row that bring a server back. Default: 2.'),
  fall: integer(1, 100).optional().describe('Misses in a row that take a server out. Default: 3.'),
  server_name: field({ type: 'string' }, readServerName)
    .optional()
    .describe(
      "For handshake and http: the TLS server name, and HTTP's Host. For dns: a name to ask for. Default: none.",
    ),
  alpn: oneOrMore(field({ type: 'string' }, readProtocol), 1, MAX_PROTOCOLS)
    .optional()
    .describe('For handshake: the protocols to offer. Default: h3.'),
  port: integer(1, 65535).optional().describe("For tcp and http. Default: the server's own port."),
  path: field({ type: 'string', pattern: '^/' }, readPath).optional().describe('For http. Default: /.'),
  tls: flag.optional().describe('For http. Default: true, unless "port" is given and is not 443.'),
});

type HealthInput = z.output<typeof healthSettings>;

const PROBES_BY_FIELD = {
  server_name: ['handshake', 'http', 'dns'],
  alpn: ['handshake'],
  port: ['tcp', 'http'],
  path: ['http'],
  tls: ['http'],
};

export function buildHealth(
  input: HealthInput | boolean | undefined,
  protocols: readonly Protocol[],
  cursor: Cursor,
): Health | undefined {
  if (input === false) return undefined;
  const settings: HealthInput = typeof input === 'object' ? input : {};
  const { health } = DEFAULTS;
  const { interval = health.intervalMs, rise = health.rise, fall = health.fall } = settings;
  const probe = buildProbe(settings);
  for (const [name, types] of Object.entries(PROBES_BY_FIELD)) {
    if (settings[name as keyof HealthInput] === undefined || types.includes(probe?.type ?? '')) continue;
    const quoted = types.map((type) => `"${type}"`);
    cursor
      .at(name)
      .error(
        `the ${probe?.type ?? 'default'} probe has no ${name}`,
        `Remove it, or set "probe" to ${listed(quoted, 'or')}.`,
      );
  }
  if (probe && isIdle(probe, protocols))
    cursor.at('probe').warn(`this has no effect with "protocols" ${listed([...protocols], 'and')}.`);
  return { ...(probe && { probe }), intervalMs: interval, rise, fall };
}

function buildProbe({ probe: type, server_name, alpn, port, path, tls }: HealthInput): Probe | undefined {
  const named = server_name === undefined ? {} : { serverName: server_name };
  const ported = port === undefined ? {} : { port };
  switch (type) {
    case undefined:
      return undefined;
    case 'version-negotiation':
      return { type };
    case 'handshake':
      return { type, ...named, alpn: alpn ?? ['h3'] };
    case 'dns':
      return { type, ...named };
    case 'tcp':
      return { type, ...ported };
    case 'http':
      return { type, ...named, ...ported, path: path ?? '/', tls: tls ?? (port ?? 443) === 443 };
  }
}

/** The probe's own fields in conf.json, without "probe". */
export function probeFields(probe?: Probe): Record<string, unknown> {
  const fields = Object.entries(probe ?? {}).filter(([name]) => name !== 'type');
  return Object.fromEntries(
    fields.map(([name, value]) => [name === 'serverName' ? 'server_name' : name, value]),
  );
}

export function describeHealth({ probe, intervalMs, rise, fall }: Health): string {
  const fields = Object.entries(probeFields(probe)).map(
    ([name, value]) => `, ${name} ${printable(String(value))}`,
  );
  const kind = probe ? `, by ${probe.type}${fields.join('')}` : '';
  return `every ${formatDuration(intervalMs)}, rise ${rise}, fall ${fall}${kind}`;
}
