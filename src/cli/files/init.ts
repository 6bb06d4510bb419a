import { closeSync, mkdirSync, openSync, unlinkSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import type { CommandModule } from 'yargs';
import { describeSystemError, sudoIfDenied } from '../../config/read/files.js';
import { printable } from '../../config/values/text.js';
import { OperatorError, UsageError } from '../../errors.js';
import type { StarterOptions } from './init-starter.js';
import { textOption } from '../shared.js';

const STARTER_MODES = ['join', 'nat'] as const;
const list = { type: 'string', array: true } as const;

export const initCommand: CommandModule<object, StarterOptions & { config: string }> = {
  command: 'init',
  describe: 'Write a starter conf.json with fresh keys',
  builder: (yargs) =>
    yargs
      .options({
        config: {
          alias: 'c',
          ...textOption,
          default: 'conf.json',
          describe: 'The file to write',
        },
        listen: { ...list, describe: "The service's ADDRESS:PORT; may be several" },
        server: { ...list, describe: 'The servers, each as ADDRESS or ADDRESS:PORT' },
        forward: {
          choices: STARTER_MODES,
          default: STARTER_MODES[0],
          describe: 'With nat, servers run nothing of ours, and do not see their clients',
        },
        for: { choices: ['nginx'] as const, describe: 'The servers are stock nginx, and will run stamp' },
      })
      .example('$0 init --listen 192.0.2.10:443 --server 192.0.2.21 --for nginx', '')
      .epilogue('Never overwrites a file. Only its owner can read the new one.'),
  async handler({ config: path, ...options }) {
    const { starter } = await import('./init-starter.js');
    const { text, advice } = starter(options, path);
    writeNewFile(path, text);
    console.log([`Wrote ${path}. ${advice[0]}`, ...advice.slice(1)].map(printable).join('\n'));
  },
};

function writeNewFile(path: string, text: string): void {
  let descriptor: number | undefined;
  try {
    mkdirSync(dirname(path), { recursive: true });
    descriptor = openSync(path, 'wx', 0o600);
    writeFileSync(descriptor, text);
  } catch (error) {
    if (descriptor !== undefined) unlinkSync(path);
    const { code, syscall } = error as NodeJS.ErrnoException;
    if (code === 'EEXIST' && syscall === 'open') {
      throw new UsageError(
        `${path} already exists, and was left as it is`,
        'Move it away, or name another with -c.',
      );
    }
    throw new OperatorError(
      `cannot write ${path}: ${describeSystemError(error)}`,
      sudoIfDenied(error) ?? 'Name a file in a folder that this user can write to.',
    );
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}
