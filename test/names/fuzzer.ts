// Damages first flights at each layer, and checks what must hold whatever a stranger sends.
import assert from 'node:assert/strict';
import { FirstFlight } from '../../src/agent/names/first-flight.js';
import { MAX_NAME_LENGTH, MAX_OFFERED_PROTOCOLS, readHello } from '../../src/quic/initial/hello-reader.js';
import type { Random } from '../support/random.js';
import { drawConnection, drawHello, scatter, seal } from './flights.js';

const TELLING_OCTETS = [0, 0, 1, 2, 6, 16, 0x1c, 0x3f, 0x40, 0x7f, 0x80, 0xc0, 0xff];

function damage(random: Random, original: Buffer): Buffer {
  let octets = Buffer.from(original);
  for (let count = random.int(1, 4); count > 0; count--) {
    // Most length fields are near the start.
    const at = random.int(0, Math.min(octets.length, random.pick([12, 100, 20_000])));
    const [before, after] = [octets.subarray(0, at), octets.subarray(at)];
    const kind = random.int(0, 9);
    if (kind < 4) octets[at] = random.pick(TELLING_OCTETS);
    else if (kind < 7) octets[at] ^= 1 << random.int(0, 7);
    else if (kind === 7) octets = Buffer.concat([before, after.subarray(random.pick([1, 2, 9, 20_000]))]);
    else if (kind === 8) octets = Buffer.concat([before, random.octets(random.int(1, 9)), after]);
    else after.subarray(0, 8).fill(0xff);
  }
  return octets;
}

export class Fuzzer {
  readonly seen = { hello: 0, incomplete: 0, malformed: 0, unreadable: 0 };
  datagrams = 0;
  /** The most processor time that one datagram has taken, in microseconds. */
  slowest = 0;
  private readonly flight = new FirstFlight();

  /** Throws if anything is amiss. */
  tryOne(random: Random): void {
    const layer = random.pick(['hello', 'hello', 'frames', 'packet']);
    const damageSome = (parts: Buffer[], at: string): Buffer[] =>
      parts.map((part) => (layer === at && random.chance(0.6) ? damage(random, part) : part));
    const [hello] = damageSome([drawHello(random).octets], 'hello');
    const payloads = damageSome(scatter(random, hello), 'frames');
    const wantsAlpn = random.chance(0.5);

    const whole = readHello(hello, wantsAlpn);
    const early = readHello(hello.subarray(0, random.int(0, hello.length)), wantsAlpn);
    if (early !== 'incomplete') assert.deepEqual(early, whole);

    this.flight.clear();
    for (const datagram of damageSome(seal(random, drawConnection(random), payloads), 'packet')) {
      const reading = this.read(datagram, wantsAlpn);
      if (reading === 'incomplete' || reading === 'unreadable') continue;
      if (layer !== 'frames') assert.deepEqual(reading, whole);
      if (reading === 'malformed') return;
      assert.ok((reading.serverName ?? '').length <= MAX_NAME_LENGTH);
      assert.ok(reading.alpn.length <= MAX_OFFERED_PROTOCOLS);
      return;
    }
  }

  private read(datagram: Buffer, wantsAlpn: boolean): ReturnType<FirstFlight['read']> {
    const original = Buffer.from(datagram);
    const before = process.cpuUsage();
    const reading = this.flight.read(datagram, wantsAlpn);
    const { user, system } = process.cpuUsage(before);
    assert.ok(datagram.equals(original));
    this.slowest = Math.max(this.slowest, user + system);
    this.datagrams++;
    this.seen[typeof reading === 'string' ? reading : 'hello']++;
    return reading;
  }
}
