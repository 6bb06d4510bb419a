#!/usr/bin/env node
// Each command imports what it needs inside its handler, so that the others start quickly.

import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import type Yargs from 'yargs';
import { hideBin } from 'yargs/helpers';
import { printable } from '../config/values/text.js';
import { OperatorError, UsageError } from '../errors.js';
import { COMMANDS, COMPLETION, SUMMARY } from './commands.js';
import { SEE_HELP } from './shared.js';
import { widthOf, wrap } from './terminal/wrap.js';

const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));

// The CommonJS build of yargs, as its ES module breaks the lines of help inside words.
const yargs: typeof Yargs = createRequire(import.meta.url)('yargs/yargs');
const words = hideBin(process.argv);

const program = yargs(words[0] === 'help' ? [...words.slice(1), '--help'] : words)
  .scriptName('quiclb-xdp')
  .usage(`$0 <command>\n\n${SUMMARY}.`)
  .command(COMMANDS)
  .completion(COMPLETION.command, COMPLETION.describe)
  .demandCommand(1, 'no command was given')
  .recommendCommands()
  .strict()
  .check(refuseRepeatedOptions)
  .parserConfiguration({ 'dot-notation': false, 'parse-positional-numbers': false })
  .detectLocale(false)
  .version(version)
  .alias('help', 'h')
  .wrap(Math.min(110, process.stdout.columns || 80))
  .fail((message, error) => {
    if (error && error.name !== 'YError') throw error;
    throw new UsageError(message ?? error.message, SEE_HELP);
  });

/** yargs turns an option that is given twice into a list, which its handler would not expect. */
function refuseRepeatedOptions(args: Record<string, unknown>, options: unknown): true {
  const { array: lists } = options as { array: string[] };
  const fold = (name: string): string => name.replaceAll('-', '').toLowerCase();
  const listValues = Object.keys(args)
    .filter((name) => name === '_' || lists.some((list) => fold(list) === fold(name)))
    .map((name) => JSON.stringify(args[name]));
  const repeated = Object.keys(args).find(
    (name) =>
      name.length > 1 && Array.isArray(args[name]) && !listValues.includes(JSON.stringify(args[name])),
  );
  if (repeated) throw new UsageError(`--${repeated} is given more than once`, 'Give it once.');
  return true;
}

function report(error: unknown): void {
  if (!(error instanceof OperatorError)) {
    // The stack alone: an error's other properties could hold keys.
    console.error(`quiclb-xdp: unexpected failure: ${error instanceof Error ? error.stack : String(error)}`);
    process.exitCode = 1;
    return;
  }
  const text = `quiclb-xdp: ${error.message}${error.remedy ? `\n  ${error.remedy}` : ''}`;
  const fitted = text.split('\n').flatMap((line) => {
    const content = line.trimStart();
    return wrap(' '.repeat(line.length - content.length), printable(content), widthOf(process.stderr));
  });
  console.error(fitted.join('\n'));
  process.exitCode = error.exitCode;
}

// A reader that has gone, as in `| head`, must not stop a command halfway or kill the agent.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') report(new OperatorError(`cannot write the output: ${error.message}`));
});
process.stderr.on('error', () => {});

try {
  await program.parseAsync();
} catch (error) {
  report(error);
}
