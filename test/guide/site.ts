// The machines of docs/guide.md, with what it asks for under "Before you start" and nothing more.
import { chmodSync, copyFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { Machine, SHARED } from '../../testbed/machine.js';
import type { Host, Interface, Network } from '../../testbed/netns.js';
import { certificate } from '../../testbed/peers.js';

const MACHINES = [
  ['lb-1', '192.0.2.11', 'bookworm'],
  ['lb-2', '192.0.2.12', 'trixie'],
  ['web-1', '192.0.2.21', 'trixie'],
  ['web-2', '192.0.2.22', 'trixie'],
  ['client', '198.51.100.2', 'trixie'],
] as const;
const HOSTS = [['www.example.com shop.example.com', '192.0.2.10'], ['localhost', '127.0.0.1'], ...MACHINES]
  .map(([name, address]) => `${address} ${name}\n`)
  .join('');

export type Site = Record<string, Machine & { link: Interface; gateway: Host }>;

const NGINX_CONF = `
user www-data;
worker_processes auto;
pid /run/nginx.pid;
quic_bpf on;
events {}
http {
  include conf.d/*.conf;
  server {
    listen 443 quic reuseport;
    listen 443 ssl;
    http2 on;
    ssl_certificate site.crt;
    ssl_certificate_key site.key;
    quic_active_connection_id_limit 4;
    add_header Alt-Svc 'h3=":443"';
    root /var/www/html;
    location = / { return 200; }
    location = /hello { return 200 "Hello $remote_addr from $hostname over $server_protocol\\n"; }
  }
}`;

export async function bootSite(net: Network, deb: string): Promise<Site> {
  chmodSync(net.folder, 0o755);
  copyFileSync(deb, join(net.folder, basename(deb)));
  certificate(net, 'www.example.com', 'shop.example.com', 'example.com');
  const lan = net.bridge('lan');
  const [outside, gateway] = [net.bridge('outside'), net.host('gateway')];
  lan.connect(gateway, ['192.0.2.1/24']);
  outside.connect(gateway, ['198.51.100.1/24']);
  gateway.sysctl({ 'net.ipv4.ip_forward': 1 });
  const site: Site = {};
  await Promise.all(
    MACHINES.map(async ([name, address, suite]) => {
      const link = (name === 'client' ? outside : lan).connect(net.host(name), [`${address}/24`]);
      link.host.gateway(address.replace(/\d+$/, '1'));
      const machine = await Machine.boot(net, link.host, suite);
      await machine.write('/etc/hosts', HOSTS);
      await machine.run(`! command -v node cc clang || exit 1; cp ${SHARED}/${basename(deb)} .`);
      site[name] = Object.assign(machine, { link, gateway });
    }),
  );

  const publicKey = await site['lb-1'].run(`
    ssh-keygen -q -t ed25519 -N '' -f ~/.ssh/id_ed25519 >/dev/null
    ssh-keyscan lb-2 web-1 web-2 >.ssh/known_hosts 2>/dev/null
    cat .ssh/id_ed25519.pub`);
  for (const name of ['lb-2', 'web-1', 'web-2']) await site[name].write('~/.ssh/authorized_keys', publicKey);
  // The package upgrades nginx in place, which leaves QUIC sockets that no worker reads. Hence the restart.
  const serve = async (server: Machine): Promise<void> => {
    await server.write('/etc/nginx/nginx.conf', NGINX_CONF);
    await server.run(`
      sudo install -D -m 644 ${SHARED}/cert.pem /etc/nginx/site.crt
      sudo install -m 600 ${SHARED}/key.pem /etc/nginx/site.key
      sudo apt-get install -y -o Dpkg::Options::=--force-confold nginx
      sudo systemctl restart nginx`);
  };
  const prepareClient = site.client.run(`
    sudo apt-get install -y curl ngtcp2-client
    sudo cp ${SHARED}/cert.pem /usr/local/share/ca-certificates/site.crt
    sudo update-ca-certificates`);
  await Promise.all([serve(site['web-1']), serve(site['web-2']), prepareClient]);
  return site;
}
