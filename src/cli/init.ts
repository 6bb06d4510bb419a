import { randomBytes } from 'node:crypto';
import { closeSync, openSync, unlinkSync, writeFileSync } from 'node:fs';
import type { CommandModule } from 'yargs';
import { describeSystemError } from '../config/files.js';
import { printable } from '../config/text.js';
import { OperatorError, UsageError } from '../errors.js';

const SCHEMA_URL = new URL('../../schema/conf.schema.json', import.meta.url);

export const initCommand: CommandModule<object, { config: string }> = {
  command: 'init',
  describe: 'Write a starter conf.json with fresh keys',
  builder: (yargs) =>
    yargs
      .option('config', {
        alias: 'c',
        type: 'string',
        requiresArg: true,
        default: 'conf.json',
        describe: 'The file to write',
      })
      .epilogue('Never overwrites a file. Only its owner can read the new one.'),
  handler({ config: path }) {
    writeNewFile(path, `${JSON.stringify(starter(), null, 2)}\n`);
    console.log(
      `Wrote ${printable(path)}. Put in your service's and servers' addresses, then run "quiclb-xdp check".`,
    );
  },
};

function starter(): object {
  const service = {
    name: 'web',
    listen: '192.0.2.10:443',
    forward: 'nat',
    cid_configs: [{ conf_id: 0, sid_len: 2, nonce_len: 14, key: randomBytes(16).toString('hex') }],
    servers: [
      { name: 'web-1', address: '192.0.2.21:8443', sid: '0001' },
      { name: 'web-2', address: '192.0.2.22:8443', sid: '0002' },
    ],
  };
  return { $schema: SCHEMA_URL.href, services: [service] };
}

function writeNewFile(path: string, text: string): void {
  let descriptor: number | undefined;
  try {
    descriptor = openSync(path, 'wx', 0o600);
    writeFileSync(descriptor, text);
  } catch (error) {
    if (descriptor !== undefined) unlinkSync(path);
    if ((error as NodeJS.ErrnoException).code === 'EEXIST') {
      throw new UsageError(
        `${path} already exists, and was left as it is`,
        'Move it away, or name another with -c.',
      );
    }
    throw new OperatorError(
      `cannot write ${path}: ${describeSystemError(error)}`,
      'Name a file in an existing folder that this user can write to.',
    );
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}
