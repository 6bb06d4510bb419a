// What only a joined server can get wrong: the tunnel, and what its host needs in order to answer a client.

import { familyOf } from '../../config/values/address.js';
import { explainSilence, type Silence } from '../join/silence.js';
import { fail, ok, type Outcome } from './checks.js';
import { sourceOf, type Prober } from './prober.js';
import { converse, type ConverseOptions } from './quic-tries.js';
import { ownEndpoint, repliesByTunnel, type Target } from './target.js';

/** Where the program must listen for the target's clients, as text. */
export function programPort(target: Target): string {
  return `port ${ownEndpoint(target).port} over IPv${familyOf(target.listen.address)}`;
}

export function tunnelFailure({ slotted }: Target, silence: Silence): Outcome {
  const { cause, remedy } = explainSilence(silence, slotted.service);
  return fail(silence, `it ${cause}`, remedy);
}

export async function checkTunnel(prober: Prober, target: Target): Promise<Outcome> {
  const { service } = target.slotted;
  const report = await prober.question(target);
  if (typeof report === 'string') return tunnelFailure(target, report);
  const family = `IPv${familyOf(target.listen.address)}`;
  if (report.obstacle === 'lacks_address') {
    return fail(
      'no_address',
      `it had no ${family} address when it joined, so it cannot serve ${family} clients`,
      `Give it any ${family} address and a default route, and run there again: quiclb-xdp join`,
    );
  }
  if (report.obstacle === 'udp_closed' && service.protocols.includes('quic')) {
    return fail(
      'port_closed',
      `nothing listens on UDP at its ${programPort(target)}`,
      "Have the application listen on the server's own address or on a wildcard, or correct the port. On the server, see: ss -ulpn",
    );
  }
  return ok(`it has joined, and answers on UDP port ${service.tunnel.port}`);
}

/** For a server that has passed `checkTunnel`, and whose handshake has got no answer. */
export async function explainJoinedSilence(prober: Prober, target: Target): Promise<Outcome> {
  const answers = async (options: ConverseOptions): Promise<boolean> =>
    (await converse(prober, target, options)).answer.kind !== 'silent';
  const source = repliesByTunnel(target) ? prober.ownClientOf(target) : undefined;
  const [bySocket, byTunnel] = await Promise.all([
    answers({ bySocket: true }),
    source !== undefined && answers({ source }),
  ]);
  if (byTunnel) {
    const family = familyOf(target.listen.address);
    return fail(
      'no_default_route',
      `it answers this host, but not a client at ${prober.clientOf(target)}: it has no IPv${family} default route, or a firewall drops that client`,
      `On the server, see: ip -${family} route show default\nAny default route will do whose gateway answers ARP or NDP. After adding one, run there again: quiclb-xdp join`,
    );
  }
  if (!bySocket) {
    return fail(
      'firewall',
      `its application listens, but UDP to its ${programPort(target)} meets silence: a firewall drops it, or the application hangs`,
      "The server's firewall must allow that port from every client. On the server, see: nft list ruleset",
    );
  }
  // This host's address passes the server's firewall, so in the same family only the way back is left.
  const isSameFamily = familyOf(target.listen.address) === familyOf(target.server.address);
  return fail(
    repliesByTunnel(target) ? 'replies_blocked' : 'source_check',
    `it answers at its own address, but its replies from ${target.listen.address} do not arrive`,
    joinedRemedies(target, !isSameFamily),
  );
}

/** What can lose a reply that the program has sent. With `orOnServer`, also what can keep it from sending one. */
export function joinedRemedies(target: Target, orOnServer: boolean): string {
  const { address } = target.listen;
  const wayBack = repliesByTunnel(target)
    ? `Allow UDP to port ${target.slotted.service.tunnel.port} of ${sourceOf(target)}, from every port of the server.`
    : `Turn off the source check (uRPF, rp_filter or a cloud's) for ${address} on its router, or remove "return": "direct".`;
  const onServer = `The server also needs an IPv${familyOf(address)} default route, and its firewall must allow ${programPort(target)}.`;
  return orOnServer ? `${wayBack}\n${onServer}` : wayBack;
}
