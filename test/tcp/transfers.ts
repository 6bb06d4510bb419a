// curl's downloads and uploads over TCP. Each can stop on its way, so that a change falls in mid-connection.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { formatEndpoint } from '../../src/config/values/address.js';
import type { Host, Process } from '../../testbed/netns.js';
import { SLOWNESS } from '../../testbed/process.js';
import { configure, type Path, type Setup } from './services.js';

const STALL_SECONDS = 20 * SLOWNESS;

// `pauses` copies its input, and waits for a line on descriptor 3 after each of the first parts.
const PRELUDE = `
  set -eo pipefail
  exec 3<&0
  file=$1 stored=$2 url=$3 part=$4 pauses=$5
  shift 5
  pauses() {
    for ((n = 0; n < pauses; n++)); do head -c "$part"; echo paused >&2; read -r <&3; done
    cat
  }`;
const SCRIPTS = {
  download: `curl "$@" "$url" | pauses | cmp - "$file"`,
  upload: `pauses <"$file" | curl "$@" --upload-file - "$url"; cmp "$stored" "$file"; rm "$stored"`,
};

/** Port 80 is without TLS, which an emulated CPU is slow at. */
export type Target = Pick<Path, 'name' | 'address'> & { readonly port?: number };

const urlOf = ({ port }: Target, path: string): string =>
  `${port === 80 ? 'http' : 'https'}://example.com${path}`;

function curlOptions({ site }: Setup, { address, port = 443 }: Target): string[] {
  return [
    ...['--disable', '--http1.1', '--noproxy', '*', '--fail', '--silent', '--show-error'],
    ...['--connect-timeout', `${STALL_SECONDS}`, '--cacert', site.certFile],
    ...['--connect-to', `::${formatEndpoint({ address, port })}`],
  ];
}

/**
 * Moves the site's file each way through each target, all at once, and rejects unless every octet arrives.
 * Each of `changes` is made while all the connections are open and part of the way through.
 */
export async function transfer(
  setup: Setup,
  client: Host,
  targets: readonly Target[],
  changes: readonly (() => unknown)[] = [],
): Promise<void> {
  const { root, path, content } = setup.site;
  const part = Math.floor(content.length / (changes.length + 1));
  const running = new Map<string, Process>();
  for (const target of targets) {
    for (const [direction, script] of Object.entries(SCRIPTS)) {
      const remote = direction === 'upload' ? `/${randomBytes(6).toString('hex')}` : path;
      const args = [root + path, root + remote, urlOf(target, remote), `${part}`, `${changes.length}`];
      running.set(
        `${target.name} ${direction}`,
        client.spawn('bash', ['-c', `${PRELUDE}\n${script}`, 'bash', ...args, ...curlOptions(setup, target)]),
      );
    }
  }

  // Two megabytes a second is far less than the slowest machine moves.
  const timeoutMs = 1000 * STALL_SECONDS + (SLOWNESS * running.size * content.length) / 2000;
  const failures = new Map<string, string>();
  const awaitAll = async (step: (each: Process) => Promise<unknown>): Promise<void> => {
    const late = setTimeout(() => running.forEach((each) => each.kill()), timeoutMs);
    await Promise.all(
      [...running].map(([name, each]) =>
        step(each).catch(() => failures.set(name, each.stderr.replaceAll('paused\n', '') || 'stalled')),
      ),
    );
    clearTimeout(late);
    assert.deepEqual(Object.fromEntries(failures), {});
  };
  for (const [index, change] of changes.entries()) {
    await awaitAll((each) => each.line('paused', { count: index + 1, timeoutMs }));
    await change();
    for (const each of running.values()) each.child.stdin.on('error', () => {}).write('\n');
  }
  await awaitAll((each) => each.succeeded());
}

/** The name of the server that answers a new connection. */
export async function whoAnswers(setup: Setup, client: Host, target: Target): Promise<string> {
  const { stdout } = await client.run('curl', [...curlOptions(setup, target), urlOf(target, '/who')]);
  return stdout.split(' ')[0];
}

/** Starts with web-1 as the favourite of conf.json, and ends so. */
export async function transferAcrossReloads(setup: Setup, client: Host = setup.lab.client): Promise<void> {
  const moveTo = (server: number) => async () => {
    configure(setup, server);
    await setup.lab.run('reload', 'eth0');
    // Unless new connections have moved, the old ones prove nothing by staying.
    const answers = await Promise.all([1, 2, 3].map(() => whoAnswers(setup, client, setup.paths[0])));
    assert.ok(answers.includes(`web-${server + 1}`), `${answers}`);
  };
  await transfer(setup, client, setup.paths, [moveTo(1), moveTo(0)]);
}
