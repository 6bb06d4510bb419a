import assert from 'node:assert/strict';
import { Process, until } from '../../testbed/process.js';
import { projectRoot } from '../../testbed/project.js';

const LINES = 3000;
const PRINTS = `
  import { print, STDERR } from './src/kernel/output.ts';
  for (let n = 0; n < ${LINES}; n++) print(STDERR, [String(n).padEnd(1023)]);
  setTimeout(() => console.log('running'), 100);`;

describe('output to a full pipe', () => {
  it('holds up nothing, keeps 1 MiB in order, and counts the rest', async () => {
    const argv = [process.execPath, '--import=tsx', '--input-type=module', '-e', PRINTS];
    const writer = new Process(argv, { cwd: projectRoot });
    writer.child.stderr.pause();
    await until('the writer to go on', () => writer.stdout).finally(() => writer.child.stderr.resume());
    const lines = (await writer.succeeded()).stderr.trimEnd().split('\n');
    assert.equal(lines.pop(), `${LINES - 1024} lines were dropped while the output was blocked`);
    assert.deepEqual(lines.map(Number), [...Array(1024).keys()]);
  });
});
