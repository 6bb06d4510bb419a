// What a service of plain UDP cannot have.

import type { Service } from '../model.js';
import type { Cursor } from '../read/problems.js';
import type { ServiceInput } from '../schema.js';
import { checksOf } from './checks.js';

export function checkPlainUdp(input: ServiceInput, service: Service, cursor: Cursor): void {
  if (service.protocols.includes('quic')) {
    return cursor
      .at('protocols')
      .error(
        'the datagrams of one port are either "quic" or "udp"',
        'Keep one. "udp" is for those that are not QUIC.',
      );
  }
  const has = {
    cid_configs: service.cidConfigs.length > 0,
    retry: input.retry !== undefined && !input.retry.tcp,
  };
  for (const field of ['cid_configs', 'retry'] as const) {
    if (has[field])
      cursor
        .at(field)
        .error('this is for QUIC, and the service has "udp"', 'Remove it, or use "quic" in "protocols".');
  }
  if (service.health && !checksOf(service, {}).some(({ protocol }) => protocol !== 'tcp')) {
    cursor
      .at('protocols')
      .warn(
        'plain UDP has no default probe, so a dead server would stay in use. Name a "probe" in "health" (dns, tcp or http), or set "health" to false.',
      );
  }
}
