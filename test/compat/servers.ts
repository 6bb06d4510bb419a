// The servers of the table, and what the balancer is told about each.
import { randomBytes } from 'node:crypto';
import { startExampleServer } from '../support/examples.js';
import { createSite, listening } from '../support/peers.js';
import type { NginxOptions } from '../support/trixie.js';
import type { Backend, Lab } from './lab.js';

export interface Server {
  name: string;
  protocol: 'h3' | 'hq-interop';
  routableCids: boolean;
  /** Whether one instance can resume another's sessions. */
  sharesTickets: boolean;
  /** Whether it must be seen to use UDP segmentation. */
  segments?: boolean;
  /** Its part of the service in conf.json. Without `retry` there, the server sends its own Retries. */
  service(lab: Lab): { servers: object[]; cid_configs?: object[]; retry?: object };
  start(lab: Lab, backend: Backend): Promise<unknown>;
}

const HOST_KEY = randomBytes(32);
const TICKET_KEY = randomBytes(48);
const hex = (length: number): string => randomBytes(length).toString('hex');
const [CID_KEY, TOKEN_KEY] = [hex(16), { seq: 0, key: hex(16), iv: hex(12) }];

const withoutSids = ({ backends }: Lab): object[] => backends.map(({ address }) => ({ address }));

function nginxWith(name: string, options: Pick<NginxOptions, 'main' | 'workers'>, segments = false): Server {
  return {
    name,
    protocol: 'h3',
    routableCids: false,
    sharesTickets: true,
    segments,
    service(lab) {
      const host_key_file = lab.net.file('quic.key', HOST_KEY);
      lab.net.file('ticket.key', TICKET_KEY);
      // nginx's tokens hold the client's address, which `nat` hides from it.
      const offloaded = lab.setup.retry && lab.setup.forward === 'l2';
      const retry = offloaded ? { mode: 'active', token_format: 'nginx', host_key_file } : undefined;
      return { servers: withoutSids(lab), retry };
    },
    start({ net, debian, setup }, { host, listen }) {
      const server = `
        quic_host_key "${net.folder}/quic.key";
        quic_retry ${setup.retry ? 'on' : 'off'};
        quic_gso ${segments ? 'on' : 'off'};
        ssl_session_ticket_key "${net.folder}/ticket.key";
        ssl_early_data on;
        keepalive_timeout ${setup.idleSeconds}s;`;
      return debian.startNginx(host, createSite(net, 1), { address: listen, server, ...options });
    },
  };
}

export const nginx = nginxWith('nginx', {});
export const tunedNginx = nginxWith('nginx, tuned', { main: 'quic_bpf on;', workers: 4 }, true);

export const ngtcp2Server: Server = {
  name: 'ngtcp2',
  protocol: 'h3',
  routableCids: false,
  sharesTickets: false,
  service: (lab) => ({ servers: withoutSids(lab) }),
  start({ net, debian, setup }, { host, listen }) {
    const { root, keyFile, certFile } = createSite(net, 1);
    const options = ['--quiet', `--htdocs=${root}`, `--timeout=${setup.idleSeconds}s`];
    options.push(`--mime-types-file=${net.file('mime.types', 'text/html html\n')}`);
    if (setup.retry) options.push('--validate-addr');
    return listening(
      host,
      debian.spawn(host, 'gtlsserver', [...options, listen, '443', keyFile, certFile]),
      443,
    );
  },
};

export const quicheServer: Server = {
  name: 'quiche',
  protocol: 'hq-interop',
  routableCids: true,
  sharesTickets: true,
  service({ net, backends, setup }) {
    net.file('ticket.key', TICKET_KEY);
    const token_format = setup.forward === 'nat' ? 'no-shared-state' : 'shared-state';
    return {
      cid_configs: [{ conf_id: 0, sid_len: 2, nonce_len: 6, key: CID_KEY }],
      servers: backends.map(({ name, address }, index) => ({ name, address, sid: `000${index + 1}` })),
      retry: setup.retry ? { mode: 'active', token_format, keys: [TOKEN_KEY] } : undefined,
    };
  },
  start: ({ net, configFile }, { host, name }) =>
    startExampleServer(net, host, configFile, name, '--ticket-key', `${net.folder}/ticket.key`),
};

export const SERVERS = [nginx, tunedNginx, ngtcp2Server, quicheServer];
