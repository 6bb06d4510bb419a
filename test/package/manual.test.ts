import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { allCommands } from '../../scripts/reference/commands.js';
import { generatedFiles } from '../../scripts/reference/files.js';
import { projectRoot } from '../../testbed/project.js';
import { RELEASES } from '../../testbed/release.js';
import { helpOf, matches, optionsIn } from '../support/help.js';
import { deadLinks, pagesIn } from './links.js';

const read = (path: string): string => readFileSync(projectRoot + path, 'utf8');

describe('the manual', () => {
  it('and the JSON Schema are current (npm run reference writes them)', async () => {
    for (const [path, text] of await generatedFiles()) assert.equal(read(path), text, path);
  });

  it('and the images name the version of the package, which no earlier release has', () => {
    const { version } = JSON.parse(read('package.json'));
    assert.ok(RELEASES.every((release) => release.version !== version));
    assert.ok(read('CHANGELOG.md').includes(`\n## ${version}\n`));
    assert.ok(read('packaging/container/compose.yaml').includes(`image: quiclb-xdp:${version}\n`));
    assert.ok(read('packaging/kubernetes/kustomization.yaml').includes(`newTag: ${version}\n`));
  });

  it('has the options that --help has, for a command and for a subcommand', async () => {
    for (const words of ['join', 'workers attach']) {
      const { parameters } = allCommands().find(({ synopsis }) => synopsis.startsWith(`quiclb-xdp ${words}`));
      const listed = [
        ...matches(parameters.map(([term]) => term).join(), /(--[a-z-]+)/g),
        '--help',
        '--version',
      ];
      assert.deepEqual(
        listed.sort(),
        optionsIn(await helpOf(`${projectRoot}dist/cli/main.js`, ...words.split(' '))),
      );
    }
  });

  it('has no dead link', () => assert.deepEqual(deadLinks(projectRoot), []));

  it('has each of its pages in the README', () => {
    const readme = read('README.md');
    assert.deepEqual(
      pagesIn(projectRoot).filter((page) => !readme.includes(`(${page})`)),
      ['README.md'],
    );
  });

  it('has each page that the code names', () => {
    const folders = ['bench', 'bpf', 'examples', 'packaging', 'scripts', 'src', 'systemd', 'testbed'];
    const named = execFileSync('grep', ['-rohE', 'docs/[a-z/-]+\\.md', ...folders], {
      cwd: projectRoot,
      encoding: 'utf8',
    });
    assert.deepEqual(
      matches(named, /(.+)/g).filter((page) => !existsSync(projectRoot + page)),
      [],
    );
  });
});
