import { Findings } from '../../src/config/read/problems.js';
import { readNginxConf } from '../../src/config/nginx/index.js';
import { Source } from '../../src/config/read/source.js';

const HOSTS = {
  'one.example': ['192.0.2.51'],
  'dual.example': ['2001:db8::52', '192.0.2.52'],
  'many.example': ['192.0.2.54', '192.0.2.53'],
};

/** Reads the text as ./nginx.conf. Names are looked up in a table, never on the network. */
export async function readNginx(text) {
  const findings = new Findings();
  const resolver = async (name) =>
    Object.hasOwn(HOSTS, name) ? HOSTS[name] : Promise.reject(new Error('ENOTFOUND'));
  const config = await readNginxConf(new Source('nginx.conf', text), findings, resolver);
  return { config, service: config.services[0], warnings: findings.warnings };
}

export const PLAINTEXT = { conf_id: 0, route_mode: 'plaintext', route_ctx: { sid_len: 2 } };

/** `servers` is on line 4, `listen` on 7, `extra` on 10 and `stream` on 12. */
export const nginxConf = ({
  servers = 'server 192.0.2.21:8443 sid=ab;',
  listen = 'listen 8001 quic;',
  pass = 'proxy_pass pool;',
  file = 'quic_lb_conf_file lb.json;',
  extra = '',
  stream = '',
} = {}) => `stream {
  upstream pool {
    quic_lb_mode;
    ${servers}
  }
  server {
    ${listen}
    ${pass}
    ${file}
    ${extra}
  }
  ${stream}
}
`;
