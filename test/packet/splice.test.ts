// SYN cookies, splices and PROXY headers on TCP, segment by segment. The tests take the agent's part.
import assert from 'node:assert/strict';
import { enumerator, layouts } from '../../src/balancer/layouts.js';
import { serviceCounts } from '../../src/balancer/observe/counters.js';
import { tableUse } from '../../src/balancer/observe/tables.js';
import { switchRetryMode } from '../../src/balancer/retry-mode.js';
import { frame, icmpPacket, parseIp, parseUdp, unframe, wireAddress, u16 } from '../../testbed/frames.js';
import { IdleAgent } from '../../testbed/idle-agent.js';
import type { KernelBalancer, Result } from '../../testbed/kernel-balancer.js';
import {
  ACK,
  packOptions,
  parseTcp,
  RST,
  SYN,
  tcpPacket,
  unpackOptions,
  type Options,
  type Segment,
} from '../../testbed/tcp-frames.js';
import { balancers, CLIENT, FAMILIES, fromClient, serverAddress, service, VIP } from './setup.js';

const [CLIENT_ISN, SERVER_ISN] = [0xffffff00, 0xfffffff0];
const ALL: Options = { mss: 1460, scale: 7, sackPermitted: true, timestamps: [1000, 0] };
const SERVERS_OWN: Options = { mss: 1460, scale: 10, sackPermitted: true, timestamps: [5000, 1001] };
const plus = (number: number, added: number) => (number + added) >>> 0;
const [NAMED, UNMATCHED, OPEN, ACKNOWLEDGE] = ['NAMED', 'UNMATCHED', 'SYN', 'ACK'].map((name) =>
  enumerator('directive_flag', `DIRECTIVE_${name}`),
);

type Fields = Partial<Omit<Segment, 'options'>> & { options?: Options; nops?: number };
type Seen = Omit<ReturnType<typeof parseTcp>, 'options'> & { options: Options; outcome: string };

function read({ frame, outcome, verdict }: Result): Seen {
  assert.notEqual(verdict, 'drop', outcome);
  const segment = parseTcp(unframe(frame).packet);
  return { ...segment, options: unpackOptions(segment.options), outcome };
}

/** The fields that `expected` has. */
function assertHas(actual: object, expected: object): void {
  assert.deepEqual(Object.fromEntries(Object.keys(expected).map((key) => [key, actual[key]])), expected);
}

let lastPort = 3000;

class Ends {
  cookie = 0;
  /** The SYN that the server got. */
  syn: Seen;

  constructor(
    readonly lb: KernelBalancer,
    readonly family: 4 | 6 = 4,
    readonly port = ++lastPort,
    readonly isn = CLIENT_ISN,
  ) {}

  /** At this offset in the client's stream. */
  frame(flags: number, offset: number, { options = {}, nops, ...fields }: Fields = {}): Buffer {
    return frame(
      tcpPacket({
        source: CLIENT[this.family],
        destination: VIP[this.family],
        sourcePort: this.port,
        destinationPort: 443,
        flags,
        sequence: plus(this.isn, 1 + offset),
        acknowledged: flags & ACK ? plus(this.cookie, 1) : 0,
        options: packOptions(options, nops),
        ...fields,
      }),
    );
  }

  send = (flags: number, offset: number, fields?: Fields) => this.lb.run(this.frame(flags, offset, fields));

  connect(options = ALL): Seen {
    const answer = read(this.send(SYN, -1, { options }));
    this.cookie = answer.sequence;
    return answer;
  }

  inject(input: Buffer, flags: number, server = 0): Result {
    const mark = enumerator('directive_flag', 'DIRECTIVE_MARK');
    layouts().struct('directive').encode({ mark, flags, server }).copy(input);
    return this.lb.injectFrame(input);
  }

  /** To the last server, which is in a group if any is. */
  open(): Seen {
    const { slot } = this.lb.balancer.services[0].servers.at(-1)!;
    const first = this.frame(ACK, 0, { window: 100, options: { timestamps: [1001, this.cookie] } });
    return (this.syn = read(this.inject(first, OPEN | NAMED, slot)));
  }

  /** At this offset in the server's stream. */
  reply(flags: number, offset: number, { options = {}, nops, ...fields }: Fields = {}): Result {
    const { source, destination, sourcePort, destinationPort, sequence } = this.syn;
    const segment = {
      source: destination,
      destination: source,
      sourcePort: destinationPort,
      destinationPort: sourcePort,
      flags,
      sequence: plus(SERVER_ISN, 1 + offset),
      acknowledged: plus(sequence, 1),
      options: packOptions(options, nops),
    };
    return this.lb.run(frame(tcpPacket({ ...segment, ...fields })));
  }

  splice(serverOptions = SERVERS_OWN): this {
    this.connect();
    this.open();
    this.reply(SYN | ACK, -1, { options: serverOptions });
    return this;
  }

  get isAnswered(): boolean {
    return (
      this.lb.balancer
        .map('answered_syns')
        .mmap()
        .readUInt32LE(8 * ((this.cookie >>> 9) % 2 ** 17)) === this.cookie
    );
  }
}

const routed = (settings: object = {}, family: 4 | 6 = 4) => ({
  listen: [`${VIP[4]}:443`, `[${VIP[6]}]:443`],
  protocols: ['tcp'],
  routes: [{ server_name: 'example.com', group: 'a' }],
  servers: [serverAddress(family, 1), { address: serverAddress(family, 2), group: 'a' }],
  ...settings,
});
const dnat = (family: 4 | 6) =>
  routed({ forward: 'dnat', listen: family === 4 ? `${VIP[4]}:443` : `[${VIP[6]}]:443` }, family);
const tcpFlows = (lb) => tableUse(lb.balancer).tables.find(({ name }) => name === 'tcp_flows')!.used;
const offsetIn = ({ frame }: Result) =>
  frame.readUInt16LE(layouts().struct('handoff').offsetOf('stream_offset'));

describe('a spliced TCP connection', () => {
  const load = balancers();
  let agent: IdleAgent, shared: KernelBalancer;
  const served = (settings: object, host?) => {
    const lb = load(settings, host);
    agent.serve(lb.balancer);
    return lb;
  };
  before(() => {
    agent = new IdleAgent();
    shared = served(routed());
  });
  after(() => agent?.close());

  it('begins with a cookie that offers what the client has, and leaves no flow', () => {
    for (const family of FAMILIES) {
      for (const options of [ALL, { mss: 1400 }, { scale: 0 }, { sackPermitted: true }, {}] as Options[]) {
        const answer = new Ends(shared, family).connect(options);
        assertHas(answer, { outcome: 'forward_cookie', flags: SYN | ACK, acknowledged: plus(CLIENT_ISN, 1) });
        assertHas(answer, { source: VIP[family], destination: CLIENT[family] });
        assert.deepEqual(answer.options, {
          ...(options.mss && { mss: family === 4 ? 1460 : 1440 }),
          ...('scale' in options && { scale: 9 }),
          ...(options.sackPermitted && { sackPermitted: true }),
          ...(options.timestamps && { timestamps: [answer.sequence, 1000] }),
        });
      }
    }
    assert.equal(tcpFlows(shared), 0);
  });

  it('has its segments go to the agent, each with its place in the stream', () => {
    const ends = new Ends(shared);
    ends.connect();
    for (const offset of [1448, 0, 8192]) {
      const result = ends.send(ACK, offset, { payload: Buffer.alloc(10) });
      assert.deepEqual([result.outcome, offsetIn(result)], ['agent_initial', offset]);
    }
    assert.equal(tcpFlows(shared), 0);
  });

  it('has the same place for a segment, whatever the cookie', () => {
    for (let port = 20_000; port < 23_000; port++) {
      const ends = new Ends(shared, 4, port);
      ends.connect();
      assert.equal(offsetIn(ends.send(ACK, 8000)), 8000);
    }
  });

  it('is not begun by the cookie of another port, or with other options', () => {
    const ends = new Ends(shared);
    ends.connect();
    // Each has one chance in four million.
    for (const fields of [{ sourcePort: 999 }, { acknowledged: plus(ends.cookie ^ 0x40, 1) }]) {
      const result = ends.send(ACK, 0, fields);
      assert.ok(result.outcome !== 'agent_initial' || offsetIn(result) > 0);
    }
  });

  for (const [name, family, settings] of [
    ['nat', 4, routed()],
    ['nat from IPv6 to IPv4', 6, routed()],
    ['nat from IPv4 to IPv6', 4, routed({}, 6)],
    ['dnat', 6, dnat(6)],
  ] as const) {
    it(`is opened with the client's options, and translated both ways: ${name}`, () => {
      const ends = new Ends(served(settings), family);
      ends.connect();
      assertHas(ends.open(), { outcome: 'forward_name', flags: SYN, sequence: CLIENT_ISN, window: 12_800 });
      assert.equal(ends.syn.destination, ends.lb.balancer.config.services[0].servers[1].address);
      const mss = name === 'dnat' ? 1440 : family === 4 ? 1240 : 1220;
      assert.deepEqual(ends.syn.options, { ...ALL, mss, timestamps: [1001, 0] });
      assert.equal(ends.send(ACK, 0).outcome, 'agent_initial');
      assert.ok(!ends.isAnswered);

      // A repeated SYN-ACK says that our ACK was lost.
      for (let n = 0; n < 2; n++) {
        assertHas(read(ends.reply(SYN | ACK, -1, { options: SERVERS_OWN })), {
          destination: ends.syn.destination,
          flags: ACK,
          sequence: plus(CLIENT_ISN, 1),
          acknowledged: plus(SERVER_ISN, 1),
          options: { timestamps: [1001, 5000] },
        });
      }
      assert.ok(ends.isAnswered);

      // By the fast path, and with every alignment.
      const { cookie } = ends;
      for (let nops = 0; nops < 4; nops++) {
        const [payload, offset] = [Buffer.alloc(101, nops), 101 * nops];
        const sack = [plus(CLIENT_ISN, 300), plus(CLIENT_ISN, 400)];
        const options = { timestamps: [5007, 1002], sack };
        assertHas(read(ends.reply(ACK, offset, { payload, nops, window: 300, options })), {
          destination: CLIENT[family],
          sequence: plus(cookie, 1 + offset),
          acknowledged: plus(CLIENT_ISN, 1),
          window: 600,
          options: { timestamps: [plus(cookie, 7), 1002], sack },
          payload,
        });
        const blocks = (start: number) => [10, 20, 30, 40, 50, 60].map((edge) => plus(start, edge));
        const sent = { timestamps: [1003, plus(cookie, 7)], sack: blocks(cookie) };
        assertHas(read(ends.send(ACK, offset, { payload, nops, window: 77, options: sent })), {
          sequence: plus(CLIENT_ISN, 1 + offset),
          acknowledged: plus(SERVER_ISN, 1),
          window: 77,
          options: { timestamps: [1003, 5007], sack: blocks(SERVER_ISN) },
          payload,
        });
      }
      assertHas(read(ends.reply(RST, 404)), { flags: RST, sequence: plus(cookie, 405) });
    });
  }

  it('does without what its server refuses, and later clients are not offered that', () => {
    const lb = served(routed());
    const ends = new Ends(lb).splice({ mss: 1300 });
    assert.equal(read(ends.reply(ACK, 0, { window: 51_200 })).window, 100);
    assert.equal(read(ends.send(ACK, 0, { window: 100 })).window, 12_800);
    assert.equal(read(ends.send(ACK, 0, { window: 1000 })).window, 65_535);
    assert.deepEqual(new Ends(lb).connect().options, { mss: 1300, scale: 9 });

    const large = { payload: Buffer.alloc(1400) };
    assert.equal(ends.send(ACK, 0, large).outcome, 'forward_flow');
    const repeated = ends.send(ACK, 0, large);
    assert.equal(repeated.outcome, 'drop_too_big');
    assert.equal(parseIp(unframe(repeated.frame).packet).body.readUInt16BE(6), 1340);
  });

  it('promises no larger segment than fits the way to every server', () => {
    const lb = served(routed(), {
      path: (address) => (address === serverAddress(4, 2) ? { mtu: 1400 } : {}),
    });
    assert.equal(new Ends(lb).connect().options.mss, 1360);
  });

  it('is reset if its server refuses it, or if it has none', () => {
    const ends = new Ends(shared);
    ends.connect();
    const reset = { destination: CLIENT[4], sequence: plus(ends.cookie, 1) };
    assertHas(read(ends.inject(ends.frame(ACK, 0), OPEN | NAMED)), {
      ...reset,
      flags: RST,
      outcome: 'drop_no_server',
    });
    assert.equal(ends.inject(ends.frame(ACK, 0), OPEN | NAMED | UNMATCHED).outcome, 'drop_no_route');
    ends.open();
    assertHas(read(ends.reply(RST | ACK, 0, { sequence: 0 })), { ...reset, flags: RST | ACK });
    assert.ok(ends.isAnswered);
  });

  it("ends the server's earlier connection on the same ports, as a client would", () => {
    const ends = new Ends(shared);
    ends.connect();
    const { destination, sourcePort } = ends.open();
    assertHas(read(ends.reply(ACK, 5000, { acknowledged: 1234 })), {
      destination,
      flags: RST,
      sequence: 1234,
    });
    assert.equal(ends.open().sourcePort, sourcePort);
    assert.equal(read(ends.reply(SYN | ACK, -1)).acknowledged, plus(SERVER_ISN, 1));
  });

  it('replaces a connection that its client has forgotten, but not for a mere SYN', () => {
    const old = new Ends(shared).splice();
    const oldPort = read(old.send(ACK, 0)).sourcePort;
    const fresh = new Ends(shared, 4, old.port, plus(CLIENT_ISN, 0x10200000));
    fresh.connect();
    assert.equal(fresh.send(ACK, 0).outcome, 'agent_initial');
    assert.equal(read(old.send(ACK, 0)).sourcePort, oldPort);
    fresh.splice();
    assert.notEqual(fresh.syn.sourcePort, oldPort);
    assertHas(read(fresh.send(ACK, 0)), {
      sourcePort: fresh.syn.sourcePort,
      acknowledged: plus(SERVER_ISN, 1),
    });
  });

  it('replaces an ended connection whose numbers lie close to its own', () => {
    for (const distance of [1, 10_000]) {
      const old = new Ends(shared).splice();
      old.send(ACK, 0);
      old.send(RST, 0);
      const fresh = new Ends(shared, 4, old.port, plus(CLIENT_ISN, -distance));
      fresh.connect();
      for (const offset of [0, 1448]) assert.equal(fresh.send(ACK, offset).outcome, 'agent_initial');
    }
  });

  it('is not opened again for an agent that has missed the answer', () => {
    const ends = new Ends(shared).splice();
    ends.send(ACK, 0);
    ends.send(RST, 0);
    assert.equal(ends.open().flags, ACK);
  });

  it('has part of its stream acknowledged when the agent says so', () => {
    const ends = new Ends(shared);
    ends.connect();
    const part = ends.frame(ACK, 0, {
      payload: Buffer.alloc(1024),
      options: { timestamps: [1001, ends.cookie] },
    });
    assertHas(read(ends.inject(part, ACKNOWLEDGE)), {
      destination: CLIENT[4],
      flags: ACK,
      sequence: plus(ends.cookie, 1),
      acknowledged: plus(CLIENT_ISN, 1025),
      window: 14,
      options: { timestamps: [ends.cookie, 1001] },
      payload: Buffer.alloc(0),
    });
  });

  it("gives its server an ICMP error with the server's own number", () => {
    const ends = new Ends(served(dnat(4))).splice();
    const { packet } = unframe(ends.reply(ACK, 0, { payload: Buffer.alloc(1400) }).frame);
    const error = icmpPacket(
      { source: '198.51.100.1', destination: VIP[4] },
      3,
      4,
      1300,
      packet.subarray(0, 28),
    );
    const { body } = parseIp(unframe(ends.lb.run(frame(error)).frame).packet);
    assert.equal(body.readUInt32BE(8 + 24), plus(SERVER_ISN, 1));
  });

  it('outlasts its routes, and a change of table_size', () => {
    const ends = new Ends(served(routed())).splice();
    const plain = routed({ routes: [], servers: [1, 2].map((n) => serverAddress(4, n)) });
    for (const table_size of [65_536, 131_072]) {
      ends.lb.reload({ table_size, services: [plain] });
      assert.equal(read(ends.send(ACK, 0)).acknowledged, plus(SERVER_ISN, 1));
      assert.equal(read(ends.reply(ACK, 0)).sequence, plus(ends.cookie, 1));
    }
  });

  it('waits for an agent, unless "without_agent" sends it to the servers without a group', () => {
    assert.equal(new Ends(load(routed())).send(SYN, -1).outcome, 'drop_no_agent');
    const lb = load(routed({ without_agent: 'forward' }));
    assertHas(read(new Ends(lb).send(SYN, -1)), {
      outcome: 'forward_hash',
      destination: serverAddress(4, 1),
    });
    assert.equal(serviceCounts(lb.balancer, lb.balancer.services[0].slot, 'tcp').events.names_unread, 1);
  });

  it('is made for a service without routes while Retry is active, if that has "tcp"', () => {
    const guarded = {
      protocols: ['tcp'],
      cid_configs: [],
      servers: [serverAddress(4, 1)],
      retry: { tcp: true },
    };
    const lb = served(service(guarded));
    assert.equal(new Ends(lb).send(SYN, -1).outcome, 'forward_hash');
    switchRetryMode(lb.balancer, lb.balancer.services[0], 'active');
    const ends = new Ends(lb);
    assert.equal(ends.connect().outcome, 'forward_cookie');
    switchRetryMode(lb.balancer, lb.balancer.services[0], 'inactive');
    assert.equal(ends.send(ACK, 0).outcome, 'agent_initial');
    assertHas(read(ends.inject(ends.frame(ACK, 0), OPEN)), { outcome: 'forward_hash', flags: SYN });

    switchRetryMode(lb.balancer, lb.balancer.services[0], 'active');
    lb.balancer.runtime.set('agent_deadline', 0);
    assert.equal(new Ends(lb).send(SYN, -1).outcome, 'forward_hash');
    const { events } = serviceCounts(lb.balancer, lb.balancer.services[0].slot, 'tcp');
    assertHas(events, { initials: 3, initials_unchecked: 1 });
  });

  describe('with a PROXY header', () => {
    const v2 = (family: 4 | 6, port: number, transport: number) =>
      Buffer.concat([
        Buffer.from('0d0a0d0a000d0a515549540a21', 'hex'),
        Buffer.of((family === 4 ? 0x10 : 0x20) | transport, 0, family === 4 ? 12 : 36),
        ...[CLIENT, VIP].map((pair) => wireAddress(pair[family])),
        u16(port),
        u16(443),
      ]);
    const headerOf = (version: string, { family, port }: Ends) =>
      version === 'v2'
        ? v2(family, port, 1)
        : Buffer.from(`PROXY TCP${family} ${CLIENT[family]} ${VIP[family]} ${port} 443\r\n`);

    for (const version of ['v1', 'v2']) {
      it(`has it before the stream, and again if it is lost, with no agent: ${version}`, () => {
        const lb = load(service({ protocols: ['quic', 'tcp'], proxy_protocol: version }));
        for (const family of FAMILIES) {
          const ends = new Ends(lb, family);
          const payload = headerOf(version, ends);
          const start = plus(CLIENT_ISN, 1 - payload.length);
          // Fast Open's option and data, and MPTCP's option.
          const options = Buffer.concat([packOptions(ALL), Buffer.of(34, 2, 1, 1, 30, 4, 1, 1)]);
          const syn = { ...parseTcp(unframe(ends.frame(SYN, -1)).packet), options, payload: Buffer.alloc(9) };
          ends.syn = read(lb.run(frame(tcpPacket(syn))));
          assertHas(ends.syn, { sequence: plus(start, -1), payload: Buffer.alloc(0) });
          assert.deepEqual(ends.syn.options, { ...ALL, mss: family === 4 ? 1240 : 1220 });
          assertHas(read(ends.reply(SYN | ACK, -1)), {
            sequence: SERVER_ISN,
            acknowledged: plus(CLIENT_ISN, 1),
          });

          ends.cookie = SERVER_ISN;
          const header = { destination: ends.syn.destination, sequence: start, payload, window: 99 };
          const timestamps = [1001, 5000];
          assertHas(read(ends.send(ACK, 0, { window: 99, options: { timestamps } })), {
            ...header,
            options: { timestamps },
          });
          const data = { payload: Buffer.alloc(1400), window: 99 };
          assertHas(read(ends.send(ACK, 0, data)), { ...data, sequence: plus(CLIENT_ISN, 1) });
          assertHas(read(ends.reply(ACK, 0)), header);
          assert.equal(
            read(ends.reply(ACK, 0)).destination,
            CLIENT[family],
            'once for each segment of the client',
          );

          ends.reply(ACK, 0, { acknowledged: plus(CLIENT_ISN, 1) });
          assert.equal(read(ends.send(ACK, 0)).payload.length, 0);

          const datagram = fromClient(Buffer.alloc(41, 0x40), {}, family);
          const prefix = version === 'v2' ? [v2(family, datagram.sourcePort, 2)] : [];
          assert.deepEqual(
            parseUdp(unframe(lb.send(datagram).frame).packet).payload,
            Buffer.concat([...prefix, datagram.payload]),
          );
        }
      });
    }

    it('has it after a cookie too', () => {
      const ends = new Ends(served(routed({ proxy_protocol: 'v1' })));
      const payload = headerOf('v1', ends);
      ends.connect();
      const start = plus(ends.open().sequence, 1);
      assert.equal(plus(start, payload.length), plus(CLIENT_ISN, 1));
      const header = {
        sequence: start,
        acknowledged: plus(SERVER_ISN, 1),
        payload,
        options: { timestamps: [1001, 5000] },
      };
      assertHas(read(ends.reply(SYN | ACK, -1, { options: SERVERS_OWN })), header);
      ends.send(ACK, 0, { payload: Buffer.alloc(500) });
      assertHas(read(ends.reply(ACK, 0, { options: { timestamps: [5000, 1001] } })), header);
    });
  });
});
