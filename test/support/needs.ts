// Lets a test say what it needs from the machine, so that every skip has a name.
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { type CondaSet, fetchCondaForge } from '../../testbed/conda-forge.js';
import { isInHistory, RELEASE, releaseRoot } from '../../testbed/release.js';

const sharedFolder = fileURLToPath(new URL('../../../shared', import.meta.url));

// Debian leaves the sbin folders off an ordinary user's PATH.
const searchPath = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin', '/sbin'];

function isPresent(need: string): boolean {
  if (need === 'root') return process.getuid?.() === 0;
  if (need.startsWith('/')) return existsSync(need);
  return searchPath.some((folder) => existsSync(join(folder, need)));
}

function skip(context: Mocha.Context, reason: string): never {
  // In a before hook, the whole suite is skipped.
  const subject = context.test?.title.startsWith('"before all"') ? context.test.parent : context.test;
  console.log(`    skipping "${subject?.fullTitle()}": ${reason}`);
  context.skip();
}

/**
 * Skips the test (or, from a `before` hook, the suite) unless every need is met. A need is `root`, a program
 * or an absolute path. With CI=true an unmet need is a failure.
 */
export function needs(context: Mocha.Context, ...wanted: string[]): void {
  const missing = wanted.filter((need) => !isPresent(need));
  if (missing.length === 0) return;
  const reason = `needs ${missing.join(', ')} (scripts/test.sh provides everything)`;
  if (process.env.CI === 'true') throw new Error(`This test ${reason}`);
  skip(context, reason);
}

/** Skips unless `scripts/long-run.sh vm` runs the test: it loads kernel modules, or takes over network cards. */
export function needsVm(context: Mocha.Context): void {
  if (process.env.QUICLB_TEST_VM !== '1') skip(context, 'needs the VM (scripts/long-run.sh vm)');
}

/** Skips, in CI too, without the optional `micromamba`. The first call on a machine installs its programs. */
export async function needsCondaForge(context: Mocha.Context, set: CondaSet = 'servers'): Promise<void> {
  const programs = { servers: 'Caddy and Traefik', kubernetes: 'Kubernetes and etcd' }[set];
  if (!isPresent('micromamba')) skip(context, `needs micromamba, for ${programs} from conda-forge`);
  context.timeout(Math.max(context.timeout(), 300_000));
  await fetchCondaForge(set);
}

/** Unlike those of `needsCondaForge`, these programs are not optional in CI. */
export async function needsKubernetes(context: Mocha.Context): Promise<void> {
  if (process.env.CI === 'true') needs(context, 'micromamba');
  await needsCondaForge(context, 'kubernetes');
}

/** The path of a file in the optional folder of vectors and samples beside the checkout. Skips without it. */
export function sharedFile(context: Mocha.Context, relative: string): string {
  if (!existsSync(sharedFolder)) skip(context, `needs ${relative} from the optional test data`);
  return join(sharedFolder, relative);
}

/** The folder of a release, which the first call builds. Skips in a checkout that lacks its commit. */
export function needsRelease(context: Mocha.Context, commit = RELEASE): string {
  needs(context, 'git', 'clang');
  if (!isInHistory(commit)) skip(context, `needs commit ${commit} (git fetch --unshallow)`);
  context.timeout(Math.max(context.timeout(), 300_000));
  return releaseRoot(commit);
}
