import assert from 'node:assert/strict';
import {
  SPLICE_LIMITS,
  SPLICE_MS,
  Splicer,
  type DataPlane,
  type Segment,
} from '../../src/agent/tcp/splicer.js';
import { RouteTable } from '../../src/compile/routes.js';
import { helloFor, recordsOf } from '../../testbed/client-hello.js';
import { ACK, FIN, RST } from '../../testbed/tcp-frames.js';

const ROUTES = [
  { serverNames: ['a.example.com'], alpn: [], group: 'a' },
  { serverNames: ['*'], alpn: [], group: 'any' },
];
const HELLO = recordsOf(helloFor('a.example.com', 3000), 700);
const NOTHING = Buffer.alloc(0);

/** A route's server is its index plus 2, and 1 has no group. */
function rig({ hasUngrouped = true, limits = SPLICE_LIMITS } = {}) {
  const log: string[] = [];
  const state = { isAnswered: false, now: 0 };
  const routes = { routes: ROUTES, table: new RouteTable(ROUTES), hasUngrouped };
  const plane: DataPlane = {
    routesOf: () => routes as never,
    chooseServer: (_, route) => (route < 0 && !hasUngrouped ? 0 : route + 2),
    count: (_, subject) => typeof subject === 'string' && log.push(subject),
    isAnswered: () => state.isAnswered,
    open: ({ offset }, decision) => log.push(`open ${offset} to ${decision?.serverSlot}`),
    forward: ({ offset }) => log.push(`forward ${offset}`),
    acknowledge: ({ offset, data }) => log.push(`acknowledge ${offset + data.length}`),
    reset: () => log.push('reset'),
  };
  const splicer = new Splicer(plane, limits);
  const take = (offset: number, data: Buffer = NOTHING, fields: Partial<Segment> = {}) => {
    const origin = { cookie: 77 << 11, hash: 5, linkSlot: 0, serviceSlot: 1, needsName: true };
    splicer.take({ ...origin, frame: data, data, offset, flags: ACK, ...fields }, state.now);
  };
  /** Returns what has been done since the last call. */
  const wait = (ms = 0) => {
    for (const end = state.now + ms; splicer.advance(state.now), state.now < end;) state.now += 10;
    return log.splice(0);
  };
  const part = (n: number) => take(1200 * n, HELLO.subarray(1200 * n, 1200 * (n + 1)));
  return { splicer, state, take, part, wait };
}

describe("the agent's part in a TCP connection", () => {
  it('reads a name from segments in any order and repeated, and sends them on once the server has answered', () => {
    for (const order of ['012', '021', '102', '120', '201', '210', '2211020']) {
      const { splicer, state, part, wait } = rig();
      [...order].forEach((n) => part(Number(n)));
      assert.deepEqual(wait(), ['open 0 to 2']);
      state.isAnswered = true;
      assert.deepEqual(
        wait(),
        [...new Set(order)].map((n) => `forward ${1200 * Number(n)}`),
      );
      part(2);
      assert.deepEqual(wait(200), ['forward 2400']);
      assert.deepEqual(splicer.size, { connections: 0, octets: 0 });
    }
  });

  it('gives the route "*" a ClientHello without a name, and nothing that is not TLS', () => {
    const firsts = [
      [recordsOf(helloFor(undefined)), 3],
      [Buffer.from('SSH-2.0-x\r\n'), 1],
      [Buffer.of(22, 4), 1],
    ] as const;
    for (const [data, server] of firsts) {
      const { take, wait } = rig();
      take(0, data);
      assert.deepEqual(wait(), [`open 0 to ${server}`]);
    }
  });

  it('waits for a silent client: briefly if a server would take it, and not at all once it has closed', () => {
    for (const [hasUngrouped, ms, server] of [
      [true, SPLICE_MS.silence, 1],
      [false, SPLICE_MS.hello, 0],
    ] as const) {
      const { take, wait } = rig({ hasUngrouped });
      take(0);
      assert.deepEqual(wait(ms - 10), []);
      assert.deepEqual(wait(30), [`open 0 to ${server}`]);
    }
    const { take, wait } = rig();
    take(0, NOTHING, { flags: ACK | FIN });
    assert.deepEqual(wait(), ['open 0 to 1']);
  });

  it('acknowledges a ClientHello that stalls, and then answers for its delivery', () => {
    const { state, part, wait } = rig();
    part(0);
    assert.deepEqual(wait(5000), ['acknowledge 1200']);
    part(0);
    assert.deepEqual(wait(100), ['acknowledge 1200']);
    [1, 2].forEach(part);
    state.isAnswered = true;
    assert.deepEqual(wait(), ['open 0 to 2', 'forward 0', 'forward 1200', 'forward 2400']);
    assert.deepEqual(wait(20_000), Array(4).fill('forward 0'));
  });

  it('repeats the SYN, and at last resets the client', () => {
    const { splicer, take, wait } = rig();
    take(0, NOTHING, { needsName: false });
    assert.deepEqual(wait(20_000), [...Array(6).fill('open 0 to undefined'), 'reset']);
    assert.equal(splicer.size.connections, 0);
  });

  it("opens nothing without the start of the stream, and gives such segments back as another connection's", () => {
    const { take, wait } = rig();
    take(500, HELLO);
    assert.deepEqual(wait(SPLICE_MS.silence + 20), ['forward 500']);
  });

  it('forgets a client that resets', () => {
    const { take, wait } = rig();
    take(0);
    take(0, NOTHING, { flags: RST | ACK });
    assert.deepEqual(wait(20_000), []);
  });

  it('keeps within its limits, at the cost of the oldest', () => {
    const limits = { connections: 64, octets: 40_000, segmentsOfConnection: 4 };
    const { splicer, take, part, wait } = rig({ limits });
    for (let hash = 100; hash < 1000; hash++) {
      take(0, hash < 500 ? NOTHING : HELLO.subarray(0, 1200), { hash });
      assert.ok(splicer.size.connections <= limits.connections && splicer.size.octets <= limits.octets);
    }
    assert.deepEqual(new Set(wait()), new Set(['evicted']));
    [0, 1, 2].forEach(part);
    assert.ok(wait().includes('open 0 to 2'));
    for (let offset = 1; offset <= 5; offset++) take(offset, Buffer.of(0), { hash: 6 });
    assert.deepEqual(wait(), ['too_many']);
  });
});
