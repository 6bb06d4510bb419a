// Prints quiclb-xdp(8), from the same definitions as --help.
import { readFileSync } from 'node:fs';
import type { Argv, CommandModule, Options } from 'yargs';
import { COMMANDS, COMPLETION, SUMMARY } from '../src/cli/commands.js';

type Module = Pick<CommandModule, 'command' | 'describe' | 'builder'>;

/** What a command's builder tells yargs. */
interface Definition {
  usage?: string;
  epilogue?: string;
  positionals: Record<string, Options>;
  options: Record<string, Options>;
  examples: { line: string; purpose: string }[];
  subcommands: Module[];
}

const FILES = {
  '/etc/quiclb-xdp/conf.json':
    'The configuration, unless the current folder has a conf.json. quiclb-xdp init writes one.',
  '/etc/default/quiclb-xdp':
    'Options for the units quiclb-xdp@IFACE, quiclb-xdp-join and quiclb-xdp-decap@IFACE, and for stamp in that of nginx.',
  '/usr/share/quiclb-xdp/monitoring/': 'Alerts for Prometheus, and a dashboard for Grafana.',
  '/usr/share/doc/quiclb-xdp/README.md': 'The start of the manual, which also describes the configuration.',
};

const EXIT_STATUS = { 0: 'Success.', 1: 'A failure at run time.', 2: 'Bad usage or configuration.' };

function define({ builder }: Module): Definition {
  const definition: Definition = { positionals: {}, options: {}, examples: [], subcommands: [] };
  const notes: Record<string | symbol, (...args: never[]) => unknown> = {
    usage: (text: string) => (definition.usage = text.split('\n')[0]),
    epilogue: (text: string) => (definition.epilogue = text),
    positional: (name: string, settings: Options) => (definition.positionals[name] = settings),
    option: (name: string, settings: Options) => (definition.options[name] = settings),
    options: (each: Definition['options']) => Object.assign(definition.options, each),
    example: (line: string, purpose: string) => definition.examples.push({ line, purpose }),
    command: (subcommand: Module) => definition.subcommands.push(subcommand),
  };
  // Its other methods say how to parse, which a reader is not told.
  const recorder = new Proxy({} as Argv, {
    get:
      (_, method) =>
      (...args: never[]) => {
        notes[method]?.(...args);
        return recorder;
      },
  });
  if (typeof builder === 'function') void builder(recorder);
  return definition;
}

/** The leading \& keeps a dot or an apostrophe from being read as a request. */
const roff = (text: string): string =>
  `\\&${text.replaceAll('$0', 'quiclb-xdp').replaceAll('\\', '\\e').replaceAll('-', '\\-').replaceAll("'", '\\(aq').replaceAll('`', '')}`;

const item = (term: string, text: string): string[] => ['.TP', `\\fB${roff(term)}\\fR`, roff(text)];
const items = (texts: Record<string, string>): string[] =>
  Object.entries(texts).flatMap((entry) => item(...entry));

function explain({ describe, choices, default: value, defaultDescription }: Options): string {
  const fallback = defaultDescription ?? (value === false ? undefined : value);
  return [
    describe,
    choices && `One of ${choices.join(', ')}`,
    fallback !== undefined && `Default: ${fallback}`,
  ]
    .filter(Boolean)
    .map((sentence) => `${sentence}.`)
    .join(' ');
}

function flags(name: string, { alias, type, array }: Options): string {
  const value = type === 'boolean' ? '' : ` <${name}${array ? '...' : ''}>`;
  return `${alias ? `-${alias}, ` : ''}--${name}${value}`;
}

function section(module: Module, parent = '$0'): string[] {
  const { usage, epilogue, positionals, options, examples, subcommands } = define(module);
  const synopsis = usage ?? `${parent} ${[module.command].flat()[0]}`;
  if (subcommands.length > 0) return subcommands.flatMap((subcommand) => section(subcommand, synopsis));
  return [
    `.SS "${roff(synopsis)}"`,
    roff(`${module.describe}. ${epilogue ?? ''}`.trim()),
    ...Object.entries(positionals).flatMap(([name, settings]) => item(name, explain(settings))),
    ...Object.entries(options)
      .filter(([, { hidden }]) => !hidden)
      .flatMap(([name, settings]) => item(flags(name, settings), explain(settings))),
    ...examples.flatMap(({ line, purpose }) => [
      '.PP',
      roff(`${purpose || 'For example'}:`),
      '.RS',
      roff(line),
      '.RE',
    ]),
  ];
}

const { version } = JSON.parse(readFileSync(new URL('../package.json', import.meta.url), 'utf8'));
const date = new Date(1000 * Number(process.env.SOURCE_DATE_EPOCH) || Date.now()).toISOString().slice(0, 10);

console.log(
  [
    `.TH QUICLB-XDP 8 ${date} "quiclb-xdp ${version}"`,
    // Options and paths are there to be copied, so none is hyphenated.
    '.nh',
    '.ad l',
    '.SH NAME',
    `quiclb-xdp \\- ${SUMMARY}`,
    '.SH SYNOPSIS',
    roff('$0 <command> [options]'),
    '.SH OPTIONS',
    ...items({
      '-h, --help': 'Show help, for the program or for a command.',
      '--version': 'Show the version.',
    }),
    '.SH COMMANDS',
    ...[...COMMANDS, COMPLETION].flatMap((command) => section(command)),
    '.SH "EXIT STATUS"',
    ...items(EXIT_STATUS),
    '.SH FILES',
    ...items(FILES),
  ].join('\n'),
);
