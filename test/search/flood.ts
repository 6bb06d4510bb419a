// A bounded flood of forged short headers over IPv6, put straight onto a test link. Each has a new 4-tuple and CID.
import { randomBytes, randomInt } from 'node:crypto';
import { fileURLToPath } from 'node:url';
import { hasCode } from '../../src/kernel/libc.js';
import { pause } from '../../src/kernel/poll.js';
import { VIP } from '../../testbed/addresses.js';
import { BATCH, BatchSocket } from '../../testbed/batch-socket.js';
import { frame, shortHeader, udpPacket } from '../../testbed/frames.js';
import type { Lab } from '../../testbed/lab.js';
import { projectRoot, type Process } from '../../testbed/netns.js';

export interface Flood {
  /** Packets a second. */
  rate: number;
  /** It ends then, or on SIGTERM. */
  seconds: number;
  /** From the 32,768 /48 prefixes of 2001:db8:8000::/33. Otherwise from one of them. */
  isSpread: boolean;
}

const FORGED = '2001:db8:8000::/33';
/** Offsets in the frame. */
const [PREFIX, SOURCE_END, PORT, CID, BALANCE] = [26, 36, 54, 63, 100];
const script = fileURLToPath(import.meta.url);

/** It prints how many it has sent, every second. */
export function startFlood({ router, balancer }: Lab, flood: Flood): Process {
  router.ip(`route replace blackhole ${FORGED}`);
  const settings = JSON.stringify([router.link.index, router.link.mac, balancer.link.mac, flood]);
  return router.spawn(process.execPath, ['--import', 'tsx', script, settings], { cwd: projectRoot });
}

if (process.argv[1] === script) {
  const [index, from, to, { rate, seconds, isSpread }] = JSON.parse(process.argv[2]);
  const mac = (text: string) => Buffer.from(text.replaceAll(':', ''), 'hex');
  const socket = BatchSocket.frames({ index, host: { enter: (open) => open(), onRemove() {} } } as never);
  const ends = { source: '2001:db8:8000::', sourcePort: 1, destination: VIP[6], destinationPort: 443 };
  const packet = udpPacket({ ...ends, payload: shortHeader(randomBytes(20), randomBytes(60)) });
  socket.outbox.data.forEach((slot, i) =>
    socket.outbox.setLength(i, frame(packet, { to: mac(to), from: mac(from) }).copy(slot)),
  );

  /** Makes up for the change in a later word, so that the UDP checksum still holds. */
  function setWord(data: Buffer, at: number, value: number): void {
    const sum = data.readUInt16BE(BALANCE) + data.readUInt16BE(at) + 0xffff - value;
    data.writeUInt16BE(value, at);
    data.writeUInt16BE(sum % 0xffff, BALANCE);
  }

  const start = performance.now();
  for (
    let sent = 0, elapsed = 0, reported = 0;
    elapsed < seconds;
    elapsed = (performance.now() - start) / 1000
  ) {
    if (elapsed >= reported) console.log(`sent ${sent} in ${reported++} s`);
    if (sent > rate * elapsed) {
      pause(0.2);
      continue;
    }
    for (const data of socket.outbox.data) {
      for (const at of [SOURCE_END, CID + 1, CID + 3]) setWord(data, at, randomInt(0x10000));
      setWord(data, PORT, randomInt(1024, 0x10000));
      if (isSpread) setWord(data, PREFIX, randomInt(0x8000, 0x10000));
    }
    try {
      socket.send(BATCH);
      sent += BATCH;
    } catch (error) {
      // The link's queue is full.
      if (!hasCode(error, 'ENOBUFS')) throw error;
    }
  }
}
