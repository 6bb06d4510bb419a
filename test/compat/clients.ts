// The command-line clients of the table. Each rejects unless every octet arrived, with a message
// that names nothing of the trial, so that failures with and without the balancer can be compared.
import assert from 'node:assert/strict';
import { appendFileSync, mkdtempSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { resultsOf, startExampleClient } from '../../testbed/examples.js';
import { projectRoot } from '../../testbed/netns.js';
import { createSite, type Site } from '../../testbed/peers.js';
import { SERVICE, type Rig, type Server } from './rig.js';

/** What a client does besides downloading. The first two make it download again, on a new connection. */
export type Action = 'resume' | 'send early' | 'update keys' | 'offer an unknown version' | 'migrate';

export interface Visit {
  rig: Rig;
  size: number;
  action?: Action;
  /** An empty folder. */
  folder: string;
  /** Where the TLS keys go. */
  keyLog: string;
}

export interface Client {
  name: string;
  protocol: Server['protocol'];
  actions: Action[];
  /** It connects again only after the server's idle time-out. */
  keepsConnections?: boolean;
  visit(visit: Visit): Promise<void>;
}

export const PATIENCE_SECONDS = 15;

export const returns = (action?: Action): boolean => action === 'resume' || action === 'send early';

/** Returns the program's output. */
export async function runFromDebian({ rig, keyLog }: Visit, ...argv: string[]): Promise<string> {
  const { status, stdout, stderr } = await rig.debian.spawn(rig.client, 'env', [
    `SSLKEYLOGFILE=${keyLog}`,
    ...argv,
  ]).exited;
  assert.ok(status === 0, stderr.trim().split('\n').at(-1));
  return stdout;
}

function assertIntact(file: string, { content }: Site): void {
  const received = readFileSync(file, { flag: 'a+' });
  assert.ok(received.equals(content), 'the download is not intact');
}

export const curl: Client = {
  name: 'curl',
  protocol: 'h3',
  // Debian's curl uses OpenSSL's QUIC, with which it offers no session, even given --tls-earlydata.
  actions: [],
  async visit(visit) {
    const { rig, size, folder } = visit;
    const site = createSite(rig.net, size);
    const file = join(folder, 'body');
    await runFromDebian(
      visit,
      ...['curl', '--disable', '--http3-only', '--noproxy', '*', '--fail', '--silent', '--show-error'],
      ...['--max-time', String(2 * PATIENCE_SECONDS), '--resolve', `example.com:443:${SERVICE}`],
      ...['--cacert', rig.authority, '--output', file, `https://example.com${site.path}`],
    );
    assertIntact(file, site);
  },
};

// The request is held back, so that the whole download depends on the new keys or the new path.
const NGTCP2_OPTIONS: Record<Action, string[]> = {
  resume: ['--wait-for-ticket', '--disable-early-data'],
  'send early': ['--wait-for-ticket'],
  'update keys': ['--key-update=200ms', '--delay-stream=400ms'],
  'offer an unknown version': ['--version=0x1a2a3a4a', '--preferred-versions=v1'],
  migrate: ['--change-local-addr=200ms', '--delay-stream=400ms'],
};

export const ngtcp2Client: Client = {
  name: 'ngtcp2',
  protocol: 'h3',
  actions: Object.keys(NGTCP2_OPTIONS) as Action[],
  async visit(visit) {
    const { rig, size, action, folder } = visit;
    const site = createSite(rig.net, size);
    const options = [
      ...['--quiet', '--exit-on-all-streams-close', '--sni=example.com'],
      ...[`--timeout=${PATIENCE_SECONDS}s`, `--handshake-timeout=${PATIENCE_SECONDS}s`],
      ...(action ? NGTCP2_OPTIONS[action] : []),
      ...(returns(action) ? [`--session-file=${folder}/session`, `--tp-file=${folder}/parameters`] : []),
    ];
    const download = async (...more: string[]): Promise<void> => {
      const into = mkdtempSync(join(folder, 'download-'));
      const target = [SERVICE, '443', `https://example.com${site.path}`];
      await runFromDebian(visit, 'gtlsclient', ...more, `--download=${into}`, ...target);
      assertIntact(join(into, site.path), site);
    };
    await download(...options);
    if (returns(action)) await download(...options.filter((option) => option !== '--wait-for-ticket'));
  },
};

export const aioquicClient: Client = {
  name: 'aioquic',
  protocol: 'h3',
  actions: ['migrate'],
  async visit(visit) {
    const { rig, size, action, folder } = visit;
    const site = createSite(rig.net, size);
    const file = join(folder, 'body');
    await runFromDebian(
      visit,
      ...['python3', `${projectRoot}test/compat/peers/aioquic_client.py`, SERVICE, site.path, rig.authority],
      ...[file, String(PATIENCE_SECONDS), ...(action ? [action] : [])],
    );
    assertIntact(file, site);
  },
};

export const quicheClient: Client = {
  name: 'quiche',
  protocol: 'hq-interop',
  actions: ['resume', 'send early', 'migrate'],
  async visit({ rig, size, action, folder, keyLog }) {
    const options = [
      ...['--size', String(size), '--timeout', String(PATIENCE_SECONDS), '--key-log', `${folder}/keys`],
      ...(returns(action) ? ['--session', `${folder}/session`] : []),
      ...(action === 'send early' ? ['--early-data'] : []),
      ...(action === 'migrate' ? ['--move', 'migrate'] : []),
    ];
    for (let left = returns(action) ? 2 : 1; left > 0; left--) {
      const [{ ok, error }] = await resultsOf(startExampleClient(rig.client, `${SERVICE}:443`, ...options));
      assert.ok(ok, error);
      appendFileSync(keyLog, readFileSync(`${folder}/keys`));
    }
  },
};
