// A TLS 1.3 ClientHello for QUIC (RFC 8446, section 4.1.2; RFC 9001, section 8), for a client that only wants
// to see how the server answers.

import { randomBytes } from 'node:crypto';
import { CLIENT_HELLO, EXTENSION } from './tls.js';
import { varint } from './wire.js';

export interface HelloOptions {
  /** In ASCII. Absent: none is sent. */
  readonly serverName?: string;
  readonly alpn: readonly string[];
  /** The SCID of the Initial that will carry it. */
  readonly scid: Buffer;
  /** An X25519 public key, from a client that will read on. Only TLS_AES_128_GCM_SHA256 is then offered. */
  readonly keyShare?: Buffer;
}

const [TLS_1_2, TLS_1_3] = [0x0303, 0x0304];
const CIPHER_SUITES = [0x1301, 0x1302, 0x1303];
const [X25519, P_256, P_384] = [0x001d, 0x0017, 0x0018];
/** ECDSA, EdDSA, RSA-PSS and PKCS #1, so that any certificate will do. */
const SIGNATURE_SCHEMES = [
  0x0403, 0x0503, 0x0603, 0x0807, 0x0808, 0x0804, 0x0805, 0x0806, 0x0809, 0x080a, 0x080b, 0x0401, 0x0501,
  0x0601,
];
const PARAMETER = {
  maxIdleTimeout: 0x01,
  initialMaxData: 0x04,
  initialMaxStreamDataUni: 0x07,
  initialMaxStreamsUni: 0x09,
  initialSourceCid: 0x0f,
};

export function clientHello({ serverName, alpn, scid, keyShare }: HelloOptions): Buffer {
  const extension = (type: number, body: Buffer): Buffer => Buffer.concat([shorts(type), vector(2, body)]);
  const names = serverName === undefined ? [] : [Buffer.from(serverName)];
  const extensions = [
    ...names.map((name) => extension(EXTENSION.serverName, vector(2, Buffer.of(0), vector(2, name)))),
    extension(EXTENSION.supportedGroups, vector(2, shorts(X25519, P_256, P_384))),
    extension(EXTENSION.signatureAlgorithms, vector(2, shorts(...SIGNATURE_SCHEMES))),
    extension(EXTENSION.alpn, vector(2, ...alpn.map((protocol) => vector(1, Buffer.from(protocol))))),
    extension(EXTENSION.supportedVersions, vector(1, shorts(TLS_1_3))),
    extension(EXTENSION.pskModes, vector(1, Buffer.of(1))),
    // Any 32 octets are an X25519 public key, for a client that needs no private one.
    extension(EXTENSION.keyShare, vector(2, shorts(X25519), vector(2, keyShare ?? randomBytes(32)))),
    extension(EXTENSION.transportParameters, transportParameters(scid)),
  ];
  const [noSession, noCompression] = [vector(1), vector(1, Buffer.of(0))];
  const start = [
    shorts(TLS_1_2),
    randomBytes(32),
    noSession,
    vector(2, shorts(...CIPHER_SUITES.slice(0, keyShare ? 1 : undefined))),
    noCompression,
  ];
  return Buffer.concat([Buffer.of(CLIENT_HELLO), vector(3, ...start, vector(2, ...extensions))]);
}

function transportParameters(scid: Buffer): Buffer {
  const parameters: [number, Buffer][] = [
    // Should the client's close be lost, the server soon forgets the connection by itself.
    [PARAMETER.maxIdleTimeout, varint(1000)],
    // An HTTP/3 server gives up on a client that leaves no room for its three control streams.
    [PARAMETER.initialMaxData, varint(65_536)],
    [PARAMETER.initialMaxStreamDataUni, varint(16_384)],
    [PARAMETER.initialMaxStreamsUni, varint(3)],
    [PARAMETER.initialSourceCid, scid],
  ];
  return Buffer.concat(parameters.flatMap(([id, value]) => [varint(id), varint(value.length), value]));
}

function shorts(...values: number[]): Buffer {
  return Buffer.from(values.flatMap((value) => [value >> 8, value & 0xff]));
}

/** The parts, after their total length in `lengthSize` octets. */
function vector(lengthSize: number, ...parts: Buffer[]): Buffer {
  const whole = Buffer.concat([Buffer.alloc(lengthSize), ...parts]);
  whole.writeUIntBE(whole.length - lengthSize, 0, lengthSize);
  return whole;
}
