// Builds of earlier releases, from the repository's history, for tests that compare with them.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { projectRoot } from './project.js';

/** Every release, oldest first, with the version of the state that its balancer keeps in the kernel. */
export const RELEASES = [
  { commit: '4383b16', version: '0.1.0', stateVersion: 1 },
  { commit: '6cc1f33', version: '0.2.0', stateVersion: 2 },
] as const;

/** The commit of the last release. */
export const RELEASE: string = RELEASES[RELEASES.length - 1].commit;

// The tests run as root, in a checkout that may be another user's.
const GIT = ['-c', 'safe.directory=*', '-C', projectRoot];

/** False in a shallow clone, and in a tree that has no repository. */
export function isInHistory(commit = RELEASE): boolean {
  return spawnSync('git', [...GIT, 'cat-file', '-e', `${commit}^{commit}`]).status === 0;
}

/**
 * The folder of a built release. It lies inside the checkout, where Node finds today's node_modules.
 * So a package that only a release needs stays among the devDependencies, as prom-client does.
 */
export function releaseRoot(commit = RELEASE): string {
  const cache = join(projectRoot, '.cache');
  const root = join(cache, `release-${commit}`);
  if (existsSync(root)) return root;
  if (!isInHistory(commit)) {
    throw new Error(`Commit ${commit} is not in this checkout's history. Try: git fetch --unshallow`);
  }

  mkdirSync(cache, { recursive: true });
  const work = mkdtempSync(`${root}-`);
  const run = (command: string, ...args: string[]): unknown =>
    execFileSync(command, args, { cwd: work, stdio: 'pipe' });
  try {
    run('git', ...GIT, 'archive', `--output=${work}/source.tar`, commit);
    run('tar', '--extract', '--no-same-owner', '--file', 'source.tar');
    run('sh', 'scripts/build-bpf.sh');
    run(process.execPath, join(projectRoot, 'node_modules/typescript/bin/tsc'), '--noCheck');
    run('chmod', '755', '.');
    // Only a whole build gets the name, and another test may have finished one meanwhile.
    if (!existsSync(root)) renameSync(work, root);
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
  return root;
}

/** The script of `quiclb-xdp` in a built tree. */
export const programIn = (root: string): string => join(root, 'dist/cli/main.js');

/** Today's build, or that of the commit that QUICLB_TEST_RELEASE names. */
export function programUnderTest(): string {
  const commit = process.env.QUICLB_TEST_RELEASE;
  return programIn(commit ? releaseRoot(commit) : projectRoot);
}
