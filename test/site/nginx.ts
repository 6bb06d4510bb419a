// One of the site's servers: stock nginx from Debian 13, with one worker.
import { randomBytes } from 'node:crypto';
import { dirname } from 'node:path';
import type { Member } from '../../testbed/lab.js';
import type { Network, Process } from '../../testbed/netns.js';
import { certificate, listening } from '../../testbed/peers.js';
import type { Trixie } from '../support/trixie.js';

export const FILE_SIZE = 1 << 20;
export const CHAT_PORT = 8080;

/**
 * `/name` gives the server's name, and so does `/brief/name`, which then keeps the connection for only a second.
 * `/at/RATE/file` gives its `file`, at so many octets a second. `/chat` leads to a WebSocket server on its host.
 */
export class Nginx {
  /** It starts with a line that names the server, so that even a broken download shows who served it. */
  readonly file: Buffer;
  private process?: Process;

  constructor(
    private readonly net: Network,
    private readonly debian: Trixie,
    readonly host: Member,
    /** The arguments of its `listen` directives. */
    private readonly listen: string[],
    readonly idleSeconds: number,
  ) {
    this.file = Buffer.concat([Buffer.from(`${host.name}\n`), randomBytes(FILE_SIZE)], FILE_SIZE);
  }

  get name(): string {
    return this.host.name;
  }

  get address(): string {
    return this.host.address[4];
  }

  get log(): string {
    return this.process?.stderr ?? '';
  }

  async start(): Promise<void> {
    const { net, name, host } = this;
    const { certFile, keyFile } = certificate(net);
    const root = dirname(net.file(`${name}/file`, this.file));
    const config = net.file(
      `${name}/nginx.conf`,
      `daemon off;
      user root;
      error_log stderr error;
      # A closed connection keeps its place for some seconds more.
      events { worker_connections 65536; }
      http {
        access_log off;
        keepalive_timeout ${this.idleSeconds}s;
        # As docs/reference/stamp.md asks: behind nat, a move and a reclaimed port are two changes of address.
        quic_active_connection_id_limit 4;
        server {
          ${this.listen.map((words) => `listen ${words};`).join('\n')}
          ssl_certificate "${certFile}";
          ssl_certificate_key "${keyFile}";
          location = /name { return 200 "${name}"; }
          location = /brief/name { keepalive_timeout 1s; return 200 "${name}"; }
          location = /chat {
            proxy_pass http://127.0.0.1:${CHAT_PORT};
            proxy_http_version 1.1;
            proxy_set_header Upgrade $http_upgrade;
            proxy_set_header Connection upgrade;
            proxy_set_header X-Real-IP $remote_addr;
            proxy_read_timeout ${this.idleSeconds}s;
          }
          location ~ ^/at/(?<rate>\\d+)/file$ { limit_rate $rate; alias "${root}/file"; }
        }
      }`,
    );
    this.process = this.debian.spawn(host, 'nginx', ['-c', config]);
    await listening(host, this.process, Number(/:(\d+) /.exec(this.listen[0])![1]));
  }

  async kill(): Promise<void> {
    this.process!.kill();
    await this.process!.exited;
  }
}
