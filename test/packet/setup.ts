// What the packet tests have in common.
import { familyOf } from '../../src/config/values/address.js';
import type { Datagram } from '../../testbed/frames.js';
import type { KernelBalancer, MadeUpHost } from '../../testbed/kernel-balancer.js';
import * as dataPlane from '../support/actors/data-plane.js';
import { needs } from '../support/needs.js';

export const VIP = { 4: '203.0.113.10', 6: '2001:db8:10::10' };
export const CLIENT = { 4: '198.51.100.7', 6: '2001:db8:c::7' };
export const FAMILIES = [4, 6] as const;

export const serverAddress = (family: 4 | 6, n: number): string =>
  family === 4 ? `192.0.2.${20 + n}` : `2001:db8::${20 + n}`;

/** A clear CID of `service()` for server `n`. */
export const cidFor = (n: number, nonce = 0): Buffer => Buffer.of(0x08, 0, n, 1, 2, 3, 4, 5, nonce);

/** With the config id that never routes. */
export const unroutableCid = (n: number, length = 8): Buffer =>
  Buffer.concat([Buffer.of(0xe0, n >> 8, n & 0xff), Buffer.alloc(length - 3, 0x77)]);

/** A dual-stack service whose servers 1 to `count` have their number as a clear SID. */
export function service(settings: object = {}, family: 4 | 6 = 4, count = 4): object {
  return {
    listen: [`${VIP[4]}:443`, `[${VIP[6]}]:443`],
    cid_configs: [{ conf_id: 0, sid_len: 2, nonce_len: 6 }],
    servers: Array.from({ length: count }, (_, index) => ({
      address: serverAddress(family, index + 1),
      sid: (index + 1).toString(16).padStart(4, '0'),
    })),
    ...settings,
  };
}

let lastPort = 2000;

/** From a port that no test has used, unless `fields` gives one. */
export function fromClient(payload: Buffer, fields: Partial<Datagram> = {}, family: 4 | 6 = 4): Datagram {
  const vip = VIP[fields.source ? familyOf(fields.source) : family];
  return {
    source: CLIENT[family],
    sourcePort: ++lastPort,
    destination: vip,
    destinationPort: 443,
    ...fields,
    payload,
  };
}

/** Call it in a `describe`. The function that it returns loads balancers that last until the suite ends. */
export function balancers(): (services: object | object[], host?: MadeUpHost) => KernelBalancer {
  const loaded: KernelBalancer[] = [];
  before(function () {
    needs(this, 'root');
  });
  after(() => loaded.splice(0).forEach((each) => each.close()));
  return (services, host) => {
    loaded.push(new dataPlane.KernelBalancer({ services: [services].flat() }, host));
    return loaded[loaded.length - 1];
  };
}
