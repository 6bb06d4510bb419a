// Whether a server answers, whether its replies come back by the right way, and up to what size.

import { tunnelOverhead } from '../../compile/servers.js';
import { translates, type Endpoint } from '../../config/model.js';
import { familyOf, formatEndpoint } from '../../config/values/address.js';
import { grouped, listed } from '../../config/values/text.js';
import { datagramHeader } from '../../config/service/proxy.js';
import { routeTo } from '../../kernel/netlink/routes.js';
import { MIN_INITIAL_DATAGRAM } from '../../quic/header.js';
import { formatProxyHeaderAs } from '../../quic/proxy-header.js';
import { IP_HEADER, UDP_HEADER } from '../header-lengths.js';
import { CRYPTO_ERROR, describeError } from '../probe/findings.js';
import { fail, ok, skip, Untried, warn, type Outcome } from './checks.js';
import { explainJoinedSilence, joinedRemedies, programPort } from './joined.js';
import { sourceOf, type Prober } from './prober.js';
import { roundTrip, rebind, type Conversation } from './quic-tries.js';
import { judgeMss } from './segment-size.js';
import { explainSilence } from './silence.js';
import { isJoined, isTranslated, servingEndpoint, type Target } from './target.js';

/** Many clients begin with datagrams of up to this size, and do not try smaller ones. */
const OPENING_SIZE = 1350;
/** What fills 1,500 octets over IPv6. Common servers read no more. */
const LARGEST_SIZE = 1452;
const SIZE_STEP = 16;
const SMALL_PING = 56;
/** The TLS alerts by which a server turns down a name or a protocol (RFC 9001, section 4.8). */
const UNWANTED_HELLO = [40, 80, 112, 120].map((alert) => CRYPTO_ERROR + alert);

export async function judgeHandshake(prober: Prober, target: Target, heard: Conversation): Promise<Outcome> {
  const { answer, from } = heard;
  const expected = servingEndpoint(target);
  if (answer.kind === 'silent') {
    if (isJoined(target)) return explainJoinedSilence(prober, target);
    if (!isTranslated(target) || heard.error || !(await roundTrip(prober, target).catch(asUnanswered)))
      return explainSilence(prober, target, heard);
    return warn(
      'probes_blocked',
      "it answers clients, but not this host's own sockets, so health checks fail and its CIDs cannot be read",
      `Let UDP pass between ${sourceOf(target)} and ${expected}, in this host's firewall too.`,
    );
  }
  if (from && formatEndpoint(from) !== expected) return wrongSource(target, from);
  if (answer.kind === 'accepted') return ok(`it accepts a handshake at ${expected}`);
  if (answer.kind === 'other versions') {
    return answer.versions.length === 0
      ? fail(
          'no_version',
          'it offers no usable QUIC version, as a server does that refuses connections',
          "Read the server's log.",
        )
      : fail(
          'other_version',
          `it does not speak QUIC version 1, only ${listed(
            answer.versions.map((each) => `0x${each.toString(16)}`),
            'and',
          )}`,
          'Turn version 1 on.',
        );
  }
  const refusal = `it refuses the handshake: ${describeError(answer.errorCode)}`;
  if (target.hello.serverName !== undefined || !UNWANTED_HELLO.includes(answer.errorCode))
    return fail('handshake_refused', refusal, "Read the server's log.");
  return warn(
    'hello_refused',
    `${refusal}. So its CIDs and Retry are not checked`,
    'Say what clients ask for, with --server-name and --alpn.',
  );
}

/** For direct return. A server on a wildcard address can get the source right in a handshake, and wrong on a new path. */
export async function checkRebinding(prober: Prober, target: Target): Promise<Outcome> {
  const [from, expected] = [await rebind(prober, target), servingEndpoint(target)];
  if (!from)
    return skip(
      'it does not answer a client whose port has changed, so the source of that answer is not known',
    );
  if (formatEndpoint(from) === expected)
    return ok(`it answers from ${expected} after a client's port has changed`);
  return fail(
    'wrong_source',
    `when a client's port changes, it answers from ${formatEndpoint(from)}, not from ${expected}, so each NAT rebinding ends a connection`,
    bindingRemedy(target),
  );
}

export function wrongSource(target: Target, from: Endpoint): Outcome {
  return fail(
    'wrong_source',
    `it answers from ${formatEndpoint(from)}, not from ${servingEndpoint(target)}, and clients ignore that`,
    bindingRemedy(target),
  );
}

function bindingRemedy(target: Target): string {
  const bind = `Have the server bind ${servingEndpoint(target)} rather than every address`;
  return isTranslated(target) ? `${bind}.` : `${bind}, or use "forward": "join".`;
}

function asUnanswered(error: unknown): false {
  if (error instanceof Untried) return false;
  throw error;
}

/** For `nat` and `dnat`, and a server that is known to answer this host's own socket. */
export async function checkReplies(
  prober: Prober,
  target: Target,
  comesBack = (): Promise<boolean> => roundTrip(prober, target),
): Promise<Outcome> {
  const through = `through ${formatEndpoint(target.listen)}`;
  if (await comesBack()) return ok(`its replies come back ${through}`);
  const ours = sourceOf(target);
  if (target.slotted.service.forward === 'dnat') return explainNoRouteBack(target, prober.clientOf(target));
  return fail(
    'replies_lost',
    `it answers this host's own socket, but not a client ${through}`,
    `A firewall must admit every port of ${ours}, and of "nat_source", whose replies must be routed here. Look for drops in: quiclb-xdp status`,
  );
}

/** From here, a packet that never reached the server looks the same as one whose answer went another way. */
function explainNoRouteBack(target: Target, client: string): Outcome {
  const ours = sourceOf(target);
  const router = routeTo(target.server.address)?.gateway;
  const steps = router
    ? [
        `Turn off the source check (uRPF, rp_filter or a cloud's) for packets from this host, on the router ${router} and any beyond it.`,
        `Those routers must also send the server's replies to ${ours}.`,
      ]
    : [
        `On the server, run: ip route replace default via ${ours}`,
        "In a cloud, turn off this host's source check too.",
      ];
  return fail(
    'no_route_back',
    router
      ? `a client at ${client} gets no reply: a router's source check drops its packets, or the replies do not come back through this host`
      : `its replies to a client at ${client} do not come back through this host`,
    [...steps, 'If only some clients are routed here, name one with --client.'].join('\n'),
  );
}

/** For a server whose smallest handshake makes the round trip. */
export async function checkSize(prober: Prober, target: Target): Promise<Outcome> {
  const { address } = target.server;
  const headers = overheadOf(prober, target);
  const mtu = target.record.get('mtu');
  const fitting = Math.min(LARGEST_SIZE, mtu - headers);
  const passing = await largestPassing(prober, target, fitting);
  const widen = `Raise the MTU on the way to ${address} to ${OPENING_SIZE + headers} or more.`;
  if (passing < fitting) {
    const message = `datagrams of ${grouped(passing)} octets reach it, but those of ${grouped(fitting)} vanish on the way`;
    return passing < OPENING_SIZE
      ? fail(
          'mtu_black_hole',
          `${message}, and many clients begin with up to ${grouped(OPENING_SIZE)}`,
          widen,
        )
      : warn(
          'mtu_black_hole',
          message,
          `Give this host's route to ${address} "mtu ${passing + headers}", so that senders are told.`,
        );
  }
  if (fitting >= OPENING_SIZE) return checkSizeOfReplies(prober, target, fitting);
  return fail(
    'mtu_too_small',
    `the MTU of ${mtu} leaves ${grouped(fitting)} octets for a datagram, and many clients begin with up to ${grouped(OPENING_SIZE)}`,
    widen,
  );
}

/** For a size that reaches the server. Only a warning, since some firewalls drop large pings and nothing else. */
async function checkSizeOfReplies(prober: Prober, target: Target, size: number): Promise<Outcome> {
  const datagrams = `datagrams of ${grouped(size)} octets`;
  // The way to this host says nothing of the way to a client.
  if (!isTranslated(target)) return ok(`${datagrams} reach it`);
  const [answersSmall, answersLarge] = await Promise.all(
    [SMALL_PING, size].map((each) => prober.ping(target, each)),
  );
  if (answersLarge) return ok(`${datagrams} pass both ways`);
  if (!answersSmall) return ok(`${datagrams} reach it; it answers no ping, so the way back is not tried`);
  return warn(
    'reply_black_hole',
    `${datagrams} reach it, but its answers to pings of that size vanish, so its large replies may too`,
    `Look for a smaller MTU on the way from ${target.server.address} to ${sourceOf(target)}, and give it to the server's route.`,
  );
}

/** Tries all the smaller sizes at once, since each that fails takes seconds. */
async function largestPassing(prober: Prober, target: Target, most: number): Promise<number> {
  if (most <= MIN_INITIAL_DATAGRAM || (await roundTrip(prober, target, most))) return most;
  const sizes = [OPENING_SIZE].filter((size) => size < most);
  for (let size = MIN_INITIAL_DATAGRAM + SIZE_STEP; size < most; size += SIZE_STEP) sizes.push(size);
  const passed = await Promise.all(sizes.map((size) => roundTrip(prober, target, size)));
  return Math.max(MIN_INITIAL_DATAGRAM, ...sizes.filter((_, index) => passed[index]));
}

/** All that surrounds a client's datagram on its way to the server. */
function overheadOf(prober: Prober, target: Target): number {
  const { forward } = target.slotted.service;
  const format = datagramHeader(target.slotted.service);
  const [inner, outer] = [target.listen, target.server].map(({ address }) => IP_HEADER[familyOf(address)]);
  const client = { address: prober.clientOf(target), port: 65_535 };
  const proxy = format ? formatProxyHeaderAs(format, 'udp', { client, service: target.listen }).length : 0;
  const ip = translates(forward) ? outer : inner + tunnelOverhead(forward, familyOf(target.server.address));
  return ip + UDP_HEADER + proxy;
}

export async function checkTcp(prober: Prober, target: Target): Promise<Outcome> {
  const { reply, mss } = await prober.connectTcp(target);
  const where = isJoined(target) ? `its ${programPort(target)}` : servingEndpoint(target);
  const misfit = mss && judgeMss(target, mss);
  if (misfit) return misfit;
  if (reply === 'answered') return ok(`it takes TCP connections through ${formatEndpoint(target.listen)}`);
  if (reply === 'refused')
    return fail(
      'tcp_port_closed',
      `nothing listens on TCP at ${where}`,
      'Have the server listen there, or take "tcp" out of "protocols".',
    );
  const silence = `TCP to ${where} meets silence`;
  if (isJoined(target)) return fail('tcp_no_answer', silence, joinedRemedies(target, true));
  const { forward } = target.slotted.service;
  const route = forward === 'dnat' ? `, and route its TCP replies by way of ${sourceOf(target)} too` : '';
  const foreign =
    forward === 'dnat' ? "a client's address from this host" : `${target.listen.address} from the server`;
  const sourceCheck =
    forward === 'nat' ? '' : `\nA router's or a cloud's source check must let through ${foreign}.`;
  return fail('tcp_no_answer', silence, `Let it through the server's firewall${route}.${sourceCheck}`);
}
