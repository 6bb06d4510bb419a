// HTTP/3 servers whose CIDs are random, and which know nothing of the balancer.
import { readFileSync } from 'node:fs';
import { projectRoot } from '../../../testbed/netns.js';
import { createSite, listening } from '../../../testbed/peers.js';
import { STOCK_SERVERS } from '../../../testbed/stock-servers.js';
import { type Server } from '../rig.js';
import { TICKET_KEY, withoutSids } from './settings.js';

export const ngtcp2Server: Server = {
  name: 'ngtcp2',
  protocol: 'h3',
  routableCids: false,
  sharesTickets: false,
  service: (rig) => ({ servers: withoutSids(rig) }),
  start({ net, debian, setup }, { host, listen }) {
    const types = net.file('mime.types', 'text/html html\n');
    const settings = [`--timeout=${setup.idleSeconds}s`, `--mime-types-file=${types}`];
    if (setup.retry) settings.push('--validate-addr');
    return STOCK_SERVERS.ngtcp2(debian, host, createSite(net, 1), { address: listen, settings });
  },
};

export const caddy: Server = {
  name: 'Caddy',
  protocol: 'h3',
  routableCids: false,
  sharesTickets: false,
  lacks: ['a Retry setting', 'an idle time-out setting'],
  service: (rig) => ({ servers: withoutSids(rig) }),
  start: ({ net, debian }, { host, listen }) =>
    STOCK_SERVERS.caddy(debian, host, createSite(net, 1), { address: listen }),
};

export const traefik: Server = {
  ...caddy,
  name: 'Traefik',
  start: ({ net, debian }, { host, listen }) =>
    STOCK_SERVERS.traefik(debian, host, createSite(net, 1), { address: listen }),
};

export const haproxy: Server = {
  name: 'HAProxy',
  protocol: 'h3',
  routableCids: false,
  sharesTickets: true,
  service: (rig) => ({ servers: withoutSids(rig) }),
  async start({ net, debian, setup }, { host, name, listen }) {
    const site = createSite(net, 1);
    await debian.startNginx(host, site, {
      address: '127.0.0.1',
      port: 8443,
      server: 'listen 127.0.0.1:8080;',
    });
    const pem = net.file(
      `${name}/site.pem`,
      readFileSync(site.certFile, 'utf8') + readFileSync(site.keyFile, 'utf8'),
    );
    const tickets = net.file(`${name}/tickets`, `${TICKET_KEY.toString('base64')}\n`.repeat(3));
    // Debian builds it with OpenSSL, with which QUIC must be asked for, and has no 0-RTT.
    const file = net.file(
      `${name}/haproxy.cfg`,
      `global
        limited-quic
        maxconn 100
      listen web
        mode http
        timeout connect 10s
        timeout server 60s
        timeout client ${setup.idleSeconds}s
        bind quic4@${listen}:443 ssl crt "${pem}" alpn h3 tls-ticket-keys "${tickets}" ${setup.retry ? 'quic-force-retry' : ''}
        server files 127.0.0.1:8080\n`,
    );
    await listening(host, debian.spawn(host, 'haproxy', ['-db', '-f', file]), 443);
  },
};

export const aioquicServer: Server = {
  name: 'aioquic',
  protocol: 'h3',
  routableCids: false,
  sharesTickets: false,
  service: (rig) => ({ servers: withoutSids(rig) }),
  start({ net, debian, setup }, { host, listen }) {
    const { root, keyFile, certFile } = createSite(net, 1);
    const server = debian.spawn(host, 'python3', [
      `${projectRoot}test/compat/peers/aioquic_server.py`,
      ...[listen, root, certFile, keyFile, String(setup.idleSeconds), ...(setup.retry ? ['retry'] : [])],
    ]);
    return listening(host, server, 443);
  },
};
