// Why a server's handshake got no answer: by what ICMP says, and else by what does get one.

import { connect } from 'node:net';
import { addressBits, familyOf } from '../../config/values/address.js';
import { tunnels } from '../../config/model.js';
import { datagramHeader } from '../../config/service/proxy.js';
import { fail, type Outcome } from './checks.js';
import { sourceOf, type Prober } from './prober.js';
import { converse, type Conversation } from './quic-tries.js';
import { isTranslated, ownEndpoint, servingEndpoint, type Target } from './target.js';

const TCP_PATIENCE_MS = 1500;

export async function explainSilence(
  prober: Prober,
  target: Target,
  { error }: Conversation,
): Promise<Outcome> {
  const proxyProtocol = datagramHeader(target.slotted.service) !== undefined;
  // A program that steers among a server's sockets may refuse the header, and that draws the same ICMP error.
  if (error && !(proxyProtocol && error.rejection === 'port closed')) return explainError(target, error);
  const [other, isUp] = await Promise.all([
    converse(prober, target, { bySocket: true, proxyHeader: isTranslated(target) && !proxyProtocol }),
    answersTcp(target),
  ]);
  const answers = other.answer.kind !== 'silent';

  if (isTranslated(target) && answers) {
    return proxyProtocol
      ? fail(
          'proxy_header_unread',
          'it answers only without the PROXY header',
          'Remove "proxy_protocol", or have the server read the header.',
        )
      : fail('proxy_header_needed', 'it answers only behind a PROXY header', 'Set "proxy_protocol": true.');
  }
  if (error) return explainError(target, error);
  if (isTranslated(target) && other.error) return explainError(target, other.error);
  if (answers || other.error?.rejection === 'port closed') return explainLostOnServer(prober, target);
  if (other.error) return explainError(target, other.error);
  const where = servingEndpoint(target);
  if (isUp) {
    return fail(
      'firewall',
      `its host is up, but UDP to ${where} meets silence: a firewall drops it, or the server hangs`,
      'Look at the rules on the server and on the way, as with: nft list ruleset',
    );
  }
  return fail(
    'no_answer',
    `nothing answers at ${where}, and its host is silent over TCP too`,
    'See whether the host is up, and whether a firewall drops all that this host sends it.',
  );
}

export function explainError(
  target: Target,
  { rejection, destination }: NonNullable<Conversation['error']>,
): Outcome {
  const { forward, tunnel } = target.slotted.service;
  const isOuter = tunnels(forward) && destination === target.server.address;
  const where = servingEndpoint(target);
  if (rejection === 'prohibited')
    return fail(
      'firewall',
      `a firewall rejects packets for ${isOuter ? destination : where}`,
      `Let ${isOuter ? forward : 'UDP'} through, on the server and on the way.`,
    );
  if (rejection === 'unreachable' || rejection === 'looping') {
    // A server that lacks the service address, and routes, has tried to pass the packet on.
    if (destination !== target.server.address) return lacksServiceAddress(target);
    return fail(
      'unreachable',
      `${destination} is unreachable${rejection === 'looping' ? ', as its packets go round in a loop' : ''}`,
      `See whether the host is up, and check: ip route get ${destination}`,
    );
  }
  if (isOuter) {
    return fail(
      'no_tunnel',
      `nothing on it unwraps ${forward}${forward === 'gue' ? ` on UDP port ${tunnel.port}` : ''}`,
      'On the server, run: quiclb-xdp decap IFACE',
    );
  }
  return fail(
    'port_closed',
    `nothing listens on UDP at ${where}`,
    'Start the server, or correct the port. On the server, see: ss -ulpn',
  );
}

/**
 * Under direct return, for a host that does answer at its own address. It is asked again from the service address. A
 * host that has that address keeps its answer to itself, and one that lacks it sends the answer to the balancers.
 */
async function explainLostOnServer(prober: Prober, target: Target): Promise<Outcome> {
  const { address } = target.listen;
  const { forward } = target.slotted.service;
  const sourceCheck = `turn off the source check (uRPF, rp_filter or a cloud's) for ${address} on its router`;
  const inward = tunnels(forward)
    ? `rp_filter or a firewall drops the ${forward} packets, or decap does not accept them from ${sourceOf(target)}`
    : 'a firewall drops those packets';
  if (familyOf(address) !== familyOf(target.server.address)) {
    return fail(
      'no_service_address',
      `it answers at its own address, but not at ${address}: it lacks the service address, or a source check drops its replies`,
      `On the server, run: ${addingCommand(address)}\nIf it has it, ${sourceCheck}. Otherwise ${inward}.`,
    );
  }
  const { answer, error } = await converse(prober, target, { bySocket: true, source: address });
  if (answer.kind !== 'silent' || error) return lacksServiceAddress(target);
  return fail(
    'source_check',
    `it answers at its own address, but nothing comes from ${address}: most likely a source check drops its replies`,
    `To let them pass, ${sourceCheck}.\nOtherwise ${inward}, or it lacks the address: ${addingCommand(address)}`,
  );
}

function lacksServiceAddress({ listen: { address } }: Target): Outcome {
  return fail(
    'no_service_address',
    `it answers at its own address, but not at ${address}: it lacks the service address`,
    `On the server, run: ${addingCommand(address)}`,
  );
}

function addingCommand(address: string): string {
  return `ip address add ${address}/${addressBits(address)} dev lo`;
}

/** A reset shows a live host as well as a connection does. */
function answersTcp(target: Target): Promise<boolean> {
  const { address, port } = ownEndpoint(target);
  const socket = connect({ host: address, port, timeout: TCP_PATIENCE_MS });
  return new Promise<boolean>((resolve) => {
    socket.on('connect', () => resolve(true)).on('timeout', () => resolve(false));
    socket.on('error', ({ code }: NodeJS.ErrnoException) => resolve(code === 'ECONNREFUSED'));
  }).finally(() => socket.destroy());
}
