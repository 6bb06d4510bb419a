// Puts one question to the host's name servers.
//
// It asks over TCP, since some servers, Consul among them, cut an answer over UDP short without saying so.
// The servers that were left off would be drained. UDP serves where TCP is refused, closed or left unanswered.

import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once, setMaxListeners } from 'node:events';
import { connect, isIPv6 } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import dns, { type Answer, type DecodedPacket, type Packet } from 'dns-packet';
import type { ResolverSettings } from './resolver-settings.js';

export type RecordType = 'A' | 'AAAA' | 'SRV';

/** A name that does not exist has no answers. */
export interface Reply {
  readonly answers: readonly Answer[];
  readonly additionals: readonly Answer[];
}

export type Ask = (name: string, type: RecordType) => Promise<Reply>;

/** Its message says why there is no answer to trust, and is the same for as long as the cause is. */
export class LookupFailure extends Error {}

const PORT = 53;
/** Half of the least timeout that resolv.conf can set. */
const CONNECT_MS = 500;
/** Fits any path without fragments. */
const UDP_PAYLOAD_OCTETS = 1232;
const EDNS = { type: 'OPT', name: '.', udpPayloadSize: UDP_PAYLOAD_OCTETS } as Answer;
/** What a server answers that does not know EDNS (RFC 6891, section 7). Some leave the question out. */
const NO_EDNS = ['FORMERR', 'NOTIMP'];

type Response = DecodedPacket & { rcode: string };

/** `signal` ends the questions that are open, and fails all later ones. */
export function asker({ nameservers, attempts, timeoutMs }: ResolverSettings, signal: AbortSignal): Ask {
  // The server that last answered goes first, so that a dead one delays only the first question.
  let order = nameservers;
  return async (name, type) => {
    const causes = new Map<string, string>();
    for (const server of Array.from({ length: attempts }, () => order).flat()) {
      try {
        const reply = await exchange(server, queryFor(name, type), timeoutMs, signal);
        order = [server, ...nameservers.filter((other) => other !== server)];
        return reply;
      } catch (error) {
        causes.set(server, error instanceof LookupFailure ? error.message : 'does not answer');
      }
    }
    throw new LookupFailure(nameservers.map((each) => `name server ${each} ${causes.get(each)}`).join(', '));
  };
}

function queryFor(name: string, type: RecordType): Packet {
  return {
    type: 'query',
    id: randomInt(65536),
    flags: dns.RECURSION_DESIRED,
    questions: [{ name, type }],
  };
}

async function exchange(
  server: string,
  query: Packet,
  timeoutMs: number,
  signal: AbortSignal,
): Promise<Reply> {
  const reply = await within(timeoutMs, signal, async (patience) => {
    const tcp = overTcp(server, query, patience);
    const early = await Promise.race([tcp, sleep(timeoutMs / 2, undefined, { signal: patience })]);
    // A slow server's answer over TCP still comes first, since it was asked first.
    return (
      early ?? Promise.any([tcp.then((late) => late ?? Promise.reject()), overUdp(server, query, patience)])
    );
  });
  const { rcode } = reply;
  if (rcode !== 'NOERROR' && rcode !== 'NXDOMAIN') throw new LookupFailure(`answers ${rcode}`);
  if (reply.flag_tc) throw new LookupFailure('gives a truncated answer');
  // A server that does not recurse may answer with nothing but a referral.
  if (rcode === 'NOERROR' && !reply.answers?.length && !reply.flag_aa && !reply.flag_ra)
    throw new LookupFailure('does not resolve this name');
  return { answers: reply.answers ?? [], additionals: reply.additionals ?? [] };
}

/** Gives `work` a signal that aborts with `outer`, after `ms`, or when the work is over. */
export async function within<T>(
  ms: number,
  outer: AbortSignal,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  outer.throwIfAborted();
  const inner = new AbortController();
  setMaxListeners(0, outer);
  const abort = (): void => inner.abort();
  const timer = setTimeout(abort, ms);
  outer.addEventListener('abort', abort);
  try {
    return await work(inner.signal);
  } finally {
    clearTimeout(timer);
    outer.removeEventListener('abort', abort);
    abort();
  }
}

/** Undefined if the connection cannot be made, or ends before the first octet of an answer. */
async function overTcp(server: string, query: Packet, signal: AbortSignal): Promise<Response | undefined> {
  const socket = connect({ host: server, port: PORT, signal }).on('error', () => {});
  let received = Buffer.alloc(0);
  try {
    await within(CONNECT_MS, signal, (patience) => once(socket, 'connect', { signal: patience }));
    socket.write(dns.streamEncode(query));
    for await (const chunk of socket) {
      received = Buffer.concat([received, chunk]);
      if (received.length >= 2 && received.length >= 2 + received.readUInt16BE()) break;
    }
  } catch {
    socket.destroy();
  }
  if (received.length === 0) return undefined;
  const reply = received.length > 2 && replyTo(query, received.subarray(2));
  if (reply && received.length >= 2 + received.readUInt16BE()) return reply;
  throw new LookupFailure('gives a broken answer');
}

async function overUdp(server: string, query: Packet, signal: AbortSignal): Promise<Response> {
  const reply = await sendDatagram(server, { ...query, additionals: [EDNS] }, signal);
  return NO_EDNS.includes(reply.rcode) ? sendDatagram(server, query, signal) : reply;
}

function sendDatagram(server: string, query: Packet, signal: AbortSignal): Promise<Response> {
  signal.throwIfAborted();
  const socket = createSocket({ type: isIPv6(server) ? 'udp6' : 'udp4', signal });
  return new Promise((resolve, reject) => {
    socket.on('error', reject).on('close', reject);
    socket.on('connect', () => socket.send(dns.encode(query), (error) => error && reject(error)));
    socket.on('message', (message) => {
      const reply = replyTo(query, message);
      if (reply) resolve(reply);
    });
    socket.connect(PORT, server);
  });
}

/** Undefined for anything but the reply to this very question. */
function replyTo({ id, questions: [asked] = [] }: Packet, message: Buffer): Response | undefined {
  try {
    const reply = dns.decode(message) as Response;
    const [echoed] = reply.questions ?? [];
    const matches = echoed
      ? echoed.type === asked.type && echoed.name.toLowerCase() === asked.name
      : NO_EDNS.includes(reply.rcode);
    return reply.flag_qr && reply.id === id && matches ? reply : undefined;
  } catch {
    return undefined;
  }
}
