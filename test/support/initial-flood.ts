// A bounded flood of Initials from made-up sources in 203.0.113.0/24, put straight onto a test link.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { addressOf } from '../../src/kernel/ffi.js';
import { check, close, libc, libcFunction, socket } from '../../src/kernel/libc.js';
import { buildFrame } from '../agent/retry-frames.js';
import { initial } from '../quic/retry-inputs.js';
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
  /** Prints `ready`, and starts only when its standard input ends. */
  held?: boolean;
}

export interface FloodResult {
  sent: number;
  seconds: number;
}

const AF_PACKET = 17;
const SOCK_RAW = 3;
const BATCH = 64;
const LAST_ANSWER_SECONDS = 2;
const MMSGHDR_SIZE = 64;
const UDP_START = 34;
const DCID_START = 48;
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
  const fd = host.enter(() => packetSocket(index));
  for (const frame of frames) check(libc.send(fd, frame, frame.length, 0), 'send a frame');
  close(fd);
}

function packetSocket(ifindex: number): number {
  const fd = socket(AF_PACKET, SOCK_RAW, 0);
  const address = Buffer.alloc(20);
  address.writeUInt16LE(AF_PACKET, 0);
  address.writeInt32LE(ifindex, 4);
  check(libc.bind(fd, address, address.length), 'bind a packet socket');
  return fd;
}

function run(link: Pick<Interface, 'name' | 'index' | 'mac'>, flood: Flood): FloodResult {
  const { to, count, seconds, rate = Infinity, window } = flood;
  const fd = packetSocket(link.index);
  const vectors = new BigUint64Array(2 * BATCH);
  const messages = Buffer.from(new ArrayBuffer(BATCH * MMSGHDR_SIZE));
  const frames = Array.from({ length: BATCH }, (_, i) => {
    const from = { mac: link.mac, address: `203.0.113.${1 + i}`, port: 0 };
    const frame = buildFrame({ from, to, payload: initial() });
    // Without a UDP checksum, the port and the DCID can change for nothing.
    frame.writeUInt16BE(0, UDP_START + 6);
    // Config id 0, since nginx-quic-lb sends no Retry for an id that it lacks.
    frame[DCID_START] &= 0x1f;
    vectors.set([addressOf(frame), BigInt(frame.length)], 2 * i);
    messages.writeBigUInt64LE(addressOf(Buffer.from(vectors.buffer, 16 * i)), i * MMSGHDR_SIZE + 16);
    messages.writeBigUInt64LE(1n, i * MMSGHDR_SIZE + 24);
    return frame;
  });

  const received = (): number => Number(readFileSync(`/sys/class/net/${link.name}/statistics/rx_packets`));
  const pause = (): unknown => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 0.2);
  const receivedBefore = received();
  const start = performance.now();
  const elapsed = (): number => (performance.now() - start) / 1000;
  const unanswered = (): number => sent - (received() - receivedBefore);

  let sent = 0;
  for (let round = 0; sent < count && elapsed() < seconds;) {
    if (sent > rate * elapsed() || (window !== undefined && unanswered() + BATCH > window)) {
      pause();
      continue;
    }
    for (const frame of frames) {
      frame.writeUInt16BE(1024 + (round % 60_000), UDP_START);
      frame.writeUInt32BE(round, DCID_START + 4);
    }
    round++;
    // A full queue refuses the rest of a batch.
    sent += Math.max(0, sendmmsg(fd, messages, Math.min(BATCH, count - sent), 0));
  }
  const lastCall = elapsed() + LAST_ANSWER_SECONDS;
  while (window !== undefined && unanswered() > 0 && elapsed() < lastCall) pause();
  return { sent, seconds: elapsed() };
}

if (process.argv[1] === script) {
  const [link, flood] = JSON.parse(process.argv[2]);
  if (flood.held) {
    console.log('ready');
    await once(process.stdin.resume(), 'end');
  }
  console.log(JSON.stringify(run(link, flood)));
}
