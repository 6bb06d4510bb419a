// A bounded flood of Initials from made-up sources in 203.0.113.0/24, put straight onto a test link.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { addressOf } from '../src/kernel/ffi.js';
import { check, close, libc, libcFunction, socket } from '../src/kernel/libc.js';
import { pause, PollSet } from '../src/kernel/poll.js';
import { PacketSocket } from '../src/kernel/sockets/packet.js';
import { parseHeader } from '../src/quic/header.js';
import { TAG_LENGTH } from '../src/quic/header.js';
import { initialKeys } from '../src/protection/keys.js';
import { sealInitial } from '../src/protection/initial.js';
import { QUIC_VERSIONS } from '../src/quic/version.js';
import { buildFrame } from './retry-frames.js';
import { initial } from './initial.js';
import { projectRoot, type Interface, type Process } from './netns.js';

export interface Flood {
  to: { mac: string; address: string; port: number };
  count: number;
  /** The flood ends then, whatever its count. */
  seconds: number;
  /** Initials a second, at most. */
  rate?: number;
  /** Lets no more than so many Initials go unanswered, so that none is lost to a full queue. */
  window?: number;
  /** First fetches a Retry for each Initial, so that the flood is of Initials with good tokens. */
  withTokens?: boolean;
  /** Prints `ready`, and starts only when its standard input ends. */
  held?: boolean;
}

export interface FloodResult {
  sent: number;
  /** Frames of any kind that arrived meanwhile. */
  received: number;
  seconds: number;
}

const AF_PACKET = 17;
const SOCK_RAW = 3;
/** ETH_P_IP, in network order. */
const IPV4_FRAMES = 0x0008;
const MSG_DONTWAIT = 0x40;
const BATCH = 64;
const LAST_ANSWER_SECONDS = 2;
const FETCH_SECONDS = 60;
const MMSGHDR_SIZE = 64;
const UDP_START = 34;
const PAYLOAD_START = 42;
const DCID_START = 48;
const PING = Buffer.of(1);
const script = fileURLToPath(import.meta.url);

const sendmmsg = libcFunction<(fd: number, messages: Buffer, count: number, flags: number) => number>(
  'int sendmmsg(int, void *, uint32_t, int)',
);

/** Prints a `FloodResult` as its last line. */
export function startFlood({ host, name, index, mac }: Interface, flood: Flood): Process {
  const settings = JSON.stringify([{ name, index, mac }, flood]);
  return host.spawn(process.execPath, ['--import', 'tsx', script, settings], { cwd: projectRoot });
}

export async function floodResult(flood: Process): Promise<FloodResult> {
  const { stdout } = await flood.succeeded();
  return JSON.parse(stdout.slice(stdout.indexOf('{')));
}

/** Sends whole Ethernet frames out of an interface. */
export function sendFrames({ host, index }: Interface, ...frames: Buffer[]): void {
  const out = host.enter(() => new PacketSocket(index));
  for (const frame of frames) check(libc.send(out.fd, frame, frame.length, 0), 'send a frame');
  out.close();
}

type Link = Pick<Interface, 'name' | 'index' | 'mac'>;

/** Frames, laid out for one call of sendmmsg. */
class Batch {
  private readonly vectors: BigUint64Array;
  private readonly messages: Buffer;

  constructor(readonly frames: readonly Buffer[]) {
    const vectors = (this.vectors = new BigUint64Array(new ArrayBuffer(16 * frames.length)));
    this.messages = Buffer.from(new ArrayBuffer(frames.length * MMSGHDR_SIZE));
    frames.forEach((frame, i) => {
      vectors.set([addressOf(frame), BigInt(frame.length)], 2 * i);
      this.messages.writeBigUInt64LE(addressOf(Buffer.from(vectors.buffer, 16 * i)), i * MMSGHDR_SIZE + 16);
      this.messages.writeBigUInt64LE(1n, i * MMSGHDR_SIZE + 24);
    });
  }

  /** Returns how many were sent. A full queue refuses the rest. */
  send({ fd }: PacketSocket, most = this.frames.length): number {
    return Math.max(0, sendmmsg(fd, this.messages, Math.min(most, this.frames.length), 0));
  }
}

/** Each call gives Initials of new connections, in the memory of the last. */
function firstInitials(link: Link, { to }: Flood): () => Batch {
  const batch = new Batch(
    Array.from({ length: BATCH }, (_, i) => {
      const from = { mac: link.mac, address: `203.0.113.${1 + i}`, port: 0 };
      const frame = buildFrame({ from, to, payload: initial() });
      // Without a UDP checksum, the port and the DCID can change for nothing.
      frame.writeUInt16BE(0, UDP_START + 6);
      // Config id 0, since nginx-quic-lb sends no Retry for an id that it lacks.
      frame[DCID_START] &= 0x1f;
      return frame;
    }),
  );
  let round = 0;
  const firstPort = Math.floor(Math.random() * 60_000);
  return () => {
    for (const frame of batch.frames) {
      frame.writeUInt16BE(1024 + ((firstPort + round) % 60_000), UDP_START);
      frame.writeUInt32BE(round, DCID_START + 4);
    }
    round++;
    return batch;
  };
}

/** What a client would send in answer to the Retry in this frame. */
function answerTo(frame: Buffer, link: Link, { to }: Flood): Buffer | undefined {
  const retry = parseHeader(frame.subarray(PAYLOAD_START));
  if (retry?.form !== 'long' || retry.type !== 'retry') return undefined;
  const [version] = QUIC_VERSIONS;
  const token = frame.subarray(PAYLOAD_START + 7 + retry.dcid.length + retry.scid.length, -TAG_LENGTH);
  const packet = { version, dcid: retry.scid, scid: retry.dcid, token, packetNumber: 1, payload: PING };
  const payload = sealInitial(packet, initialKeys(version, retry.scid, 'client'), 1200);
  const address = frame.subarray(UDP_START - 4, UDP_START).join('.');
  return buildFrame({
    from: { mac: link.mac, address, port: frame.readUInt16BE(UDP_START + 2) },
    to,
    payload,
  });
}

function initialsWithTokens(out: PacketSocket, link: Link, flood: Flood): () => Batch | undefined {
  const tap = socket(AF_PACKET, SOCK_RAW, IPV4_FRAMES);
  const readable = new PollSet([tap]);
  const inbox = Buffer.alloc(2048);
  const next = firstInitials(link, flood);
  const batches: Batch[] = [];
  const deadline = performance.now() + 1000 * FETCH_SECONDS;
  for (let answers: Buffer[] = [], awaited = 0; BATCH * batches.length < flood.count;) {
    if (performance.now() > deadline) throw new Error('The Retries did not come.');
    if (awaited === 0) awaited = next().send(out);
    readable.wait(1000 * LAST_ANSWER_SECONDS);
    const length = libc.recv(tap, inbox, inbox.length, MSG_DONTWAIT);
    if (length < 0) awaited = 0;
    const answer = length > 0 && answerTo(inbox.subarray(0, length), link, flood);
    if (!answer) continue;
    awaited = Math.max(0, awaited - 1);
    if (answers.push(answer) < BATCH) continue;
    batches.push(new Batch(answers));
    answers = [];
  }
  close(tap);
  return () => batches.pop();
}

function run(out: PacketSocket, link: Link, flood: Flood, next: () => Batch | undefined): FloodResult {
  const { count, seconds, rate = Infinity, window } = flood;
  const frames = (): number => Number(readFileSync(`/sys/class/net/${link.name}/statistics/rx_packets`));
  const framesBefore = frames();
  const start = performance.now();
  const elapsed = (): number => (performance.now() - start) / 1000;
  const unanswered = (): number => sent - (frames() - framesBefore);

  let sent = 0;
  while (sent < count && elapsed() < seconds) {
    if (sent > rate * elapsed() || (window !== undefined && unanswered() + BATCH > window)) {
      pause(0.2);
      continue;
    }
    const batch = next();
    if (!batch) break;
    sent += batch.send(out, count - sent);
  }
  const lastCall = elapsed() + LAST_ANSWER_SECONDS;
  while (window !== undefined && unanswered() > 0 && elapsed() < lastCall) pause(0.2);
  return { sent, received: frames() - framesBefore, seconds: elapsed() };
}

if (process.argv[1] === script) {
  const [link, flood]: [Link, Flood] = JSON.parse(process.argv[2]);
  const out = new PacketSocket(link.index);
  const next = flood.withTokens ? initialsWithTokens(out, link, flood) : firstInitials(link, flood);
  if (flood.held) {
    console.log('ready');
    await once(process.stdin.resume(), 'end');
  }
  console.log(JSON.stringify(run(out, link, flood, next)));
}
