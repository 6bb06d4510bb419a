import assert from 'node:assert/strict';
import fc from 'fast-check';
import { initialKeys } from '../../src/protection/keys.js';
import { replaceToken, sealInitial } from '../../src/protection/initial.js';
import { drawConnection } from '../names/flights.js';
import { holds } from '../support/properties.js';
import { Random } from '../support/random.js';

const randoms = fc.nat().map((seed) => new Random(seed));
const seal = (packet) => sealInitial(packet, initialKeys(packet.version, packet.dcid, 'client'));

/** Some are so short that their sample reaches into the tag. */
function drawInitial(random) {
  const packetNumberLength = random.int(1, 4);
  return {
    ...drawConnection(random),
    token: random.octets(random.int(1, 120)),
    packetNumberLength,
    packetNumber: random.int(0, 256 ** packetNumberLength - 1),
    payload: random.octets(random.int(0, [4, 1400, 5000][random.int(0, 2)])),
  };
}

describe("replacing an Initial's token", () => {
  it('gives what the client would have sent with that token, and keeps what follows', function () {
    holds(
      this,
      fc.property(randoms, (random) => {
        const packet = drawInitial(random);
        const [token, coalesced] = [random.octets(packet.token.length), random.octets(random.int(0, 9))];
        const datagram = Buffer.concat([seal(packet), coalesced]);
        assert.ok(replaceToken(datagram, token));
        assert.deepEqual(datagram, Buffer.concat([seal({ ...packet, token }), coalesced]));
      }),
    );
  });

  it('refuses a damaged Initial, or a token of another length, and changes nothing', function () {
    holds(
      this,
      fc.property(randoms, fc.boolean(), (random, isDamaged) => {
        const packet = drawInitial(random);
        const datagram = seal(packet);
        if (isDamaged) datagram[random.int(0, datagram.length - 1)] ^= 1 << random.int(0, 7);
        const before = Buffer.from(datagram);
        const token = random.octets(packet.token.length + (isDamaged ? 0 : 1));
        assert.equal(replaceToken(datagram, token), false);
        assert.deepEqual(datagram, before);
      }),
    );
  });
});
