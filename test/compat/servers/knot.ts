// DNS over QUIC: Knot's server and its client, kdig. A download is the transfer of a zone of that size.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { mkdtempSync } from 'node:fs';
import { certificate, listening } from '../../../testbed/peers.js';
import { PATIENCE_SECONDS, runFromDebian, type Client } from '../clients.js';
import { FEATURES } from '../features.js';
import { SERVICE, type Server } from '../rig.js';
import { withoutSids } from './settings.js';

const TEXT_LENGTH = 250;

const zoneOf = (size: number): string => `size-${size}.example.com.`;

const textsOf = (size: number): string[] =>
  Array.from({ length: size / TEXT_LENGTH }, (_, index) =>
    createHash('shake128', { outputLength: TEXT_LENGTH / 2 })
      .update(String(index))
      .digest('hex'),
  );

export const knot: Server = {
  name: 'Knot',
  protocol: 'doq',
  routableCids: false,
  sharesTickets: false,
  lacks: ['a Retry setting'],
  service: (rig) => ({ servers: withoutSids(rig) }),
  async start({ net, debian, setup }, { host, name, listen }) {
    const { keyFile, certFile } = certificate(net);
    const folder = mkdtempSync(`${net.folder}/knot-`);
    const sizes = [...new Set(FEATURES.map(({ size }) => size))];
    const zones = sizes.flatMap((size) => {
      const records = textsOf(size).map((text, index) => `text-${index} 60 TXT "${text}"`);
      const lines = ['@ 60 SOA ns admin 1 60 60 60 60', '@ 60 NS ns.example.com.', ...records, ''];
      return [
        `  - domain: ${zoneOf(size)}`,
        `    file: "${net.file(`${name}/${size}.zone`, lines.join('\n'))}"`,
        '    acl: anyone',
      ];
    });
    const settings = [
      ...['server:', `  rundir: "${folder}"`, `  listen-quic: ${listen}@443`, '  udp-workers: 1'],
      ...[
        `  cert-file: "${certFile}"`,
        `  key-file: "${keyFile}"`,
        `  quic-idle-close-timeout: ${setup.idleSeconds}`,
      ],
      ...['database:', `  storage: "${folder}"`, 'log:', '  - target: stderr', '    any: info'],
      ...['acl:', '  - id: anyone', '    address: 0.0.0.0/0', '    action: transfer'],
      ...['zone:', ...zones, ''],
    ];
    const server = debian.spawn(host, 'knotd', ['-c', net.file(`${name}/knot.conf`, settings.join('\n'))]);
    await listening(host, server, 443);
    await server.line('loaded, serial', { count: sizes.length });
  },
};

export const kdig: Client = {
  name: 'kdig',
  protocol: 'doq',
  actions: [],
  async visit(visit) {
    const { rig, size } = visit;
    const output = await runFromDebian(
      visit,
      ...[
        'kdig',
        `@${SERVICE}`,
        '-p',
        '443',
        '+quic',
        `+tls-ca=${rig.authority}`,
        '+tls-hostname=example.com',
      ],
      ...[`+timeout=${PATIENCE_SECONDS}`, '+retry=0', zoneOf(size), 'AXFR'],
    );
    const received = [...output.matchAll(/TXT\s+"(\w+)"/g)].map(([, text]) => text);
    assert.ok(String(received.sort()) === String(textsOf(size).sort()), 'the download is not intact');
  },
};
