import assert from 'node:assert/strict';
import fc from 'fast-check';
import { FirstFlight } from '../../src/agent/names/first-flight.js';
import { CRYPTO_STREAM_LIMIT, CryptoStream } from '../../src/quic/initial/crypto-stream.js';
import { cryptoFrame } from '../../src/quic/initial/frames.js';
import { readHello } from '../../src/quic/initial/hello-reader.js';
import { initialKeys } from '../../src/protection/keys.js';
import { peekInitial, sealInitial } from '../../src/protection/initial.js';
import {
  alpnExtension,
  extension,
  helloFor,
  helloWith,
  initialsOf,
  initialWith,
  nameExtension,
  newConnection,
} from '../../testbed/client-hello.js';
import { CLIENT_FRAMES, DCID, SAMPLES } from '../quic/initial-samples.js';
import { allowLongRun, holds, PROPERTY } from '../support/properties.js';
import { Random } from '../support/random.js';
import { drawConnection, drawHello, scatter, seal } from './flights.js';
import { Fuzzer } from './fuzzer.js';

const randoms = fc.nat().map((seed) => new Random(seed));
const newFlight = () => new FirstFlight();

describe('reading the name from a first flight', () => {
  for (const { name, version, clientStart, clientTag } of SAMPLES) {
    it(`finds example.com in the Initial of ${name}`, () => {
      const datagram = initialWith(
        newConnection({ version, dcid: DCID, scid: Buffer.alloc(0) }),
        2,
        CLIENT_FRAMES,
      );
      assert.match(datagram.toString('hex'), new RegExp(`^${clientStart}.*${clientTag}$`));
      assert.deepEqual(newFlight().read(datagram, true), { serverName: 'example.com', alpn: ['alpn'] });
    });
  }

  it('decrypts a packet, whatever the lengths of the fields', function () {
    holds(
      this,
      fc.property(randoms, (random) => {
        const packetNumberLength = random.int(1, 4);
        const packet = {
          ...drawConnection(random),
          dcid: random.octets(random.int(0, 20)),
          packetNumberLength,
          packetNumber: random.int(0, 256 ** packetNumberLength - 1),
          payload: random.octets(random.int(3, 5000)),
        };
        const sealed = sealInitial(packet, initialKeys(packet.version, packet.dcid, 'client'));
        const opened = peekInitial(Buffer.concat([sealed, random.octets(random.int(0, 9))]));
        assert.deepEqual([opened?.payload, opened?.length], [packet.payload, sealed.length]);
      }),
    );
  });

  it('finds the name and the protocols however the frames are scattered', function () {
    const flight = newFlight();
    holds(
      this,
      fc.property(randoms, (random) => {
        const { octets, serverName, alpn } = drawHello(random);
        flight.clear();
        const datagrams = seal(random, drawConnection(random), scatter(random, octets));
        const readings = datagrams.map((datagram) => flight.read(datagram, true));
        assert.deepEqual(readings.at(-1), { serverName, alpn });
        for (const reading of readings)
          if (reading !== 'incomplete') assert.deepEqual(reading, readings.at(-1));
      }),
    );
  });

  it('puts together exactly what has arrived without a gap', function () {
    const source = new Random(1).octets(CRYPTO_STREAM_LIMIT + 20_000);
    const stream = new CryptoStream();
    const piece = fc.oneof(
      fc.tuple(fc.nat(100), fc.nat(70)),
      fc.tuple(fc.nat(CRYPTO_STREAM_LIMIT), fc.nat(20_000)),
    );
    holds(
      this,
      fc.property(fc.array(piece, { maxLength: 30 }), (pieces) => {
        const arrived = new Uint8Array(source.length + 1);
        stream.clear();
        for (const [offset, length] of pieces) {
          stream.add(offset, source.subarray(offset, offset + length));
          arrived.fill(1, offset, offset + length);
          assert.ok(
            stream.prefix.equals(source.subarray(0, Math.min(arrived.indexOf(0), CRYPTO_STREAM_LIMIT))),
          );
        }
      }),
    );
  });

  it('does not wait for what follows the name, unless the protocols matter', () => {
    const extensions = [nameExtension('a.example'), extension(51, Buffer.alloc(1500)), alpnExtension(['h3'])];
    const [first] = initialsOf(helloWith(extensions));
    assert.deepEqual(newFlight().read(first, false), { serverName: 'a.example', alpn: [] });
    assert.equal(newFlight().read(first, true), 'incomplete');
  });

  it('tells a later Initial, which the keys of its own DCID do not open', () => {
    const connection = newConnection();
    const packet = { ...connection, dcid: DCID, packetNumber: 1, payload: Buffer.of(1) };
    const later = sealInitial(packet, initialKeys(connection.version, connection.dcid, 'client'), 1200);
    assert.equal(newFlight().read(later, false), 'unreadable');
  });

  it('refuses what is no ClientHello, and a name that is empty or too long', () => {
    const serverHello = Buffer.concat([Buffer.of(2), helloFor('a.example').subarray(1)]);
    for (const hello of [serverHello, helloFor(''), helloFor('a'.repeat(256)), Buffer.of(1, 0, 0, 0)])
      assert.equal(readHello(hello, false), 'malformed');
  });

  it('keeps nothing of a frame at the largest offset', () => {
    const datagram = initialWith(newConnection(), 0, cryptoFrame(2 ** 61, helloFor('a.example')));
    assert.equal(newFlight().read(datagram, false), 'incomplete');
  });

  it('survives a short run of the fuzzer, which reaches every kind of answer', function () {
    allowLongRun(this);
    const [fuzzer, random] = [new Fuzzer(), new Random(PROPERTY.seed)];
    for (let i = 0; i < 2 * PROPERTY.numRuns; i++) fuzzer.tryOne(random);
    assert.ok(Object.values(fuzzer.seen).every((count) => count > 0));
  });
});
