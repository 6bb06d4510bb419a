// Settings of the host under which the programs of `join` would not see, or not deliver, a client's packets.

import { queryTcx } from '../../kernel/bpf/tcx.js';
import type { Link } from '../../kernel/netlink/links.js';
import { readSysctl } from '../../kernel/sysctl.js';

const STRICT = 1;

/** `others` are the further interfaces that have a default route. */
export function* hostWarnings({ name, index }: Link, others: readonly Link[]): Generator<string> {
  const filter = Math.max(
    ...['all', name].map((each) => Number(readSysctl(`net/ipv4/conf/${each}/rp_filter`))),
  );
  if (others.length > 0 && filter === STRICT) {
    yield `${name} drops packets from clients whose route leaves by ${others[0].name}. Allow them with: sysctl net/ipv4/conf/${name}/rp_filter=2`;
  }
  if (queryTcx(index)?.length)
    yield `${name} runs a tcx program, and join sees only the packets for which that returns TCX_NEXT`;
}
