// The QUIC connections that `doctor` tries, and what became of each. prober.ts says which way they go.

import { randomBytes } from 'node:crypto';
import { formatEndpoint } from '../../config/values/address.js';
import { type Endpoint } from '../../config/model.js';
import { explainCid } from '../../library/explain.js';
import { MIN_INITIAL_DATAGRAM, parseHeader } from '../../quic/header.js';
import { KeyExchange } from '../../protection/key-exchange.js';
import { Connection } from '../probe/connection.js';
import { Handshake, type HandshakeAnswer, type HandshakeOptions } from '../probe/handshake.js';
import { type Arrival } from '../packets.js';
import { isTranslated, servingEndpoint, type Target } from './target.js';

import { PATIENCE_MS, type Channel, type Prober, type SocketOptions } from './prober.js';

/** Short, as the server forgets our connection after a second of silence. */
const REBINDING_PATIENCE_MS = [100, 200, 400];

export interface Conversation {
  readonly answer: HandshakeAnswer;
  /** Where the answer came from. Of several sources, a wrong one. */
  readonly from?: Endpoint;
  readonly error?: Extract<Arrival, { kind: 'error' }>;
  /** The server's transport parameters, if they were asked for and could be read. */
  readonly parameters?: ReadonlyMap<number, Buffer>;
}

export interface ConverseOptions extends SocketOptions {
  /** Of the datagram. */
  readonly size?: number;
  /** From a socket to the server's own address, whatever the mode. */
  readonly bySocket?: boolean;
  /** Makes the Initial one that follows a Retry. `client` is as the server will see it. */
  readonly afterRetry?: (client: Endpoint) => Pick<HandshakeOptions, 'dcid' | 'token'>;
}

/** A handshake whose answer is read. */
export async function converse(
  prober: Prober,
  target: Target,
  options: ConverseOptions = {},
): Promise<Conversation> {
  let heard: Conversation = { answer: { kind: 'silent', retried: false } };
  for (const patienceMs of PATIENCE_MS) {
    const channel =
      options.bySocket || isTranslated(target)
        ? prober.bySocket(target, options)
        : await prober.throughProgram(target, prober.socket, options.source);
    heard = await converseOnce(prober, target, channel, options, patienceMs);
    if (heard.answer.kind !== 'silent' || heard.error) break;
  }
  return heard;
}

/** Whether a client's datagram of this size draws an answer that comes back by the right way. */
export async function roundTrip(
  prober: Prober,
  target: Target,
  size = MIN_INITIAL_DATAGRAM,
): Promise<boolean> {
  if (!isTranslated(target)) return (await converse(prober, target, { size })).answer.kind !== 'silent';
  for (const patienceMs of PATIENCE_MS) {
    const channel = await prober.throughProgram(target);
    const reply = prober.flows.add(channel.client, 'quic', target.id);
    const handshake = new Handshake({ ...target.hello, dcid: unroutableCid(target) }, padded(channel, size));
    const isAnswered = await prober.waitFor(target, reply, patienceMs);
    if (!isAnswered) continue;
    // Only now: after an Initial that was dropped, the program would take this for another connection.
    handshake.close();
    return true;
  }
  return false;
}

/** Completes a handshake, and goes on from another port, as after a NAT rebinding. Returns who answers there. */
export async function rebind(prober: Prober, target: Target): Promise<Endpoint | undefined> {
  const [before, after] = [
    await prober.throughProgram(target),
    await prober.throughProgram(target, prober.secondSocket),
  ];
  const connection = new Connection(
    { ...target.hello, dcid: unroutableCid(target) },
    prober.cidMark,
    before.send,
  );
  let from: Endpoint | undefined;
  const listener = (arrival: Arrival): void => {
    if (arrival.kind !== 'datagram' || !connection.owns(arrival.payload)) return;
    if (arrival.toPort === after.client.port) from = wrongOrLatest(target, from, arrival.from);
    else connection.receive(arrival.payload);
  };
  await prober.waitFor(target, () => connection.isComplete, PATIENCE_MS[0], listener);
  for (const patienceMs of connection.isComplete ? REBINDING_PATIENCE_MS : []) {
    connection.ping(after.send);
    if (await prober.waitFor(target, () => from, patienceMs, listener)) break;
  }
  connection.close();
  return from;
}

async function converseOnce(
  prober: Prober,
  target: Target,
  channel: Channel,
  options: ConverseOptions,
  patienceMs: number,
): Promise<Conversation> {
  const scid = randomBytes(8);
  const exchange = options.afterRetry && new KeyExchange();
  const hello = { ...target.hello, dcid: unroutableCid(target), ...options.afterRetry?.(channel.client) };
  const handshake = new Handshake(
    { ...hello, scid, keyShare: exchange?.keyShare },
    padded(channel, options.size),
  );
  const datagrams: Buffer[] = [];
  let from: Conversation['from'], error: Conversation['error'], parameters: Conversation['parameters'];

  const listener = (arrival: Arrival): void => {
    if (arrival.kind === 'error' && arrival.quoted.includes(scid)) error = arrival;
    if (arrival.kind !== 'datagram' || !parseHeader(arrival.payload)?.dcid.equals(scid)) return;
    from = wrongOrLatest(target, from, arrival.from);
    datagrams.push(arrival.payload);
    handshake.receive(arrival.payload);
    const { clientHello, serverHello } = handshake;
    parameters ??= serverHello && exchange?.serverParameters({ clientHello, serverHello, datagrams });
  };
  const isOver = (): unknown =>
    handshake.answer.kind === 'silent'
      ? error
      : handshake.answer.kind !== 'accepted' || !exchange || parameters;
  await prober.waitFor(target, isOver, patienceMs, listener);
  return { answer: handshake.answer, from, error, parameters };
}

function wrongOrLatest(target: Target, earlier: Endpoint | undefined, latest: Endpoint): Endpoint {
  return earlier && formatEndpoint(earlier) !== servingEndpoint(target) ? earlier : latest;
}

/** A receiver discards what follows the last packet of a datagram (RFC 9000, section 12.2). */
function padded(channel: Channel, size = 0): (datagram: Buffer) => void {
  return (datagram) => channel.send(Buffer.concat([datagram], Math.max(size, datagram.length)));
}

/** A DCID that names no server, so that the hash chooses. Where every CID names one, any will have to do. */
function unroutableCid({ slotted }: Target): Buffer {
  const cids = Array.from({ length: 8 }, () => randomBytes(8));
  return cids.find((cid) => !explainCid(slotted.service, cid).server) ?? cids[0];
}
