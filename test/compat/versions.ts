// The versions of the programs that the table is made with.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { release } from 'node:os';
import { markdownTable } from '../../testbed/markdown.js';
import { projectRoot } from '../../testbed/netns.js';

const DEBIAN_PACKAGES = {
  nginx: 'nginx',
  HAProxy: 'haproxy',
  ngtcp2: 'ngtcp2-client',
  aioquic: 'python3-aioquic',
  Knot: 'knot',
  'quic-go': 'golang-github-lucas-clemente-quic-go-dev',
  curl: 'curl',
  Chromium: 'chromium',
  Firefox: 'firefox-esr',
};

const CONDA_PROGRAMS = { Caddy: 'caddy', Traefik: 'traefik' };

export function versionsTable(fetchDebian: string, condaForge: string): string {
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
  const ownVersionOf = (name: string): string =>
    /\d+\.\d+\.\d+/.exec(execFileSync(`${condaForge}/${name}`, ['version'], { encoding: 'utf8' }))![0];
  const binding = JSON.parse(readFileSync(`${projectRoot}node_modules/@matrixai/quic/package.json`, 'utf8'));
  return markdownTable(
    [...Object.keys({ ...CONDA_PROGRAMS, ...DEBIAN_PACKAGES }), '`@matrixai/quic`', 'Linux'],
    [
      [
        ...Object.values(CONDA_PROGRAMS).map(ownVersionOf),
        ...Object.values(DEBIAN_PACKAGES).map(versionOf),
        binding.version,
        /^\d+\.\d+/.exec(release())![0],
      ],
    ],
  );
}
