// The versions of the programs that the table is made with.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { release } from 'node:os';
import { markdownTable } from '../../testbed/markdown.js';
import { projectRoot } from '../../testbed/netns.js';

const DEBIAN_PACKAGES = {
  nginx: 'nginx',
  Caddy: 'caddy',
  HAProxy: 'haproxy',
  ngtcp2: 'ngtcp2-client',
  aioquic: 'python3-aioquic',
  Knot: 'knot',
  'quic-go': 'golang-github-lucas-clemente-quic-go-dev',
  curl: 'curl',
  Chromium: 'chromium',
  Firefox: 'firefox-esr',
};

export function versionsTable(fetchDebian: string): string {
  const installedIn = (root: string, ...names: string[]): string =>
    execFileSync('dpkg-query', [`--admindir=${root}/var/lib/dpkg`, '-Wf${Package}\t${Version}\n', ...names], {
      encoding: 'utf8',
    });
  const listing =
    readFileSync(`${fetchDebian}/unpacked-packages`, 'utf8') +
    installedIn(fetchDebian) +
    installedIn('', 'chromium', 'firefox-esr');
  const versionOf = (name: string): string =>
    new RegExp(`^${name}\t(?:\\d+:)?([\\d.]+)`, 'm').exec(listing)![1];
  const binding = JSON.parse(readFileSync(`${projectRoot}node_modules/@matrixai/quic/package.json`, 'utf8'));
  return markdownTable(
    [...Object.keys(DEBIAN_PACKAGES), '`@matrixai/quic`', 'Linux'],
    [[...Object.values(DEBIAN_PACKAGES).map(versionOf), binding.version, /^\d+\.\d+/.exec(release())![0]]],
  );
}
