import assert from 'node:assert/strict';
import fc from 'fast-check';
import { formatProxyHeader, formatProxyHeaderAs, parseProxyHeader } from '../../src/quic/proxy-header.js';
import { holds } from '../support/properties.js';

const port = fc.integer({ min: 0, max: 65535 });
const between = (address) => {
  const endpoint = fc.record({ address, port });
  return fc.record({ client: endpoint, service: endpoint });
};
const header = fc.oneof(between(fc.ipV4()), between(fc.ipV6()));
const payload = fc.uint8Array().map((octets) => Buffer.from(octets));
const valueOf = ({ address, port }) => [
  address.includes(':') ? new URL(`http://[${address}]`).host : address,
  port,
];

describe('the PROXY header', () => {
  it("is written in HAProxy's two versions, and read in version 2", () => {
    const ends = {
      client: { address: '198.51.100.7', port: 50000 },
      service: { address: '192.0.2.10', port: 443 },
    };
    assert.equal(
      `${formatProxyHeaderAs('v1', 'tcp', ends)}`,
      'PROXY TCP4 198.51.100.7 192.0.2.10 50000 443\r\n',
    );
    const binary = formatProxyHeaderAs('v2', 'udp', ends);
    assert.equal(binary.toString('hex'), '0d0a0d0a000d0a515549540a2112000cc6336407c000020ac35001bb');
    assert.deepEqual(parseProxyHeader(Buffer.concat([binary, Buffer.of(7)])), {
      ...ends,
      payload: Buffer.of(7),
    });
    for (let length = 0; length < binary.length; length++)
      assert.equal(parseProxyHeader(binary.subarray(0, length)), undefined);

    const ipv6 = {
      client: { address: '2001:db8::7', port: 1 },
      service: { address: '2001:db8:1::', port: 2 },
    };
    assert.deepEqual(parseProxyHeader(formatProxyHeaderAs('v2', 'udp', ipv6)), {
      ...ipv6,
      payload: Buffer.alloc(0),
    });
  });

  it('is written and read as documented', () => {
    const client = { address: '198.51.100.7', port: 50000 };
    const service = { address: '192.0.2.10', port: 443 };
    const line = 'PROXY QUICV4 198.51.100.7 192.0.2.10 50000 443\r\n';
    assert.equal(formatProxyHeader({ client, service }).toString(), line);
    assert.deepEqual(parseProxyHeader(Buffer.from(`${line}\r\nx`)), {
      client,
      service,
      payload: Buffer.from('\r\nx'),
    });
  });

  it('writes IPv6 addresses in their shortest form', () => {
    const client = { address: '2001:0DB8:0:0:1:0:0:7', port: 1 };
    const line = formatProxyHeader({ client, service: { address: '2001:db8:0:1:1:1:1:1', port: 2 } });
    assert.equal(line.toString(), 'PROXY QUICV6 2001:db8::1:0:0:7 2001:db8:0:1:1:1:1:1 1 2\r\n');
  });

  it('reads the longest header', () => {
    const address = '2001:0db8:ffff:ffff:ffff:ffff:255.255.255.255';
    const parsed = parseProxyHeader(Buffer.from(`PROXY QUICV6 ${address} ${address} 65535 65535\r\n`));
    assert.deepEqual(parsed.client, { address, port: 65535 });
  });

  it('refuses what is not exactly a header', () => {
    for (const line of [
      'PROXY QUICV4 192.0.2.1 192.0.2.2 1 2\n',
      'PROXY QUICV4 192.0.2.1 192.0.2.2 1 65536\r\n',
      'PROXY QUICV4 192.0.2.1 192.0.2.2 01 2\r\n',
      'PROXY QUICV4 192.0.2.256 192.0.2.2 1 2\r\n',
      'PROXY QUICV4 192.0.2.1 2001:db8::1 1 2\r\n',
      'PROXY QUICV6 192.0.2.1 192.0.2.2 1 2\r\n',
      'PROXY QUICV6 fe80::1%1 2001:db8::1 1 2\r\n',
      'PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n',
      '\nPROXY QUICV4 192.0.2.1 192.0.2.2 1 2\r\n',
    ]) {
      assert.equal(parseProxyHeader(Buffer.from(line)), undefined, line);
    }
  });

  it('refuses to write one that could not be read', () => {
    const service = { address: '192.0.2.10', port: 443 };
    for (const change of [{ address: '::1' }, { address: '192.0.2.1\r\n' }, { port: -1 }, { port: 1.5 }]) {
      assert.throws(() => formatProxyHeader({ client: { ...service, ...change }, service }), RangeError);
    }
  });

  it('gives back the endpoints and the payload', function () {
    holds(
      this,
      fc.property(header, payload, (written, rest) => {
        const read = parseProxyHeader(Buffer.concat([formatProxyHeader(written), rest]));
        assert.deepEqual(
          [valueOf(read.client), valueOf(read.service), read.payload],
          [valueOf(written.client), valueOf(written.service), rest],
        );
      }),
    );
  });

  it('reads nothing from a header that is cut short', function () {
    holds(
      this,
      fc.property(header, fc.nat(), (written, at) => {
        const line = formatProxyHeader(written);
        assert.equal(parseProxyHeader(line.subarray(0, at % line.length)), undefined);
      }),
    );
  });

  it('reads a damaged header as valid endpoints or not at all', function () {
    holds(
      this,
      fc.property(header, payload, fc.nat(), fc.nat(255), (written, rest, at, octet) => {
        const line = formatProxyHeader(written);
        line[at % line.length] = octet;
        const read = parseProxyHeader(Buffer.concat([line, rest]));
        if (read)
          assert.deepEqual(
            parseProxyHeader(Buffer.concat([formatProxyHeader(read), read.payload])).payload,
            rest,
          );
      }),
    );
  });
});
