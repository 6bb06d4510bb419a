// A joined server's two programs, attached to nothing and run frame by frame, and the tunnel as docs/join-protocol.md has it.
import { parseConfig } from '../../src/config/index.js';
import { familyOf } from '../../src/config/values/address.js';
import { sipHash } from '../../src/kernel/openssl.js';
import { openMaps } from '../../src/loader/objects.js';
import { loadJoin, type Programs } from '../../src/server/join/load.js';
import { planJoin } from '../../src/server/join/plan.js';
import { readOutcomes } from '../../src/server/record.js';
import { frame, mac, parseIp, PROTOCOL, u16, udpPacket, wireAddress } from '../../testbed/frames.js';
import { serverAddress, service } from './setup.js';

export const KEY = '000102030405060708090a0b0c0d0e0f';
export const KIND = {
  open: 0xc0,
  deliver: 0xc1,
  ask: 0xc2,
  offer: 0xc3,
  take: 0xc4,
  reply: 0xd0,
  return: 0xd1,
  doubt: 0xd2,
  claim: 0xd3,
};
export const TUNNEL_PORT = 6080;
export const SERVER_PORT = 8443;

/** Without SIDs, and with its servers on SERVER_PORT. */
export function joinService(family: 4 | 6 = 4, count = 4, settings: object = {}): object {
  const servers = Array.from({ length: count }, (_, index) => {
    const address = serverAddress(family, index + 1);
    return family === 4 ? `${address}:${SERVER_PORT}` : `[${address}]:${SERVER_PORT}`;
  });
  return service({
    forward: 'join',
    protocols: ['quic', 'tcp'],
    tunnel: { key: KEY },
    cid_configs: [],
    servers,
    ...settings,
  });
}

export interface Wrapped {
  source: string;
  destination: string;
  /** Its first 16 octets: all but the tag. */
  header: Buffer;
  inner: Buffer;
}

export function tagOf({ source, header, inner }: Wrapped, key = KEY): Buffer {
  const ip = parseIp(inner);
  const ends = [
    [wireAddress(ip.source), ip.body.subarray(0, 2)],
    [wireAddress(ip.destination), ip.body.subarray(2, 4)],
  ];
  const [client, listener] = header[0] === KIND.reply ? ends.reverse() : ends;
  const sender =
    familyOf(source) === 4 ? [Buffer.from('0000ffff', 'hex'), wireAddress(source)] : [wireAddress(source)];
  const tcp = Buffer.of(Number(ip.protocol === PROTOCOL.tcp));
  const message = [header, client[0], listener[0], ...sender, client[1], listener[1], tcp];
  return sipHash(Buffer.from(key, 'hex'), Buffer.concat(message));
}

export function wrap(wrapped: Wrapped, key = KEY): Buffer {
  const payload = Buffer.concat([wrapped.header, tagOf(wrapped, key), wrapped.inner]);
  return frame(udpPacket({ ...wrapped, sourcePort: 50_000, destinationPort: TUNNEL_PORT, payload }));
}

export function unwrap(octets: Buffer): Wrapped & { kind: number; tag: Buffer } {
  const { source, destination, body } = parseIp(octets.subarray(14));
  const [header, tag, inner] = [body.subarray(8, 24), body.subarray(24, 32), body.subarray(32)];
  return { source, destination, header, tag, inner, kind: header[0] };
}

export const headerOf = (kind: number) =>
  Buffer.concat([Buffer.of(kind, 0, 0, 0, 1, 0), u16(SERVER_PORT), Buffer.alloc(8)]);

export class KernelServer {
  private readonly programs: Programs;
  private readonly maps;

  /** It is the service's server `number`, and has an address in each family. */
  constructor(settings: object, number = 1) {
    const { config } = parseConfig(JSON.stringify({ table_size: 65536, services: [settings] }));
    const [only] = config.services;
    const link = { index: 1, name: 'eth0', mac: mac(0x21), mtu: 1500, ethernet: true };
    const addresses = ([4, 6] as const).map((family) => ({
      ifindex: 1,
      address: serverAddress(family, number),
      scope: 'global',
    }));
    const host = { links: [link], addresses, defaultRoutes: [] };
    const { plan } = planJoin([{ service: only, server: only.servers[number - 1] }], config.tableSize, host);
    this.programs = loadJoin(plan, new Map([[only.name, only.tunnel.keys]]), link);
    this.maps = openMaps(this.programs.ingress);
  }

  /** To a test run, a frame is for this host only if its MAC is loopback's. */
  receive = (input: Buffer) => this.run('ingress', Buffer.from(input).fill(0, 0, 6));
  send = (packet: Buffer) => this.run('egress', frame(packet));

  /** The same as `receive`, without reading the counters. Returns whether the stack would get an unwrapped packet. */
  delivers(input: Buffer): boolean {
    const { verdict, frame } = this.programs.ingress.testRun(Buffer.from(input).fill(0, 0, 6));
    return verdict === 0xffffffff && frame.length < input.length;
  }

  private run(hook: keyof Programs, input: Buffer): { outcome?: string; frame: Buffer } {
    const before = readOutcomes('join', this.maps);
    const result = this.programs[hook].testRun(input);
    const after = readOutcomes('join', this.maps);
    return { outcome: Object.keys(after).find((name) => after[name] !== before[name]), frame: result.frame };
  }

  close(): void {
    for (const each of [...Object.values(this.programs), ...this.maps.values()]) each.close();
  }
}
