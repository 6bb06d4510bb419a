import { layouts } from '../../balancer/layouts.js';

type Field =
  'kind' | 'flags' | 'hash' | 'search' | 'streamOffset' | 'service' | 'server' | 'ipOffset' | 'payloadOffset';

/** The size of `struct handoff`, which the program puts in front of a frame, and the offsets of its fields. */
export function handoffLayout(): Record<'size' | Field, number> {
  const layout = layouts().struct('handoff');
  return {
    size: layout.size,
    kind: layout.offsetOf('kind'),
    flags: layout.offsetOf('flags'),
    hash: layout.offsetOf('hash'),
    search: layout.offsetOf('search'),
    streamOffset: layout.offsetOf('stream_offset'),
    service: layout.offsetOf('service'),
    server: layout.offsetOf('server'),
    ipOffset: layout.offsetOf('ip_offset'),
    payloadOffset: layout.offsetOf('payload_offset'),
  };
}
