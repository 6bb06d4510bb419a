// Where the agent serves metrics, as `--metrics` and conf.json give it.

import { isIP } from 'node:net';
import { splitEndpoint } from './address.js';
import { asDomain } from './host-names.js';
import { quote } from './text.js';
import { BadValue, kindOf } from './readers.js';

export const NOT_A_METRICS_ADDRESS = 'is not a host and a port from 1 to 65535';
export const METRICS_ADDRESS_REMEDY =
  'Write it as in 127.0.0.1:9464 or [::1]:9464, or :9464 for every address.';

export interface MetricsAddress {
  /** Absent: every address of both families. */
  readonly host?: string;
  readonly port: number;
}

export function splitMetricsAddress(text: string): MetricsAddress | undefined {
  const { host, port = '' } = splitEndpoint(text.trim());
  const goodPort = /^\d+$/.test(port) && Number(port) >= 1 && Number(port) <= 65535;
  const name = host === '' || isIP(host) ? host : asDomain(host);
  return goodPort && name !== undefined ? { host: name || undefined, port: Number(port) } : undefined;
}

export function readMetricsAddress(value: unknown): string {
  if (typeof value === 'string' && splitMetricsAddress(value)) return value.trim();
  const shown = typeof value === 'string' ? quote(value) : kindOf(value);
  throw new BadValue(`${shown} ${NOT_A_METRICS_ADDRESS}`, METRICS_ADDRESS_REMEDY);
}
