// A flood of forged packets at a `join` service, beside real connections that have nothing to say.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { setImmediate as letOthersRun } from 'node:timers/promises';
import { FAMILIES, FORGED_SOURCES, VIP } from '../../testbed/addresses.js';
import { BATCH, BatchSocket } from '../../testbed/batch-socket.js';
import { filter, queueBefore } from '../../testbed/filters.js';
import { frame, longHeader, shortHeader, udpPacket } from '../../testbed/frames.js';
import { LAB_TOOLS, type Member } from '../../testbed/lab.js';
import { until } from '../../testbed/netns.js';
import { ACK, SYN, tcpPacket } from '../../testbed/tcp-frames.js';
import { needs } from '../support/needs.js';
import { askAll, initialBody, JoinedLab, TcpConnection } from './joined.js';

/** Half of these open a flow, which is three times what the tables of two servers hold. */
const FORGED = 12 * 65536;
const LONGEST_FLOOD_MS = 90_000;
/** A faster flood overruns the lab's veths, which then lose the clients' packets too. */
const FORGED_A_SECOND = 40_000;
const FORGED_IPV6 = '2001:db8:8000::/33';

/** SYNs, ACKs, Initials and short headers in both families, each from a new 4-tuple. */
class Flood {
  private readonly socket: BatchSocket;
  /** For each frame, where its source port lies, and a word that makes up for that in the checksum. */
  private readonly offsets: number[][] = [];
  private round = 0;

  constructor({ router }: JoinedLab, balancer: Member) {
    this.socket = BatchSocket.frames(router.link);
    const [to, from] = [balancer, router].map(({ link }) => Buffer.from(link.mac.replaceAll(':', ''), 'hex'));
    for (let i = 0; i < BATCH; i++) {
      const family = i & 4 ? 6 : 4;
      const source = family === 4 ? `203.0.113.${100 + i}` : `2001:db8:${(0x8000 + i).toString(16)}::1`;
      const ends = { source, sourcePort: 0, destination: VIP[family], destinationPort: 443 };
      const [cid, rest] = [randomBytes(8).fill(0, 0, 3), initialBody(Buffer.alloc(1200))];
      const [packet, word] = (
        [
          [tcpPacket({ ...ends, flags: SYN, sequence: i }), 4],
          [tcpPacket({ ...ends, flags: ACK, sequence: i, acknowledged: i << 24 }), 4],
          [udpPacket({ ...ends, payload: longHeader({ first: 0xc0, dcid: cid, scid: cid, rest }) }), 14],
          [udpPacket({ ...ends, payload: shortHeader(cid) }), 10],
        ] as const
      )[i % 4];
      const transport = family === 4 ? 34 : 54;
      this.offsets.push([transport, transport + word]);
      this.socket.outbox.setLength(i, frame(packet, { to, from }).copy(this.socket.outbox.data[i]));
    }
  }

  async send(count: number, isOver = () => false): Promise<void> {
    const began = performance.now();
    const deadline = began + LONGEST_FLOOD_MS;
    for (let sent = 0; sent < count && !isOver() && performance.now() < deadline; sent += BATCH) {
      const port = 1024 + (this.round++ % 64_000);
      this.offsets.forEach(([portAt, wordAt], i) => {
        this.socket.outbox.data[i].writeUInt16BE(port, portAt);
        this.socket.outbox.data[i].writeUInt16BE(0xffff - port, wordAt);
      });
      this.socket.send(BATCH);
      do await letOthersRun();
      while (performance.now() < began + (1000 * sent) / FORGED_A_SECOND);
    }
  }
}

describe('a flood at a join service', function () {
  this.timeout(300_000);
  let lab: JoinedLab;
  beforeEach(function () {
    needs(this, ...LAB_TOOLS, 'nft', 'nstat');
  });
  afterEach(() => lab?.net.close());

  const counterOf = (host: Member, name: string) =>
    JSON.parse(host.exec('nstat', '--json', '--ignore', '--noupdate', '--zeros', name)).kernel[name];

  it('ends no idle connection, no handshake by SYN cookie, and no second chance (long)', async () => {
    lab = new JoinedLab({ balancers: 2, servers: 8 });
    const [[first, cold], flooded] = [lab.balancers, lab.servers.slice(0, 2)];
    lab.router.ip(`route add blackhole ${FORGED_SOURCES}`, `route add blackhole ${FORGED_IPV6}`);
    await lab.begin([]);
    lab.pool = flooded;
    lab.write();
    await lab.startBalancer(first);
    const idle = await lab.connect(50);

    // These get a cookie, and their next segments are lost until the flood has evicted their flows.
    for (const server of flooded) server.sysctl({ 'net.ipv4.tcp_syncookies': 2 });
    const slow = lab.addClient('slow');
    // With timestamps, a server would take their long wait for the round trip, and repeat a lost segment minutes later.
    slow.sysctl({ 'net.ipv4.tcp_timestamps': 0 });
    const letThrough = filter(slow, 'tcp flags & syn == 0 drop', 'output');
    const halfOpen = Array.from({ length: 20 }, (_, n) => new TcpConnection(slow, FAMILIES[n % 2]));
    await until('the cookies', () => slow.exec('ss', '-Htn', 'state', 'established').split('\n').length > 20);
    for (const server of flooded) server.sysctl({ 'net.ipv4.tcp_syncookies': 1 });

    // On a busy machine the veths drop a part of it.
    const filling = new Flood(lab, first);
    const hasOverflowed = async (server: Member) =>
      (await lab.serverStatus(server)).packets.taken_from_clients > 2 * 65536;
    for (let sent = 0; !(await Promise.all(flooded.map(hasOverflowed))).every(Boolean); sent += FORGED / 2) {
      assert.ok(sent < 3 * FORGED, 'the flood does not reach the servers');
      await filling.send(FORGED / 2);
    }
    for (const server of flooded) assert.ok(counterOf(server, 'TcpExtSyncookiesSent') > 10_000);

    lab.pool = lab.servers;
    lab.write();
    lab.kill(first);
    await lab.startBalancer(cold);
    queueBefore(cold.link);
    lab.routeTo(cold);
    let isOver = false;
    const flood = new Flood(lab, cold);
    await flood.send(FORGED / 8);
    const goesOn = flood.send(4 * FORGED, () => isOver).then(() => isOver);
    try {
      letThrough();
      for (const { socket } of halfOpen) socket.write('!');
      await Promise.all(halfOpen.map((each) => each.read(65)));
      await askAll(idle);
      await askAll(await lab.connect(5));
    } finally {
      isOver = true;
    }
    assert.ok(await goesOn, 'the flood lasted until all were answered');
    assert.ok(idle.every((each) => each instanceof TcpConnection || each.resets === 0));
  });
});
