// Programs of which Debian's versions are too old. They come from conda-forge, with `micromamba`.
import { mkdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { Process } from './process.js';

const SETS = {
  servers: ['caddy=2.11', 'traefik=3.7'],
  kubernetes: ['kubernetes-server=1.34', 'kubernetes-client=1.34', 'etcd=3'],
};

export type CondaSet = keyof typeof SETS;

// An environment cannot be moved, so a mark says that it is whole.
const INSTALL = `
  prefix=$1
  shift
  [ ! -e "$prefix/installed" ] || exit 0
  rm -rf "$prefix"
  micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "$@"
  touch "$prefix/installed"`;

const fetched: Partial<Record<CondaSet, Promise<string>>> = {};

/** The folder of the programs. The first call on a machine installs them in the cache. */
export function fetchCondaForge(set: CondaSet = 'servers'): Promise<string> {
  const cache = process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache');
  const prefix = join(cache, 'quiclb-xdp', SETS[set].join('-').replaceAll('=', '-'));
  mkdirSync(dirname(prefix), { recursive: true });
  return (fetched[set] ??= new Process([
    'flock',
    `${prefix}.lock`,
    'sh',
    '-ec',
    INSTALL,
    'sh',
    prefix,
    ...SETS[set],
  ])
    .succeeded()
    .then(() => join(prefix, 'bin')));
}
