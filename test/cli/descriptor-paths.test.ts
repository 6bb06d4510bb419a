import assert from 'node:assert/strict';
import { namesDescriptor } from '../../src/balancer/commands/pending.js';

describe('a configuration file that can be read again', () => {
  it('is none that stands for a descriptor', () => {
    for (const path of ['/dev/stdin', '/dev/fd/63', '/proc/self/fd/0'])
      assert.ok(namesDescriptor(path), path);
  });

  it('may lie in a folder whose name only starts alike', () => {
    for (const path of ['/proc-data/conf.json', '/proc.d/conf.json', '/dev/fd-1/conf.json'])
      assert.ok(!namesDescriptor(path), path);
  });
});
