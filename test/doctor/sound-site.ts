// A sound site for `doctor`, in any mode, which tests then break: two stock nginx under `stamp`, each with a host key
// of its own, serving QUIC and TCP in both families.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { Check } from '../../src/balancer/doctor/checks.js';
import type { ForwardMode } from '../../src/config/model.js';
import { SECOND_VIP } from '../../testbed/addresses.js';
import { addressesOf, type Lab, type Member } from '../../testbed/lab.js';
import { newPool, SERVERS, SERVICE, type Pool } from '../../testbed/nginx-pool.js';
import { stamp, type Trixie } from '../../testbed/trixie.js';

export const SERVICE_6 = SECOND_VIP[6];

export interface Report {
  status: number | null;
  checks: (Check & { server: string | null })[];
}

export interface Setup extends Pool {
  /** The server that tests break. */
  readonly victim: Member;
  readonly hostKeys: string[];
  /** What `serve` attached last. Clear it after attaching anything else. */
  attached?: string;
}

export async function startSetup(lab: Lab, debian: Trixie): Promise<Setup> {
  const hostKeys = SERVERS.map(({ name }) => lab.net.secretFile(`${name}.key`, randomBytes(32)));
  const setup = { ...newPool(lab, debian), victim: lab.servers[1], hostKeys };
  await Promise.all([0, 1].map((n) => restoreServer(setup, n)));
  return setup;
}

/** `changes` are the victim's. */
export function serverList({ hostKeys }: Setup, changes: object = {}): object[] {
  return SERVERS.map((server, n) => ({ ...server, host_key_file: hostKeys[n], ...(n === 1 && changes) }));
}

function service(setup: Setup, fields: object): object {
  return {
    name: 'web',
    listen: `${SERVICE}:443`,
    protocols: ['quic', 'tcp'],
    cid_configs: [setup.cidConfig],
    retry: { token_format: 'nginx' },
    servers: serverList(setup),
    ...fields,
  };
}

/** In the place of the one that runs there. `more` are directives for its server block. */
export async function restartNginx(setup: Setup, n: number, more = ''): Promise<void> {
  const { lab, debian, site, nginxes, hostKeys } = setup;
  await nginxes[n]?.stop();
  const server = `listen [::]:443 quic reuseport; listen 443 ssl; listen [::]:443 ssl; quic_host_key ${hostKeys[n]}; ${more}`;
  const options = { address: '0.0.0.0', workers: 2, main: 'quic_bpf on;', server };
  nginxes[n] = await debian.startNginx(lab.servers[n], site, options);
}

/** `fields` are those of the service, as the server believes them to be. */
export async function stampServer(setup: Setup, n: number, fields: object = {}, name = SERVERS[n].name) {
  const { lab, nginxes } = setup;
  const file = lab.net.secretFile(`stamp-${n}.json`, { services: [service(setup, fields)] });
  await stamp(lab.servers[n], nginxes[n], '-c', file, '--server', name, '--listen', ':443');
}

export async function restoreServer(setup: Setup, n: number): Promise<void> {
  await restartNginx(setup, n);
  await stampServer(setup, n);
}

/** Sets the servers' routes for the mode, and attaches. With `agent`, that stays running. */
export async function serve(
  setup: Setup,
  forward: ForwardMode,
  fields = {},
  { agent = false, top = {} } = {},
) {
  const { lab } = setup;
  await lab.agent?.stop();
  lab.configure({ ...top, services: [service(setup, { forward, ...fields })] });
  for (const host of lab.servers)
    host.gateway(...addressesOf(forward === 'dnat' ? lab.balancer : lab.router));
  // Many sites differ only on the servers.
  const setting = `${agent} ${readFileSync(lab.configFile)}`;
  if (!agent && setting === setup.attached) return;
  setup.attached = setting;
  await (agent ? lab.attach() : lab.attachOnce());
}

export async function doctor(lab: Lab, ...args: string[]): Promise<Report> {
  const { status, stdout, stderr } = await lab.start('doctor', '--json', ...args).exited;
  assert.equal(stderr, '');
  return { status, checks: JSON.parse(stdout).checks };
}
