// nginx, and what the balancer is told about it.
import { randomBytes } from 'node:crypto';
import { createSite } from '../../../testbed/peers.js';
import { stamp, type NginxOptions } from '../../../testbed/trixie.js';
import { type Server } from '../rig.js';
import { CID_KEY, TICKET_KEY, withoutSids, withSids } from './settings.js';

interface Variant extends Pick<NginxOptions, 'main' | 'workers'> {
  stamped?: boolean;
  segments?: boolean;
}

function nginxWith(name: string, { stamped = true, segments = false, ...options }: Variant): Server {
  return {
    name,
    protocol: 'h3',
    routableCids: stamped,
    sharesTickets: true,
    segments,
    service(rig) {
      const { net, setup, backends } = rig;
      net.file('ticket.key', TICKET_KEY);
      const servers = (stamped ? withSids(rig) : withoutSids(rig)).map((server, index) => {
        const host_key_file = net.file(`${backends[index].name}.key`, randomBytes(32));
        return setup.retry ? { ...server, host_key_file } : server;
      });
      const cid_configs = [{ conf_id: 0, sid_len: 2, nonce_len: 5, extra_len: 12, key: CID_KEY }];
      const retry = setup.retry ? { mode: 'active', token_format: 'nginx' } : undefined;
      return { servers, retry, ...(stamped && { cid_configs }) };
    },
    async start({ net, debian, setup, configFile }, { host, listen, name }) {
      const server = `
        quic_host_key "${net.folder}/${name}.key";
        quic_retry ${setup.retry ? 'on' : 'off'};
        quic_gso ${segments ? 'on' : 'off'};
        ssl_session_ticket_key "${net.folder}/ticket.key";
        ssl_early_data on;
        keepalive_timeout ${setup.idleSeconds}s;`;
      const running = await debian.startNginx(host, createSite(net, 1), {
        address: listen,
        server,
        ...options,
      });
      if (stamped) await stamp(host, running, '-c', configFile, '--server', name);
    },
  };
}

export const nginx = nginxWith('nginx', {});
export const tunedNginx = nginxWith('nginx, tuned', { main: 'quic_bpf on;', workers: 4, segments: true });
export const unstampedNginx = nginxWith('nginx, no stamp', { stamped: false });
